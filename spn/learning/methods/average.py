"""`average`: all sites fit one forest from one start, and its parameters are averaged.

This is the method of Heilmann et al.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spn.encoding import Codes, Floats, value_columns
from spn.learning.em import Rows, Trainer, expected_counts
from spn.learning.local_em import FitLimits, LocalTable, SiteFit, weightless_fit
from spn.learning.methods.interface import MethodPlan
from spn.model.circuit import Parameters
from spn.model.rat_spn import Structure, mixtures

_STRUCTURES = 3
_SMOOTHING = 1.0
_UNRECORDED_VOTE = 2.0**-8
"""A site's weight in a column that it does not record.

It is not zero, so that the average is defined even if no site records the column.
"""


def structures(plan: MethodPlan) -> tuple[Structure, ...]:
    return plan.forest or mixtures(plan.components, _STRUCTURES)


def fit(plan: MethodPlan, site: int, codes: Codes, terms: FitLimits) -> SiteFit:
    """Fit the forest to one site's rows, and count the rows that take each edge."""
    if len(codes) < terms.fewest_fitted_rows:
        return weightless_fit(plan.base_circuit, terms.key)
    table = LocalTable(plan.sizes, plan.options, site, codes, terms)

    def start(trainer: Trainer, number: int) -> Parameters:
        """Start every site from the same parameters, so that their components can be averaged."""
        rng = np.random.default_rng([plan.options.seed, number])
        return trainer.start_at_random(len(table.train), rng)

    forest = table.fit(structures(plan), _SMOOTHING, start)
    fitted = zip(forest.trainers, forest.parameters, strict=True)
    counts = [expected_counts(Rows(table.codes, t.circuit), p, hard=True).edges for t, p in fitted]
    edge_counts = np.rint(np.concatenate(counts)).astype(np.int64)
    return replace(table.summary(forest), edge_counts=edge_counts)


def votes(fit: SiteFit, sizes: Sequence[int]) -> Floats:
    """Return the site's weight in the average of the leaves, for each value of each column."""
    if not fit.rows:
        return np.zeros(sum(sizes))
    return np.where(fit.recorded, 1.0, _UNRECORDED_VOTE)[value_columns(sizes)]


def pool(plan: MethodPlan, fits: Sequence[SiteFit]) -> Parameters:
    """Average the sites' leaves, and weight the edges by the pooled counts, in cleartext."""
    circuit = plan.base_circuit
    site_weights = np.array([votes(fit, plan.sizes) for fit in fits])[:, None]
    leaves = (site_weights * np.exp([fit.log_leaves for fit in fits])).sum(
        axis=0
    ) / site_weights.sum(axis=0)
    counts = np.sum([fit.edge_counts for fit in fits], axis=0) + 1
    weights = counts / np.bincount(circuit.edge_parent, counts)[circuit.edge_parent]
    by_structure = np.mean([fit.structure_weights for fit in fits], axis=0)
    weights *= np.where(circuit.is_root_edge, by_structure[circuit.edge_structure], 1)
    return Parameters(np.log(leaves) * circuit.value_scopes, np.log(weights))
