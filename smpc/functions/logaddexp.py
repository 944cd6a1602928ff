"""log(e^a + e^b) on shares, and log-sum-exps of a few terms as trees of those.

It is max(a, b) + log(1 + e^-|a - b|). Three sign tests side by side tell which is larger, and
whether the other is negligible. The logarithm is then a polynomial, with no search for a leading
bit. That takes a quarter of the rounds of `logsumexp`, but more bytes for each term.

Range: only differences count, and they must be within a public bound of at most 2^20.
Rounds: 11 for t = 1 and a bound under 4,000. Opens: masked values only.
Error: for t = 1, below 3e-7 + 1e-8 |a - b|.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.functions.exp_truncated import SignedExponentials
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import is_negative
from smpc.protocols.dealing import Dealing
from smpc.protocols.multiplication import unreduced_product
from smpc.protocols.share_conversion import signs
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared

_CUTOFF, _BLUR_BITS = 16, FRACTION_BITS - 3
_BLUR = 2.0 ** (_BLUR_BITS - FRACTION_BITS)
_POWER_BITS, _COEFFICIENT_BITS = 28, 22
_RADIUS = math.exp(_BLUR) / 2
_AT_ONCE = 2**15


@cache
def _log_coefficients(centre: float, radius: float) -> NDArray[np.float64]:
    fitted = Chebyshev.interpolate(lambda u: np.log(centre + u), 8, domain=[-radius, radius])
    return np.asarray(fitted.convert(kind=Polynomial).coef)


async def _log_around(
    session: Session, u: Shared, square: Shared, centre: float, radius: float
) -> Shared:
    """log(centre + u) as c + low(u) + u^4 high(u), from u and its square with _POWER_BITS."""
    coefficients, powers = _log_coefficients(centre, radius), Shared.stack([u, square])
    powers = Shared.concatenate([powers, await truncate(session, powers * square, _POWER_BITS)])

    def weighted(weights: NDArray[np.float64], bits: int) -> Shared:
        return Shared(field.combine([round(w * 2**bits) for w in weights], list(powers.elements)))

    low = weighted(coefficients[1:5], _POWER_BITS + _COEFFICIENT_BITS)
    wide = low + powers[-1] * weighted(coefficients[5:], _COEFFICIENT_BITS)
    result = await truncate(session, wide, 2 * _POWER_BITS + _COEFFICIENT_BITS - FRACTION_BITS)
    return result + Shared.fixed(coefficients[0])


async def log1p(session: Session, x: Shared) -> Shared:
    """log(1 + x) in fixed point, for |x| <= 0.52, within 5e-6. Four rounds."""
    u = await truncate(session, x, FRACTION_BITS - _POWER_BITS)
    return await _log_around(session, u, await truncate(session, u * u, _POWER_BITS), 1, 0.52)


async def _softplus(session: Session, d: Shared, bound: int) -> Shared:
    """log(1 + e^d), for a vector."""
    cutoff, leaders = _CUTOFF << FRACTION_BITS, session.leaders
    bound_bits = (bound + _CUTOFF + 1).bit_length() + FRACTION_BITS
    tests = Shared.stack([d + cutoff, d, d - cutoff])
    low, middle, high = signs(
        session, await is_negative(session, tests, bound_bits, _BLUR_BITS), len(d)
    )
    sign = Dealing(session, leaders, field.from_integers(middle), [d.shape] * len(leaders))
    # Two tests' signs differ by 2 between their thresholds. One leader's factor negates a sign.
    minus = -1 if session.me == 0 else 1
    windows = np.array([[low, middle], [minus * middle, minus * high]])
    exponentials = SignedExponentials(
        session, Shared.stack([d, -d]), windows, -_CUTOFF - _BLUR, _BLUR
    )
    factors = list(map(Shared, await sign.shares()))
    twice, bits = (await exponentials.unreduced()).sum(), exponentials.fraction_bits + 1
    is_positive = ((await unreduced_product(session, factors)) + 1).scale(1 << (bits - 1))
    both = await truncate(session, Shared.stack([twice, is_positive]), bits - _POWER_BITS)
    u = both[0] - Shared.fixed(_RADIUS, _POWER_BITS)
    both = await truncate(session, Shared.stack([u * u, both[1] * d]), _POWER_BITS)
    return both[1] + await _log_around(session, u, both[0], 1 + _RADIUS, _RADIUS)


async def logaddexp(session: Session, a: Shared, b: Shared, bound: int) -> Shared:
    """Return log(e^a + e^b) for arrays of one shape, with |a - b| <= bound."""
    d = (a - b).reshape(-1)
    slices = (d[start : start + _AT_ONCE] for start in range(0, len(d), _AT_ONCE))
    parts = [await _softplus(session, part, bound) for part in slices]
    return b + Shared.concatenate(parts).reshape(*b.shape)


async def group_logsumexps(session: Session, x: Shared, sizes: Sequence[int], bound: int) -> Shared:
    """Return the log-sum-exp of each group of consecutive terms along the first axis.

    Terms of one group differ by at most `bound`. It takes log2 of the largest size `logaddexp`s.
    """
    counts = np.array(sizes)
    while counts.max() > 1:
        offsets = np.concatenate([np.arange(count) for count in counts])
        right = np.flatnonzero(offsets % 2)
        sums = await logaddexp(session, x[right - 1], x[right], bound + max(sizes).bit_length())
        places = np.arange(len(x))
        places[right - 1] = len(x) + np.arange(len(right))
        x, counts = Shared.concatenate([x, sums])[places[offsets % 2 == 0]], (counts + 1) // 2
    return x
