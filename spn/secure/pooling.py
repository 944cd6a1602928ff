"""Pooling the sites' fits on shares: `spn.pooling` with every input secret.

Leaves and weights do not depend on each other, so they can run as two sessions side by side.
Party i of the session is site i of the plan. Opens: masked values only.
"""

import numpy as np

from smpc import field
from smpc.dealing import share_each, share_sum
from smpc.division import DIVISOR_BITS, QUOTIENT_FRACTION_BITS, reciprocal
from smpc.limits import FRACTION_BITS
from smpc.logarithm import log
from smpc.multiplication import mul
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.plan import Plan
from spn.pooling import votes
from spn.secure.grouping import group_sums
from spn.site import SiteFit

_LEAF_FRACTION_BITS = 58
_LOGS_AT_ONCE = 2**15


async def pool_leaves(session: Session, plan: Plan, fit: SiteFit) -> Shared:
    method = _stack_leaves if plan.options.method == "stack" else _average_leaves
    return (await method(session, plan, fit)).scale(plan.circuit.value_scopes)


async def pool_weights(session: Session, plan: Plan, fit: SiteFit) -> Shared:
    method = _stack_weights if plan.options.method == "stack" else _average_weights
    return await method(session, plan, fit)


async def _log(session: Session, x: Shared, low: int, high: int, fraction_bits: int) -> Shared:
    """In slices, to bound memory."""
    slices = [x[start : start + _LOGS_AT_ONCE] for start in range(0, len(x), _LOGS_AT_ONCE)]
    return Shared.concatenate([await log(session, s, low, high, fraction_bits) for s in slices])


async def _stack_leaves(session: Session, plan: Plan, fit: SiteFit) -> Shared:
    """Each site's own leaves, with the pooled frequencies in the columns that it lacks."""
    columns = value_columns(plan.sizes)
    counts = (await share_sum(session, field.from_integers(fit.value_counts))).scale(2) + 1
    both = Shared.concatenate([counts, group_sums(counts, columns)])
    logs = await _log(session, both, 0, DIVISOR_BITS + 2, 0)
    log_frequencies = logs[: len(columns)] - logs[len(columns) :][columns]

    lacks = Shared.stack(await share_each(session, field.from_integers(~fit.recorded)))
    fill = await mul(session, lacks[:, columns], log_frequencies)
    own = field.from_floats(fit.log_leaves * fit.recorded[columns], FRACTION_BITS)
    shapes = [plan.site_circuit(site).value_scopes.shape for site in session.everyone]
    leaves = await share_each(session, own, shapes)
    return Shared.concatenate([leaves[site] + fill[site] for site in session.everyone])


async def _stack_weights(session: Session, plan: Plan, fit: SiteFit) -> Shared:
    """A site scales its root weights by its row count, and the pooled count divides them all."""
    circuits = [plan.site_circuit(site) for site in session.everyone]
    own = fit.log_weights + circuits[session.me].is_root_edge * np.log(fit.rows)
    shapes = [(circuit.edges,) for circuit in circuits]
    weights = await share_each(session, field.from_floats(own, FRACTION_BITS), shapes)
    rows = await share_sum(session, field.from_integers([fit.rows]))
    log_rows = await log(session, rows, 0, DIVISOR_BITS, 0)
    return Shared.concatenate(weights) - log_rows.scale(plan.circuit.is_root_edge)


async def _average_leaves(session: Session, plan: Plan, fit: SiteFit) -> Shared:
    """The mean of the sites' probabilities, over the sites that record each column."""
    scopes, say = plan.circuit.value_scopes, votes(fit, plan.sizes)
    own = np.concatenate([say, (say * np.exp(fit.log_leaves))[scopes]])
    totals = await share_sum(session, field.from_floats(own, _LEAF_FRACTION_BITS))
    logs = await _log(session, totals, -32, 5, _LEAF_FRACTION_BITS)
    # Outside a leaf's scope this picks an arbitrary entry, which `pool_leaves` zeroes.
    places = (np.cumsum(scopes).reshape(scopes.shape) - 1) + len(say)
    return logs[places] - logs[: len(say)]


async def _average_weights(session: Session, plan: Plan, fit: SiteFit) -> Shared:
    """Pooled counts under secure division, and the mean of the sites' structure weights."""
    circuit = plan.circuit
    counts = await share_sum(session, field.from_integers(fit.edge_counts)) + 1
    inverse_totals = await reciprocal(session, group_sums(counts, circuit.edge_parent))
    weights = await mul(session, counts, inverse_totals[circuit.edge_parent])
    own = field.from_floats(fit.structure_weights / plan.sites, QUOTIENT_FRACTION_BITS)
    both = Shared.concatenate([weights, await share_sum(session, own)])
    logs = await _log(session, both, -DIVISOR_BITS - 1, 1, QUOTIENT_FRACTION_BITS)
    by_structure = logs[circuit.edges :][circuit.edge_structure]
    return logs[: circuit.edges] + by_structure.scale(circuit.is_root_edge)
