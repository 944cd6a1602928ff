"""Scores the cleartext reference and its baselines on a case. Nothing here is secret-shared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score

from benchmarks.cases import Case
from fedspn.base.wire.manifests import checked_plan
from spn.dp.training import train
from spn.encoding import MISSING, Codes, Floats, one_hot
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.learning.training import fit_site, pool
from spn.model import inference
from spn.model.evaluation import log_density

Predict = Callable[[Codes], Floats]
_INVERSE_RIDGE = 1 / 6


@dataclass(frozen=True)
class Risks:
    auc: float
    brier: float
    mean_risk: float

    @classmethod
    def of(cls, predict: Predict, rows: Codes) -> "Risks":
        risks, known = predict(rows), rows[:, -1]
        return cls(roc_auc_score(known, risks), brier_score_loss(known, risks), float(risks.mean()))


def cleartext_reference(case: Case, key: int = 0, **options: Any) -> inference.Ask:
    """`key` stands in for the sites' secret keys."""
    plan = checked_plan(case.schema, len(case.sites), Options(**options))
    if plan.options.epsilon:
        return partial(log_density, plan.circuit, train(plan, case.sites, b"%d" % key).parameters)
    sites = [
        fit_site(plan, site, rows, FitLimits(key=f"{key}/{site}".encode()))
        for site, rows in enumerate(case.sites)
    ]
    return partial(log_density, plan.circuit, pool(plan, sites))


def predictor(ask: inference.Ask) -> Predict:
    return lambda rows: inference.predict(ask, rows, rows.shape[1] - 1, 2)[:, 1]


def two_way_distance(table: Callable[[int, int], Floats], case: Case) -> float:
    """The mean total variation between two-column tables and the rows' own known cells."""
    own = tables_of_rows(case.pooled, case.schema.sizes)
    pairs = combinations(range(len(case.schema.sizes)), 2)
    return float(np.mean([np.abs(table(*pair) - own(*pair)).sum() / 2 for pair in pairs]))


def tables_of_rows(rows: Codes, sizes: tuple[int, ...]) -> Callable[[int, int], Floats]:
    def table(a: int, b: int) -> Floats:
        known = rows[(rows[:, [a, b]] != MISSING).all(axis=1)]
        counts = np.bincount(known[:, a] * sizes[b] + known[:, b], minlength=sizes[a] * sizes[b])
        return np.asarray(counts / max(1, len(known)))

    return table


def tables_of_model(ask: inference.Ask, sizes: tuple[int, ...]) -> Callable[[int, int], Floats]:
    nothing = np.full((1, len(sizes)), MISSING, np.int16)
    return lambda a, b: inference.joint_table(ask, nothing, [a, b], sizes)


def half_hidden(rows: Codes) -> Codes:
    hidden = np.random.default_rng(0).random(rows.shape) < 0.5
    hidden[:, -1] = False
    return np.where(hidden, np.int16(MISSING), rows)


def _fitted(model: Any, encode: Callable[[Codes], Floats], rows: Codes) -> Predict:
    rows = rows[rows[:, -1] != MISSING]
    if len(np.unique(rows[:, -1])) < 2:
        return lambda asked: np.full(len(asked), float(rows[0, -1]))
    model.fit(encode(rows), rows[:, -1])
    return lambda asked: model.predict_proba(encode(asked))[:, 1]


def regression(case: Case, rows: Codes) -> Predict:
    sizes, model = case.schema.sizes[:-1], LogisticRegression(C=_INVERSE_RIDGE, max_iter=1000)
    return _fitted(model, lambda codes: one_hot(codes[:, :-1], sizes, np.float64), rows)


def boosting(rows: Codes) -> Predict:
    model = HistGradientBoostingClassifier(learning_rate=0.05, max_depth=3, random_state=0)
    return _fitted(model, lambda codes: np.where(codes == MISSING, np.nan, codes)[:, :-1], rows)
