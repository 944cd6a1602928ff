"""The two ways to pool sites' fits, in plain floats. `spn.secure.pooling` does the same on shares.

This is the reference for tests and quality sweeps. It gives no privacy.
"""

from collections.abc import Sequence

import numpy as np

from spn.circuit import Parameters
from spn.encoding import Floats, column_totals, value_columns
from spn.plan import Plan
from spn.site import SiteFit

UNRECORDED_VOTE = 2.0**-8
"""Under `average`, a site's say in a column that it lacks. It matters if every site lacks it."""


def votes(fit: SiteFit, sizes: Sequence[int]) -> Floats:
    """A site's weight in the average, for each value."""
    return np.where(fit.recorded, 1.0, UNRECORDED_VOTE)[value_columns(sizes)]


def pool(plan: Plan, fits: Sequence[SiteFit]) -> Parameters:
    return _stack(plan, fits) if plan.options.method == "stack" else _average(plan, fits)


def _stack(plan: Plan, fits: Sequence[SiteFit]) -> Parameters:
    counts = 2 * np.sum([fit.value_counts for fit in fits], axis=0) + 1
    log_frequencies = np.log(counts / column_totals(counts, plan.sizes))
    rows = sum(fit.rows for fit in fits)
    parts = []
    for site, fit in enumerate(fits):
        circuit = plan.site_circuit(site)
        own = fit.recorded[value_columns(plan.sizes)]
        leaves = np.where(own, fit.log_leaves, log_frequencies) * circuit.value_scopes
        site_weight = circuit.is_root_edge * np.log(fit.rows / rows)
        parts.append(Parameters(leaves, fit.log_weights + site_weight))
    return Parameters.concatenate(parts)


def _average(plan: Plan, fits: Sequence[SiteFit]) -> Parameters:
    circuit = plan.circuit
    say = np.array([votes(fit, plan.sizes) for fit in fits])[:, None]
    leaves = (say * np.exp([fit.log_leaves for fit in fits])).sum(axis=0) / say.sum(axis=0)
    counts = np.sum([fit.edge_counts for fit in fits], axis=0) + 1
    weights = counts / np.bincount(circuit.edge_parent, counts)[circuit.edge_parent]
    structures = np.mean([fit.structure_weights for fit in fits], axis=0)
    weights *= np.where(circuit.is_root_edge, structures[circuit.edge_structure], 1)
    return Parameters(np.log(leaves) * circuit.value_scopes, np.log(weights))
