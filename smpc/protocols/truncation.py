"""Division by a public power of two: the masked truncation of Heilmann et al. (section 3.2.1).

Each of t + 1 leaders draws a mask r and shares floor(r / 2^bits). The parties open
c = x + sum(r), and floor(c / 2^bits) - sum(floor(r / 2^bits)) is x / 2^bits up to the carries
between the dropped parts. Both messages travel in the same round, and x may be an unreduced
product, so a fixed-point multiplication costs no more than its truncation.

Range: |x| < 2^VALUE_BITS. Opens: x under a mask SLACK_BITS wider than that range.
Error: less than t/2 + 1 units, with mean zero to within 2^-bits.
"""

from collections.abc import Sequence

from smpc.algebra import field
from smpc.limits import FRACTION_BITS, SLACK_BITS, VALUE_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.dealing import Dealing
from smpc.protocols.opening import open_value
from smpc.session import Session
from smpc.shares import Shared

MASK_BITS = VALUE_BITS + 1 + SLACK_BITS


async def truncate(session: Session, x: Shared, bits: int) -> Shared:
    if not 0 < bits <= VALUE_BITS:
        raise ValueError(f"can drop 1 to {VALUE_BITS} bits")
    leaders: Sequence[int] = session.leaders
    if session.protocol >= ProtocolVersion.V2 and session.threshold > 1:
        # Any t + 1 parties will do, and these have the least to send in the other protocols.
        leaders = [1, *session.quorum[len(leaders) :]]
    mask = mask_high = None
    if session.me in leaders:
        mask = field.random(session.private, x.shape, MASK_BITS)
        mask_high = field.shift_right(mask, bits)
    dealing = Dealing(session, leaders, mask_high, [x.shape] * len(leaders))
    # One mask rounds without bias. Each further one adds half a unit on average.
    bias = session.threshold * (2**bits - 1) // 2
    lift = 1 << (VALUE_BITS + 5)  # keeps the sum positive
    masked = await open_value(session, x + (lift - bias), plus=mask)
    high = Shared(field.shift_right(masked, bits)) - (lift >> bits)
    return high - Shared(await dealing.combined())


async def mul_fixed(
    session: Session, a: Shared, b: Shared, fraction_bits: int = FRACTION_BITS
) -> Shared:
    return await truncate(session, a * b, fraction_bits)
