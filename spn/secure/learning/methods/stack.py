"""`stack` on shares. Leaves and weights do not depend on each other, so they run side by side."""

from collections.abc import Iterator

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.division import DIVISOR_BITS
from smpc.functions.log import log, log_chunked
from smpc.limits import FRACTION_BITS
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import mul
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.learning.local_em import SiteFit
from spn.learning.methods.stack import site_circuit, weights_times_rows
from spn.learning.plan import Plan
from spn.secure.grouping import group_sums


def give_fill(fit: SiteFit) -> Iterator[Elements]:
    yield field.from_integers(fit.value_counts)
    yield field.from_integers(~fit.recorded)


def give_leaves(plan: Plan, site: int, fit: SiteFit) -> Iterator[Elements]:
    yield from give_fill(fit)
    yield field.from_floats(fit.log_leaves * fit.recorded[value_columns(plan.sizes)], FRACTION_BITS)


async def pool_fill(session: Session, inputs: Inputs, plan: Plan) -> Shared:
    """Sites by values: the pooled log-frequencies in the columns that a site lacks, and else 0."""
    columns = value_columns(plan.sizes)
    counts = (await inputs.total(len(columns))).scale(2) + 1
    both = Shared.concatenate([counts, group_sums(counts, columns)])
    log_counts = await log_chunked(session, both, 0, DIVISOR_BITS + 2, 0)
    log_frequencies = log_counts[: len(columns)] - log_counts[len(columns) :][columns]
    return await mul(session, (await inputs.each(len(plan.sizes)))[:, columns], log_frequencies)


async def pool_leaves(session: Session, inputs: Inputs, plan: Plan) -> Shared:
    """Each site's own leaves, with the pooled frequencies in the columns that it lacks."""
    fill, sites = await pool_fill(session, inputs, plan), range(plan.sites)
    leaves = await inputs.ragged([site_circuit(plan, site).value_scopes.shape for site in sites])
    filled = Shared.concatenate([leaves[site] + fill[site] for site in sites])
    return filled.scale(plan.base_circuit.value_scopes)


def give_weights(plan: Plan, site: int, fit: SiteFit) -> Iterator[Elements]:
    scaled = weights_times_rows(site_circuit(plan, site), fit)
    yield field.from_floats(scaled, FRACTION_BITS)
    yield field.from_integers([fit.rows])


async def log_pooled_rows(session: Session, inputs: Inputs) -> Shared:
    return await log(session, await inputs.total(1), 0, DIVISOR_BITS, 0)


async def pool_weights(session: Session, inputs: Inputs, plan: Plan) -> Shared:
    """A site scales its root weights by its row count, and the pooled count divides them all."""
    weights = await inputs.ragged([(site_circuit(plan, i).edges,) for i in range(plan.sites)])
    log_rows = await log_pooled_rows(session, inputs)
    return Shared.concatenate(weights) - log_rows.scale(plan.base_circuit.is_root_edge)
