"""A job as a graph of stages, run with independent stages side by side."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from services.jobs.steps import Stage, Step

Graph = Mapping[Stage, Step]


async def run_graph(graph: Graph, run: Callable[[Stage], Awaitable[None]]) -> None:
    """The first failure stops all stages, and is raised."""
    finished = {stage: asyncio.Event() for stage in graph}

    async def when_ready(stage: Stage) -> None:
        for needed in graph[stage].after:
            await finished[needed].wait()
        await run(stage)
        finished[stage].set()

    # Not a TaskGroup: in Python 3.11 a failed one leaves its parent marked as cancelled, and the
    # job's deadline would then look like a cancellation.
    tasks = [asyncio.create_task(when_ready(stage)) for stage in graph]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def longest_path(graph: Graph, lengths: Mapping[Stage, int]) -> int:
    ends: dict[Stage, int] = {}
    for stage, step in graph.items():
        ends[stage] = lengths[stage] + max((ends[needed] for needed in step.after), default=0)
    return max(ends.values())
