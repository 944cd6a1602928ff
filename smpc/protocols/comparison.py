"""Signs, comparisons and maxima of shared numbers.

`share_conversion` turns a number into two addends of shared bits. Its sign is the top bit of their
sum, which takes one carry circuit from `boolean_circuits`.

Range: as each function states; an exact comparison takes up to MAX_COMPARISON_BITS bits.
Rounds: about 2 + log2(width) for a sign at t = 1, and 2 more to make it an integer. Each doubling
of t + 1 adds a few.
Opens: only the uniformly masked values that `multiplication` opens.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from smpc.limits import FRACTION_BITS
from smpc.protocols.boolean_circuits import carry_out, maximum
from smpc.protocols.multiplication import mul
from smpc.protocols.share_conversion import from_bits, from_numbers, guard_bits, to_addends, to_bits
from smpc.session import Session
from smpc.shares import Shared, SharedBits

MAX_COMPARISON_BITS = 52


async def is_negative(session: Session, x: Shared, bound_bits: int, blur_bits: int) -> SharedBits:
    """Return whether x < 0, as shared bits, for |x| <= 2^bound_bits - 2^blur_bits.

    The lowest `blur_bits` bits are not read, so the answer may be wrong if |x| < 2^blur_bits. The
    bytes sent grow with bound_bits - blur_bits, and the rounds with its logarithm.
    """
    width = bound_bits + 1 - blur_bits + guard_bits(session)
    a, b = await to_addends(session, x, bound_bits + 1, width)
    return a[-1] ^ b[-1] ^ await carry_out(session, a[:-1], b[:-1])


async def less_than(session: Session, a: Shared, b: Shared, bits: int) -> Shared:
    """Return exactly 1 where a < b and 0 elsewhere, for integers with |a - b| < 2^bits."""
    if not 1 <= bits <= MAX_COMPARISON_BITS:
        raise ValueError(f"can compare integers of 1 to {MAX_COMPARISON_BITS} bits")
    odd = (a - b).scale(2) + 1  # never zero, so its sign is exact
    return await from_bits(session, await is_negative(session, odd, bits + 1, 0), odd.shape[-1])


async def at_least(session: Session, a: Shared, b: Shared | int, bits: int) -> Shared:
    """Return exactly 1 where a >= b and 0 elsewhere, for |a - b| < 2^bits. Shapes broadcast."""
    difference = a - b
    below = await less_than(session, difference.reshape(-1), Shared.constant(0), bits)
    return (-below + 1).reshape(*difference.shape)


async def max2(session: Session, a: Shared, b: Shared, bits: int) -> Shared:
    """The larger of each pair, for integers with |a - b| < 2^bits."""
    return b + await mul(session, await at_least(session, a, b, bits), a - b)


async def max_exact(session: Session, x: Shared, bits: int) -> Shared:
    """Return the maximum over the first axis, which is kept with length 1.

    Any two of the integers must differ by less than 2^bits.
    """
    while (half := len(x) // 2) > 0:
        winners = await max2(session, x[:half], x[half : 2 * half], bits)
        x = Shared.concatenate([winners, x[2 * half :]])
    return x


async def integer_part_bits(session: Session, x: Shared, lowest: int) -> SharedBits:
    """Return the bits of the integer part of x + 1 - lowest, for fixed-point lowest <= x <= 1.

    An error of at most a half is added to x first, so the result may be off by one.
    """
    bits = (3 - lowest).bit_length()
    shifted = x + ((1 - lowest) << FRACTION_BITS)
    return await to_bits(session, shifted, FRACTION_BITS, FRACTION_BITS + bits)


async def from_integer_part_bits(
    session: Session, whole: SharedBits, lowest: int, count: int
) -> Shared:
    """Undo `integer_part_bits`: return a fixed-point number within 1 of the original x.

    `count` is the length of the result's last axis.
    """
    one = 1 << FRACTION_BITS
    (shifted,) = await from_numbers(session, [whole], count)
    return shifted.scale(one) - ((1 - lowest) * one - one // 2)


async def coarse_maximum(session: Session, x: Shared, lowest: int) -> Shared:
    """A number within 1 of the maximum over the first axis, for lowest <= x <= 1.

    x and the result are in fixed point. Only the integer parts are compared.
    """
    peak = await maximum(session, await integer_part_bits(session, x, lowest))
    return await from_integer_part_bits(session, peak, lowest, x.shape[-1])


def _entrants(groups: Sequence[NDArray[np.intp]]) -> NDArray[np.intp]:
    """Return the groups as the columns of one matrix.

    A short group repeats its members, which does not change its maximum.
    """
    return np.stack([np.resize(group, max(map(len, groups))) for group in groups], axis=1)


async def grouped_max_bits(
    session: Session, whole: SharedBits, widths: Sequence[int]
) -> SharedBits:
    """Return the maximum of each group of consecutive numbers along axis 1.

    `widths` has the groups' sizes. All groups together take about the rounds of one `maximum`.
    """
    if len(widths) == 1:
        return (await maximum(session, whole))[:, None]
    size = math.isqrt(max(widths) - 1) + 1
    groups = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    heats = [np.array_split(group, -(-len(group) // size)) for group in groups]
    finals = np.split(np.arange(sum(map(len, heats))), np.cumsum([len(h) for h in heats])[:-1])
    for stage in ([heat for group in heats for heat in group], finals):
        whole = await maximum(session, whole[:, _entrants(stage)])
    return whole
