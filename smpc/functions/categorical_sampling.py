"""Secret draws from secret categorical distributions, by inverting their running sums.

Range: log-probabilities from `lowest` up, which add up to 1 in each group. A group's last member
takes what rounding leaves over. Opens: masked values only. Error: below 1e-7 for each member.

Rounds: an exp, a conversion to bits, a comparison and a conversion back, for any number of draws.
"""

from collections.abc import Sequence

import numpy as np

from smpc.algebra import field
from smpc.functions.exp import unreduced_exp
from smpc.protocols.boolean_circuits import carry_out
from smpc.protocols.dealing import random_bits
from smpc.protocols.multiplication import to_leaders
from smpc.protocols.share_conversion import from_bits, to_bits
from smpc.session import Session
from smpc.shares import Shared, SharedBits

_BITS = 30


def _running_sums(x: Shared, widths: Sequence[int]) -> Shared:
    """Return the cumulative sums along the first axis, starting again with each group."""
    places = np.concatenate([np.arange(width) for width in widths])
    zero = Shared(field.zeros((1, *x.shape[1:])))
    for step in (1 << level for level in range((max(widths) - 1).bit_length())):
        x += Shared.concatenate([x, zero])[np.where(places < step, -1, np.arange(len(x)) - step)]
    return x


async def draw_unary(
    session: Session, logs: Shared, widths: Sequence[int], lowest: int, count: int
) -> Shared:
    """Members by draws: 1 for each member before the chosen one of its group, and else 0.

    `logs` is members by draws, or just members if all draws are from the same distributions.
    """
    groups = np.repeat(np.arange(len(widths)), widths)
    inner, before = np.flatnonzero(np.diff(groups) == 0), field.zeros((len(groups), count))
    if not len(inner):
        return Shared(before)
    wide, fraction_bits = await unreduced_exp(session, logs, lowest, _BITS, 2)
    sums, low = await to_leaders(session, _running_sums(wide, widths)[inner]), fraction_bits - _BITS
    ends = await to_bits(session, sums + (1 << (low - 1)), low, fraction_bits + 1)
    ends = ends if len(logs.shape) > 1 else ends.spread(len(inner), -(-count // 8))

    drawn = await random_bits(session, (_BITS, len(widths), ends.shape[-1]))
    uniform = SharedBits.concatenate([drawn, drawn[:1].zeros_like()])
    is_short = await carry_out(session, ends, ~uniform[:, groups[inner]])
    before[inner] = (await from_bits(session, ~is_short, count)).require_degree_t()
    return Shared(before)
