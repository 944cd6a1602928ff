"""`spn.learning.frequencies` on shares. Opens: masked values only."""

from collections.abc import Sequence
from dataclasses import dataclass

from smpc.functions.exp import exp
from smpc.functions.exp_truncated import exp_within
from smpc.functions.log import log_chunked
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.comparison import at_least
from smpc.protocols.multiplication import mul
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.learning.frequencies import COMMON_FROM
from spn.limits import ROW_BITS
from spn.secure.grouping import group_sums


@dataclass(frozen=True)
class Frequencies:
    common: Shared
    """For each value, 1 if at least COMMON_FROM rows have it, and else 0."""
    frequencies: Shared
    log_frequencies: Shared


async def log_normalised(
    session: Session, x: Shared, sizes: Sequence[int], low: int, high: int, fraction_bits: int
) -> Shared:
    """Return log(x / its column's total), along the first axis.

    x and the totals must lie between 2^low and 2^high, as for `smpc.functions.log.log`.
    """
    columns = value_columns(sizes)
    both = Shared.concatenate([x, group_sums(x, columns)])
    log_both = await log_chunked(session, both, low, high, fraction_bits)
    return log_both[: len(x)] - log_both[len(x) :][columns]


async def pooled_frequencies(session: Session, counts: Shared, sizes: Sequence[int]) -> Frequencies:
    common = await at_least(session, counts, COMMON_FROM, ROW_BITS)
    halves = (await mul(session, counts, common)).scale(2) + 1
    log_frequencies = await log_normalised(session, halves, sizes, 0, ROW_BITS + 2, 0)
    if session.protocol >= ProtocolVersion.V3:
        frequencies = await exp_within(session, log_frequencies, -24, 0.01)
    else:
        frequencies = await exp(session, log_frequencies, -ROW_BITS)
    return Frequencies(common, frequencies, log_frequencies)
