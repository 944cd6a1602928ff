"""The benchmark query in SecretFlow SPU (ABY3): WORKLOAD.npz RESULT.npz PORT PORT PORT.

This process is the client. Its time covers sharing the rows, the run, and reconstruction, but not
compilation or sharing the model.
"""

import multiprocessing
import sys
import time
from multiprocessing.connection import Connection
from typing import Any

import jax.numpy as jnp
import numpy as np
from spu import api, libspu
from spu.utils import frontend

SECRET = libspu.Visibility.VIS_SECRET
REPEATS = 5


def configuration() -> Any:
    config = libspu.RuntimeConfig(libspu.ProtocolKind.ABY3, libspu.FieldType.FM64, 22)
    config.fxp_exp_mode = libspu.RuntimeConfig.ExpMode.EXP_TAYLOR
    config.fxp_exp_iters = 12  # its most accurate here; the default of 8 leaves errors of 1e-2
    return config


def log_density(slopes: Any, offsets: Any, rows: Any) -> Any:
    terms = rows @ slopes + offsets
    peak = terms.max(axis=1)
    return peak + jnp.log(jnp.exp(terms - peak[:, None]).sum(axis=1))


def party(rank: int, ports: list[str], client: Connection) -> None:
    description = libspu.link.Desc()
    for number, port in enumerate(ports):
        description.add_party(f"party{number}", f"127.0.0.1:{port}")
    link = libspu.link.create_brpc(description, rank)
    runtime = api.Runtime(link, configuration())
    while (order := client.recv()) is not None:
        executable, shares = order
        for name, share in shares.items():
            runtime.set_var(name, share)
        runtime.run(executable)
        client.send(runtime.get_var("answer"))
    link.stop_link()


def main() -> None:
    workload, io = np.load(sys.argv[1]), api.Io(3, configuration())
    context = multiprocessing.get_context("spawn")
    pipes = [context.Pipe() for _ in range(3)]
    parties = [
        context.Process(target=party, args=(r, sys.argv[3:], pipes[r][1]), daemon=True)
        for r in range(3)
    ]
    for process in parties:
        process.start()
    model = {name: workload[name].astype(np.float32) for name in ("slopes", "offsets")}
    unsent = {name: io.make_shares(value, SECRET) for name, value in model.items()}
    results: dict[str, Any] = {}
    for label, count in (("one", 1), ("batch", len(workload["rows"]))):
        rows = workload["rows"][:count].astype(np.int32)  # integers spare it a truncation
        arguments, names = (*model.values(), rows), [*model, "rows"]
        executable, _ = frontend.compile(
            frontend.Kind.JAX, log_density, arguments, {}, names, [SECRET] * 3, lambda _: ["answer"]
        )
        seconds = []
        for _ in range(1 + REPEATS):
            started = time.perf_counter()
            shares, unsent = unsent | {"rows": io.make_shares(rows, SECRET)}, {}
            for rank, (pipe, _) in enumerate(pipes):
                pipe.send((executable, {name: parts[rank] for name, parts in shares.items()}))
            results["answers"] = io.reconstruct([pipe.recv() for pipe, _ in pipes])
            seconds.append(time.perf_counter() - started)
        results[label] = np.median(seconds[1:])
    np.savez(sys.argv[2], **results)
    for pipe, _ in pipes:
        pipe.send(None)
    for process in parties:
        process.join(20)


if __name__ == "__main__":
    main()
