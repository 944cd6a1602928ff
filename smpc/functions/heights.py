"""Taking a secret cutoff off the exponents of a sum's terms, modulo 127. Opens: nothing."""

from collections.abc import Sequence

import numpy as np

from smpc.algebra import gf127
from smpc.functions.exp_shifted import sign_product
from smpc.protocols.bit_terms import Terms
from smpc.protocols.dealing import Dealing
from smpc.protocols.multiplication import terms_to_leaders
from smpc.session import Session


async def heights(
    session: Session,
    whole: gf127.Residues,
    cutoff: Terms,
    is_under: Terms,
    weights: Sequence[int],
    widths: Sequence[int],
) -> gf127.Residues:
    """Return the leaders' terms modulo 127 of whole - cutoff, or of 0 under the cutoff.

    `cutoff` has the bits of each group's cutoff, which are worth `weights`. The groups are
    consecutive along the first axis of `whole`, and have the sizes `widths`.
    """
    small, leaders, (count, columns) = session.over(gf127), session.leaders, whole.shape
    packed = np.concatenate([is_under, cutoff.reshape(-1, cutoff.shape[-1])])
    bits = np.unpackbits(packed, axis=-1, count=columns)
    own = np.concatenate([whole, bits * np.uint8(gf127.Q - 2) + np.uint8(1)])  # signs, 1 or -1
    dealt = await Dealing(small, leaders, own, [own.shape] * len(leaders)).shares()
    signs = await sign_product(small, [each[count:] for each in dealt])
    half = gf127.power(2, -1)
    cutoff_signs = signs[count:].reshape(len(weights), -1, columns)
    less_cutoff = gf127.combine(  # a bit is (1 - sign) / 2
        [*(half * weight for weight in weights), -half * sum(weights)],
        [*cutoff_signs, np.ones_like(cutoff_signs[0])],
    )
    parts = [*(each[:count] for each in dealt), np.repeat(less_cutoff, widths, axis=0)]
    twice = gf127.multiply(gf127.combine([1] * len(parts), parts), signs[:count] + np.uint8(1))
    weight = small.weights(session.quorum)[session.me] if session.me in session.quorum else 0
    return await terms_to_leaders(session, gf127, gf127.combine([half * weight], [twice]))
