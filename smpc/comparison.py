"""Signs, comparisons and maxima, by binary circuits. They open only what `multiplication` does."""

from smpc.circuits import carry_out, maximum
from smpc.conversion import from_binary, from_bits, guard_bits, to_addends, to_bits
from smpc.limits import FRACTION_BITS
from smpc.session import Session
from smpc.shares import Shared, SharedBits

MAX_COMPARISON_BITS = 52


async def is_negative(session: Session, x: Shared, bound_bits: int, blur_bits: int) -> SharedBits:
    """Whether x < 0, for |x| <= 2^bound_bits - 2^blur_bits. Either answer if |x| < 2^blur_bits.

    The cost follows bound_bits - blur_bits, and the rounds its logarithm.
    """
    width = bound_bits + 1 - blur_bits + guard_bits(session)
    a, b = await to_addends(session, x, bound_bits + 1, width)
    return a[-1] ^ b[-1] ^ await carry_out(session, a[:-1], b[:-1])


async def less_than(session: Session, a: Shared, b: Shared, bits: int) -> Shared:
    """Exactly 1 where a < b and 0 elsewhere, for integers with |a - b| < 2^bits."""
    if not 1 <= bits <= MAX_COMPARISON_BITS:
        raise ValueError(f"can compare integers of 1 to {MAX_COMPARISON_BITS} bits")
    odd = (a - b).scale(2) + 1  # never zero, so never in the blur
    return await from_bits(session, await is_negative(session, odd, bits + 1, 0), odd.shape[-1])


async def coarse_maximum(session: Session, x: Shared, lowest: int) -> Shared:
    """A number within 1 of the maximum over the first axis, for lowest <= x <= 1.

    x and the result are in fixed point. Only the integer parts are compared.
    """
    one = 1 << FRACTION_BITS
    shift = 1 - lowest
    bits = (shift + 2).bit_length()
    whole = await to_bits(session, x + shift * one, FRACTION_BITS, FRACTION_BITS + bits)
    largest = from_binary(await from_bits(session, await maximum(session, whole), x.shape[-1]))
    return largest.scale(one) - (shift * one - one // 2)
