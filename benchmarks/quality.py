"""Log-likelihoods in plain floats. The tests hold this path to the private one within 1e-3."""

import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from benchmarks.datasets import deal, load
from spn.learning.options import Method, Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.learning.weighting import Weighting
from spn.model.evaluation import log_density


@dataclass(frozen=True)
class Case:
    """One site means training on the pooled rows."""

    dataset: str
    sites: int
    partition: str
    seed: int
    method: Method = "stack"
    components: int = 300
    weighting: Weighting = "rank"
    iterations: int | None = None
    tolerance: float | None = None
    own_starts: bool = False
    """Each site starts EM from other random leaves, which `average` itself never does."""

    @property
    def options(self) -> Options:
        return Options(**{k: v for k, v in asdict(self).items() if k in Options.model_fields})


def score(case: Case) -> dict[str, Any]:
    tables, valid = (
        deal(case.dataset, case.sites, case.partition, case.seed),
        load(case.dataset, "valid"),
    )
    plan = Plan((2,) * valid.shape[1], case.sites, case.options)
    fits = []
    for site, rows in enumerate(tables):
        own = replace(case, seed=case.seed + 1000 * site * case.own_starts)
        fits.append(fit_site(replace(plan, options=own.options), site, rows))
    parameters = pool(plan, fits)
    return asdict(case) | {"score": float(np.mean(log_density(plan.circuit, parameters, valid)))}


def sweep(cases: Sequence[Case], title: str) -> list[dict[str, Any]]:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        results = workers.map(score, cases)
        return list(track(results, title, len(cases), console=Console(stderr=True)))
