"""Range checks that hold for any element of the field, however large.

A comparison reads only some fifty bits of a number, and takes the rest on trust. So the check
starts at the top of the field, and comes down in overlapping windows, all side by side.

Rounds: about 10. Opens: masked values, and for `bounded_total` one bit for each site, which is zero
for any site that follows the protocol.
"""

import math

import numpy as np

from smpc.algebra import field
from smpc.errors import ImplausibleInputError
from smpc.limits import FIELD_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.comparison import at_least, is_negative
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.opening import open_result
from smpc.protocols.share_conversion import from_bits
from smpc.session import Session
from smpc.shares import Shared

_TOP_BITS, _UNREAD_BITS, _WINDOW_BITS = FIELD_BITS - 1, 76, 44
_COMBINATIONS = 4


async def failed_windows(session: Session, x: Shared, upper: Shared, bits: int) -> Shared:
    """For vectors with 0 <= upper <= 2^bits: 0 where 0 <= x <= upper, and else from 1 to 15.

    A value that is outside by no more than 2^(bits - 44), or by 1, may get either.
    """
    must_be_positive: list[Shared] = []
    known_bits = _TOP_BITS

    def require_positive(*values: Shared) -> None:
        """For values that are under 2^(known_bits + 1) if the earlier windows have passed."""
        lift = 1 << max(0, _TOP_BITS - 2 - known_bits)
        must_be_positive.extend(value.scale(lift) for value in values)

    while known_bits > bits + 2:
        next_bits = max(bits + 1, known_bits - _WINDOW_BITS)
        require_positive(x + (1 << next_bits), -x + (1 << next_bits))
        known_bits = next_bits + 1
    slack = 1 << max(0, bits - _WINDOW_BITS - 1)
    require_positive(x + slack, upper - x + slack)
    signs = await is_negative(session, Shared.stack(must_be_positive), _TOP_BITS, _UNREAD_BITS)
    return (await from_bits(session, signs, len(x))).sum()


async def is_outside(session: Session, x: Shared, upper: Shared, bits: int) -> Shared:
    """As `failed_windows`, but 1 in place of any larger number."""
    return await at_least(session, await failed_windows(session, x, upper, bits), 1, 5)


def with_rows(protocol: ProtocolVersion, sums: field.Elements, rows: int) -> field.Elements:
    """Return a site's input to `bounded_total`: its sums and, from V3, its number of rows."""
    if protocol < ProtocolVersion.V3:
        return sums
    return np.concatenate([sums, field.from_integers([rows])])


async def bounded_total(
    session: Session, inputs: Inputs, size: int, row_length: float, most_rows: int
) -> Shared:
    """The total of the sites' next vectors, each a sum of one vector for each of its rows.

    Raises ImplausibleInputError if a site's sum is longer than `row_length` for each of its rows,
    and one more for rounding, or if it claims more than about `most_rows`.
    """
    if session.protocol < ProtocolVersion.V3:
        return await inputs.total(size)
    # A square can wrap round the field: that of 2^64 is 2. A random combination stays large.
    signed_bytes = session.public.octets((size, _COMBINATIONS)).astype(np.int64) - 128
    coefficients = field.from_integers(signed_bytes)
    total, by_site = Shared(field.zeros((size,))), []
    async for given in inputs.one_by_one(size + 1):
        sums, rows = given[:-1], given[-1:] + 1
        total += sums
        combined = Shared(field.matmul(sums[None].elements, coefficients)[0])
        squares = (sums[None] @ sums[:, None])[0], rows * rows
        by_site.append(Shared.concatenate([*squares, rows, combined]))
    reduced = await reduce_degree(session, Shared.stack(by_site).transpose())
    lengths, squared_rows, claimed, combined = reduced[0], reduced[1], reduced[2], reduced[3:]
    squared_length, row_limit = math.ceil(row_length**2), most_rows + 1
    largest_combined = math.ceil(128 * math.sqrt(size) * row_length) * row_limit

    def constant(value: int, like: Shared) -> Shared:
        return Shared.constant(np.full(like.elements.size, value, object))

    # Each test is a value, its upper limit, and the most that the limit can be.
    tests = [
        (lengths, squared_rows.scale(squared_length), squared_length * row_limit**2),
        (claimed, constant(row_limit, claimed), row_limit),
        (
            combined.reshape(-1) + largest_combined,
            constant(2 * largest_combined, combined),
            2 * largest_combined,
        ),
    ]
    bits = max(most.bit_length() for *_, most in tests)
    checked = Shared.concatenate([x.scale(1 << (bits - m.bit_length())) for x, _, m in tests])
    limits = Shared.concatenate([x.scale(1 << (bits - m.bit_length())) for _, x, m in tests])
    outside = (await is_outside(session, checked, limits, bits)).reshape(2 + _COMBINATIONS, -1)
    failed = await open_result(session, await at_least(session, outside.sum(), 1, 4), "sum bounds")
    if len(sites := np.flatnonzero(field.to_integers(failed))):
        raise ImplausibleInputError(int(sites[0]))
    return total
