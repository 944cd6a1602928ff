"""The names under which a regression opens its values, and rounding before an opening."""

import numpy as np

from smpc.algebra import field
from smpc.functions.rounding import nearest_integer
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared
from spn.effects.design import Integers
from spn.encoding import Floats

RARE_VALUES = "rare values"
SCALES = "scales"
EXACT_COUNTS = "exact counts"
COLLINEARITY = "collinearity"
PERIODS = "periods"
STEPS = "steps"
CONVERGENCE = "convergence"
ESTIMATES = "estimates"
PROPORTIONALITY = "proportional hazards"

_FACTOR_BITS, _WHOLE_BITS = 44, 46


async def open_integers(session: Session, x: Shared, name: str) -> Integers:
    return field.to_integers(await open_result(session, x, name)).astype(np.int64)


async def nearest_multiples(
    session: Session, x: Shared, fraction_bits: int, grids: Floats
) -> Shared:
    """x / grids to the nearest integer, for up to 32 fraction bits. An infinite grid gives 0."""
    factors = np.array([round(2**_FACTOR_BITS / float(grid)) for grid in grids], object)
    bits, lift = fraction_bits + _FACTOR_BITS, 1 << (_WHOLE_BITS - 1)
    lifted = x.scale(factors) + (lift << bits)
    return await nearest_integer(session, lifted, bits, _WHOLE_BITS) - lift
