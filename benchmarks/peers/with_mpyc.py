"""One party of the benchmark query in MPyC: WORKLOAD.npz RESULT.npz, then MPyC's own options.

Party 0 is also the client. Its time covers input, computation and output, not sharing the model.
"""

import asyncio
import sys
import time
from functools import partialmethod
from typing import Any

import numpy as np
from mpyc.runtime import mpc
from numpy.polynomial import Chebyshev, Polynomial

Fixed = mpc.SecFxp(44, 32)
SQUARINGS = 9
LOG_TERMS = Chebyshev.interpolate(np.log, 6, domain=[1, 2]).convert(kind=Polynomial).coef


def exp(x: Any) -> Any:
    """For -1000 < x <= 0."""
    small = x * 2.0**-SQUARINGS
    result = (small * small) * 0.5 + small + 1
    for _ in range(SQUARINGS):
        result = result * result
    return result


def log(x: Any) -> Any:
    """For 1 <= x < 256: halve down to [1, 2), and use a polynomial there."""
    result: Any = 0
    for bits in (4, 2, 1):
        large = x >= 2**bits
        x = x - large * (x * (1 - 2.0**-bits))
        result = large * (bits * np.log(2)) + result
    polynomial = x * float(LOG_TERMS[-1]) + float(LOG_TERMS[-2])
    for term in LOG_TERMS[-3::-1]:
        polynomial = polynomial * x + float(term)
    return result + polynomial


def secret(values: Any, *, integral: bool = False) -> Any:
    own = values if mpc.pid == 0 else np.zeros_like(values)
    return mpc.input(Fixed.array(own, integral=integral), senders=0)


async def main() -> None:
    workload, results = np.load(sys.argv[1]), dict[str, Any]()
    await mpc.start()
    slopes, offsets = secret(workload["slopes"]), secret(workload["offsets"])
    for label, count in (("warm-up", 1), ("one", 1), ("batch", len(workload["rows"]))):
        await mpc.transfer(None)
        started = time.perf_counter()
        terms = secret(workload["rows"][:count].astype(int), integral=True) @ slopes + offsets
        peak = np.amax(terms, axis=1, keepdims=True)
        answer = log(exp(terms - peak).sum(axis=1)) + peak.reshape(-1)
        results["answers"] = await mpc.output(answer, receivers=0)
        results[label] = time.perf_counter() - started
    await mpc.shutdown()
    if mpc.pid == 0:
        np.savez(sys.argv[2], **results | {"answers": results["answers"].astype(float)})


if __name__ == "__main__":
    loop: Any = asyncio.BaseEventLoop
    loop.create_server = partialmethod(loop.create_server, host="127.0.0.1")  # not every interface
    mpc.run(main())
