"""AIM or MST as a trusted curator: `with_dpmm.py NAME EPSILON FILE`, in its own environment.

FILE is an .npz with `rows` and `sizes`, and gets `synthetic` and `seconds` in their place. An empty
cell is one more value of its column.
"""

import sys
import time

import numpy as np
import pandas as pd
from dpmm.pipelines import AIMPipeline, MSTPipeline

_SYNTHETIC_ROWS = 100_000


def main(name: str, epsilon: str, file: str) -> None:
    with np.load(file) as given:
        rows, sizes = given["rows"], given["sizes"]
    table = pd.DataFrame(np.where(rows < 0, sizes, rows)).add_prefix("x")
    domain = dict(zip(table.columns, (sizes + (rows < 0).any(axis=0)).tolist(), strict=True))
    common = {"epsilon": float(epsilon), "delta": 1e-6, "disable_processing": True, "n_jobs": 1}
    if name == "AIM":
        pipeline = AIMPipeline(**common, max_model_size=1, gen_kwargs={"n_iters": 300})
    else:
        pipeline = MSTPipeline(**common)
    started = time.perf_counter()
    pipeline.fit(table, domain)
    seconds = time.perf_counter() - started
    made = pipeline.generate(_SYNTHETIC_ROWS)[table.columns].to_numpy()
    np.savez(file, synthetic=np.where(made == sizes, -1, made).astype(np.int16), seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
