"""Secret draws from secret categorical distributions, by inverting their running sums.

Range: log-probabilities from `lowest` up, which add up to 1 in each group. A group's last member
takes what rounding leaves over. Opens: masked values only. Error: below 1e-7 for each member.
"""

from collections.abc import Sequence

import numpy as np

from smpc import field
from smpc.circuits import carry_out
from smpc.conversion import from_bits, to_bits
from smpc.dealing import random_bits
from smpc.exponential import unreduced_exp
from smpc.multiplication import reduce_degree
from smpc.session import Session
from smpc.shares import Shared, SharedBits

_BITS = 30


def _running_sums(x: Shared, widths: Sequence[int]) -> Shared:
    """Along the first axis, starting anew with each group."""
    places = np.concatenate([np.arange(width) for width in widths])
    zero = Shared(field.zeros((1, *x.shape[1:])))
    for step in (1 << level for level in range((max(widths) - 1).bit_length())):
        x += Shared.concatenate([x, zero])[np.where(places < step, -1, np.arange(len(x)) - step)]
    return x


async def bounds(session: Session, logs: Shared, widths: Sequence[int], lowest: int) -> SharedBits:
    """The running sums of e^logs in binary, for consecutive groups along the first axis."""
    wide, fraction_bits = await unreduced_exp(session, logs, lowest, _BITS, 2)
    low = fraction_bits - _BITS
    sums = await reduce_degree(session, _running_sums(wide, widths))
    return await to_bits(session, sums + (1 << (low - 1)), low, fraction_bits + 1)


async def passed(session: Session, ends: SharedBits, widths: Sequence[int], count: int) -> Shared:
    """Members by draws: 1 for each member before the chosen one of its group, and else 0."""
    drawn = await random_bits(session, (_BITS, len(widths), ends.shape[-1]))
    uniform = SharedBits.concatenate([drawn, drawn[:1].zeros_like()])
    groups = np.repeat(np.arange(len(widths)), widths)
    before = await from_bits(session, ~await carry_out(session, ends, ~uniform[:, groups]), count)
    is_inner = np.append(np.diff(groups) == 0, False)
    return before.scale(is_inner.astype(np.int64)[:, None])
