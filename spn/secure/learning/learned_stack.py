"""`spn.learning.learned_stack` on shares. Opens: masked values only.

Every site gives arrays of the size of its part of the frame, whatever it has learned.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.limits import FRACTION_BITS
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import mul
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.learning.learned_stack import SiteStructure, other_products
from spn.learning.local_em import SiteFit
from spn.learning.methods.stack import root_weights_times_rows
from spn.learning.plan import Plan
from spn.secure.learning.methods import stack
from spn.secure.model.evaluation import SharedParameters


@dataclass(frozen=True)
class PooledFrame:
    """The parameters that follow those of the plain components."""

    own: SharedParameters

    def beside(self, plain: SharedParameters) -> SharedParameters:
        return SharedParameters(
            Shared.concatenate([plain.log_leaves, self.own.log_leaves]),
            Shared.concatenate([plain.log_weights, self.own.log_weights]),
            self.own.structure,
        )


def give(plan: Plan, fit: SiteFit, own: SiteStructure | None) -> Iterator[Elements]:
    """A site without a part of the frame gives an empty array in its place."""
    yield from stack.give_fill(fit)
    yield field.from_integers([fit.rows])
    if own is None:
        yield field.zeros((0,))
        return
    leaves = own.sum_log_leaves * fit.recorded[value_columns(plan.sizes)]
    products = root_weights_times_rows(own.product_log_weights, fit)
    logs = np.r_[leaves.ravel(), own.sum_log_weights.ravel(), products]
    bits = np.r_[own.sum_scopes.T.ravel(), own.wiring.T.ravel()]
    yield np.concatenate([field.from_floats(logs, FRACTION_BITS), field.from_integers(bits)])


async def pool(session: Session, inputs: Inputs, plan: Plan) -> PooledFrame:
    """Within its scope, a leaf gets the pooled frequencies in the columns that its site lacks."""
    columns, frames = value_columns(plan.sizes), plan.site_frames
    fill = await stack.pool_fill(session, inputs, plan)
    log_rows = await stack.log_pooled_rows(session, inputs)
    lengths = [
        [inner * len(columns), inner, each.products, each.sums * (len(plan.sizes) + each.products)]
        for each in frames
        for inner in [each.sums * each.width]
    ]
    shapes = [(sum(each),) for each in lengths] + [(0,)] * (plan.sites - len(frames))
    leaves, weights, products, structures = [], [], [], []
    for site, given in enumerate((await inputs.ragged(shapes))[: len(frames)]):
        parts = [Shared(part) for part in np.split(given.elements, np.cumsum(lengths[site])[:-1])]
        leaves.append(parts[0].reshape(frames[site].sums, -1, len(columns)))
        weights.append(parts[1])
        products.append(parts[2] - log_rows)
        bits = parts[3].reshape(-1, frames[site].sums)
        before, after = (
            Shared(field.zeros((count, frames[site].sums))) for count in other_products(plan, site)
        )
        scopes, wiring = bits[: len(plan.sizes)], bits[len(plan.sizes) :]
        structures.append(Shared.concatenate([scopes, before, wiring, after]).transpose())
    structure = Shared.concatenate(structures)
    owners = np.repeat(np.arange(len(frames)), [each.sums for each in frames])
    filled = (
        Shared.concatenate(leaves)
        + (await mul(session, structure[:, columns], fill[owners]))[:, None]
    )
    log_weights = Shared.concatenate([*products, *weights])
    return PooledFrame(SharedParameters(filled.reshape(-1, len(columns)), log_weights, structure))
