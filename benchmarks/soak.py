"""Each service's memory over many queries, cancelled ones among them, and many trainings."""

import argparse
import asyncio
import random
import sys

import psutil

from benchmarks import workload
from benchmarks.federation import running, service_pids
from benchmarks.markdown import table
from fedspn import AsyncClient
from services.local.setup import Folder

_COLUMNS = 12
_WORKERS = 4
_WARM_UP_CYCLES = 2
_ALLOWED_GROWTH = 0.10


async def _cycle(client: AsyncClient, queries: int, rng: random.Random) -> int:
    """One training, then queries. Returns how many were cancelled before their answer came."""
    await client.train("m", components=12, iterations=5)
    model, waiting = await client.model("m"), list(range(queries))

    async def worker() -> int:
        cancelled = 0
        while waiting:
            rows = workload.rows(rng.randint(1, 8), number := waiting.pop(), _COLUMNS)
            try:
                await asyncio.wait_for(
                    model.log_density(rows), None if number % 10 else rng.random() / 10
                )
            except TimeoutError:
                cancelled += 1
        return cancelled

    return sum(await asyncio.gather(*(worker() for _ in range(_WORKERS))))


async def _soak(folder: Folder, queries: int, trainings: int) -> bool:
    services = {name: psutil.Process(pid) for name, pid in service_pids(folder).items()}
    rng, cancelled, levels = random.Random(0), 0, []
    async with AsyncClient.from_profile(folder.profile) as client:
        for cycle in range(-_WARM_UP_CYCLES, trainings):
            cancelled_now = await _cycle(client, queries // trainings, rng)
            if cycle >= 0:
                cancelled += cancelled_now
            levels.append({name: p.memory_info().rss / 1e6 for name, p in services.items()})
            print(cycle + 1, *(f"{level:.0f}" for level in levels[-1].values()), file=sys.stderr)
    warm, later = levels[_WARM_UP_CYCLES - 1], levels[_WARM_UP_CYCLES:]
    growth = {name: max(level[name] for level in later) / warm[name] - 1 for name in services}
    title = f"{queries:,} queries ({cancelled} cancelled) and {trainings} trainings"
    lines = ([name, f"{warm[name]:.0f}", f"{growth[name]:+.1%}"] for name in services)
    print(table(title, ["Service", "MB after warm-up", "Highest level after"], lines))
    return max(growth.values()) <= _ALLOWED_GROWTH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=10_000)
    parser.add_argument("--trainings", type=int, default=20)
    arguments = parser.parse_args()
    with running([workload.rows(2000, site, _COLUMNS) for site in range(3)]) as (_, folder):
        steady = asyncio.run(_soak(folder, arguments.queries, arguments.trainings))
    sys.exit(None if steady else f"a service grew by more than {_ALLOWED_GROWTH:.0%}")


if __name__ == "__main__":
    main()
