"""`average`: all sites fit one forest from one start, and its parameters are averaged.

This is the method of Heilmann et al.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from spn.encoding import Codes, Floats, value_columns
from spn.learning.em import Rows, Trainer, expected_counts
from spn.learning.local_em import FitLimits, LocalTable, SiteFit
from spn.model.circuit import Parameters
from spn.model.rat_spn import Structure, mixtures

if TYPE_CHECKING:
    from spn.learning.plan import Plan

_STRUCTURES = 3
_SMOOTHING = 1.0
_UNRECORDED_VOTE = 2.0**-8
"""A site's say in a column that it lacks. It matters if every site lacks it."""


def structures(plan: Plan) -> tuple[Structure, ...]:
    return plan.forest or mixtures(plan.components, _STRUCTURES)


def fit(plan: Plan, site: int, codes: Codes, terms: FitLimits) -> SiteFit:
    table = LocalTable(plan.sizes, plan.options, site, codes, terms)

    def start(trainer: Trainer, number: int) -> Parameters:
        """Averaging only makes sense between components that started out the same."""
        rng = np.random.default_rng([plan.options.seed, number])
        return trainer.start_at_random(len(table.train), rng)

    forest = table.fit(structures(plan), _SMOOTHING, start)
    fitted = zip(forest.trainers, forest.parameters, strict=True)
    counts = [expected_counts(Rows(table.codes, t.circuit), p, hard=True).edges for t, p in fitted]
    edge_counts = np.rint(np.concatenate(counts)).astype(np.int64)
    return replace(table.summary(forest), edge_counts=edge_counts)


def votes(fit: SiteFit, sizes: Sequence[int]) -> Floats:
    """A site's weight in the average, for each value."""
    return np.where(fit.recorded, 1.0, _UNRECORDED_VOTE)[value_columns(sizes)]


def pool(plan: Plan, fits: Sequence[SiteFit]) -> Parameters:
    circuit = plan.base_circuit
    say = np.array([votes(fit, plan.sizes) for fit in fits])[:, None]
    leaves = (say * np.exp([fit.log_leaves for fit in fits])).sum(axis=0) / say.sum(axis=0)
    counts = np.sum([fit.edge_counts for fit in fits], axis=0) + 1
    weights = counts / np.bincount(circuit.edge_parent, counts)[circuit.edge_parent]
    by_structure = np.mean([fit.structure_weights for fit in fits], axis=0)
    weights *= np.where(circuit.is_root_edge, by_structure[circuit.edge_structure], 1)
    return Parameters(np.log(leaves) * circuit.value_scopes, np.log(weights))
