"""`spn.outcome.site_check` on shares, for a regression that nobody may see.

Opens: to each site alone, whether its own check failed; and to the holders, whether any did.
"""

from collections.abc import Iterator

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import at_least, is_negative
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import local_matmul, mul, reduce_degree
from smpc.protocols.opening import open_result
from smpc.protocols.share_conversion import from_bits
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.learning.plan import Plan
from spn.limits import MAX_SITES
from spn.outcome.regression import Outcome
from spn.outcome.site_check import SiteCheck, sketch_rows
from spn.secure.outcome.regression import Regression

_INPUT_BITS, _LOGIT_BITS, _COSINE_BITS = 20, 20, 14
_LARGEST_LOGIT_BITS = 13
_SQUARE_BITS = 2 * _LOGIT_BITS + _COSINE_BITS
_MARGIN_BITS = _SQUARE_BITS - 24
"""A test that fails by less than this is passed, as that may be a rounding error."""


def give(check: SiteCheck) -> Iterator[Elements]:
    yield field.from_floats(check.check_matrix, _INPUT_BITS)
    yield field.from_floats(check.least_cosines * np.abs(check.least_cosines), _COSINE_BITS)


async def _failures(
    session: Session, inputs: Inputs, plan: Plan, outcome: Outcome, regression: Regression
) -> Shared:
    """Return 1 for each site whose check fails, and 0 for the others.

    It compares x |x| on both sides, which rises with x, and so needs no square root.
    """
    contrasts = outcome.classes - 1
    logits = Shared.concatenate([regression.intercepts[None], regression.effects.transpose()])
    coefficients = await truncate(
        session, logits @ Shared.fixed(outcome.contrasts.T), FRACTION_BITS
    )
    rows = 2 * contrasts + 1 + sketch_rows(plan.sampled_rows)
    by_site = [
        await local_matmul(given, coefficients)
        async for given in inputs.one_by_one(rows, outcome.features)
    ]
    products = await truncate(
        session, Shared.stack(by_site).transpose(1, 2, 0), _INPUT_BITS + FRACTION_BITS - _LOGIT_BITS
    )
    diagonal = np.arange(contrasts)
    numerators = Shared.stack(
        [products[diagonal, diagonal].sum(), products[contrasts + diagonal, diagonal].sum()]
    )
    squares = products[2 * contrasts :] * products[2 * contrasts :]
    spreads = Shared.stack([squares.sum().sum(), squares[1:].sum().sum()])
    spreads = await reduce_degree(session, spreads)

    is_positive = await at_least(session, numerators, 0, _LOGIT_BITS + _LARGEST_LOGIT_BITS)
    sizes = await mul(session, numerators, is_positive.scale(2) - 1)
    least = (await inputs.each(2)).transpose()
    excess = (numerators * sizes).scale(1 << _COSINE_BITS) - least * spreads
    excess = await reduce_degree(session, excess) + (1 << _MARGIN_BITS)
    bound_bits = _SQUARE_BITS + 2 * _LARGEST_LOGIT_BITS
    failed = await is_negative(session, excess, bound_bits, _MARGIN_BITS - 2)
    return await at_least(session, (await from_bits(session, failed, plan.sites)).sum(), 1, 2)


async def check_sites(
    session: Session, inputs: Inputs, plan: Plan, outcome: Outcome, regression: Regression
) -> tuple[bool, bool | None]:
    """Whether any site's check fails, and whether this party's own does, if it is a site."""
    failures = await _failures(session, inputs, plan, outcome, regression)
    some = await at_least(session, failures.sum()[None], 1, MAX_SITES.bit_length())
    any_failed = any(field.to_integers(await open_result(session, some, "any site check")))
    own = await inputs.open_to_each_site(await reduce_degree(session, failures), "own site check")
    return any_failed, None if own is None else any(field.to_integers(own))
