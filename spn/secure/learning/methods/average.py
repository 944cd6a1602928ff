"""`average` on shares. Leaves and weights do not depend on each other, so they run side by side."""

from collections.abc import Iterator

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.division import DIVISOR_BITS, QUOTIENT_FRACTION_BITS, reciprocal
from smpc.functions.log import log_chunked
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import mul
from smpc.session import Session
from smpc.shares import Shared
from spn.learning.local_em import SiteFit
from spn.learning.methods.average import votes
from spn.learning.plan import Plan
from spn.secure.grouping import group_sums

_LEAF_FRACTION_BITS = 58


def give_leaves(plan: Plan, site: int, fit: SiteFit) -> Iterator[Elements]:
    site_weights = votes(fit, plan.sizes)
    own = np.concatenate(
        [site_weights, (site_weights * np.exp(fit.log_leaves))[plan.base_circuit.value_scopes]]
    )
    yield field.from_floats(own, _LEAF_FRACTION_BITS)


async def pool_leaves(session: Session, inputs: Inputs, plan: Plan) -> Shared:
    """The mean of the sites' probabilities, over the sites that record each column."""
    scopes, values = plan.base_circuit.value_scopes, sum(plan.sizes)
    totals = await inputs.total(values + int(scopes.sum()))
    log_totals = await log_chunked(
        session, totals, -32, max(5, plan.sites.bit_length()), _LEAF_FRACTION_BITS
    )
    # Outside a leaf's scope this picks an arbitrary entry, which is then zeroed.
    places = (np.cumsum(scopes).reshape(scopes.shape) - 1) + values
    return (log_totals[places] - log_totals[:values]).scale(scopes)


def give_weights(plan: Plan, site: int, fit: SiteFit) -> Iterator[Elements]:
    yield field.from_integers(fit.edge_counts)
    yield field.from_floats(fit.structure_weights / plan.sites, QUOTIENT_FRACTION_BITS)


async def pool_weights(session: Session, inputs: Inputs, plan: Plan) -> Shared:
    """Pooled counts under secure division, and the mean of the sites' structure weights."""
    circuit = plan.base_circuit
    counts = await inputs.total(circuit.edges) + 1
    inverse_totals = await reciprocal(session, group_sums(counts, circuit.edge_parent))
    weights = await mul(session, counts, inverse_totals[circuit.edge_parent])
    both = Shared.concatenate([weights, await inputs.total(int(circuit.edge_structure[-1]) + 1)])
    log_both = await log_chunked(session, both, -DIVISOR_BITS - 1, 1, QUOTIENT_FRACTION_BITS)
    by_structure = log_both[circuit.edges :][circuit.edge_structure]
    return log_both[: circuit.edges] + by_structure.scale(circuit.is_root_edge)
