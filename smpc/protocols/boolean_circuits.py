"""Binary circuits on shared bits, built for few rounds: adders, carries and maxima.

Addition uses carry-save adders and Sklansky's parallel-prefix network. The first axis of a number
runs from its lowest bit to its highest.

Range: unsigned numbers of any width.
Rounds: one multiplication for each layer of AND gates, as each function states.
Opens: only the uniformly masked values that `multiplication` opens.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from smpc.protocols.multiplication import bit_and, bit_select
from smpc.session import Session
from smpc.shares import SharedBits

_CHEAP_BYTES, _CHEAP_BITS_A_COLUMN = 10_000, 100
"""A tournament's stage is cheap if each AND gate of its comparisons sends at most this many bytes,
or this many bits for each column.

Sending them costs less than another stage would.
"""


def _shifted_up(x: SharedBits) -> SharedBits:
    return SharedBits.concatenate([x[:1].zeros_like(), x])


def _prefix_steps(width: int) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Yield each step of Sklansky's network, as positions and the positions that they combine with.

    Each position combines with the top of the block just below its own.
    """
    positions = np.arange(width)
    for level in range((width - 1).bit_length()):
        upper = positions[positions >> level & 1 == 1]
        yield upper, (upper >> level << level) - 1


async def carry_save(session: Session, terms: list[SharedBits]) -> tuple[SharedBits, SharedBits]:
    """Return two numbers with the same sum as `terms`, modulo 2^width.

    Each round replaces every three numbers with two.
    """
    while len(terms) > 2:
        count = len(terms) // 3
        a, b, c = (SharedBits.stack(terms[i * count : (i + 1) * count], axis=1) for i in range(3))
        majority = await bit_and(session, (a ^ c)[:-1], (b ^ c)[:-1]) ^ c[:-1]
        results = a ^ b ^ c, _shifted_up(majority)
        terms = [x[:, i] for x in results for i in range(count)] + terms[3 * count :]
    return terms[0], terms[1]


async def _carries(session: Session, generate: SharedBits, propagate: SharedBits) -> SharedBits:
    """Return whether a carry leaves each place, in log2(width) rounds."""
    for level, (upper, lower) in enumerate(_prefix_steps(len(generate))):
        inner = upper >= 2 << level  # no carry enters a block that starts at the lowest bit
        left = SharedBits.concatenate([propagate[upper], propagate[upper[inner]]])
        right = SharedBits.concatenate([generate[lower], propagate[lower[inner]]])
        passed = await bit_and(session, left, right)
        generate = generate.replace(upper, generate[upper] ^ passed[: len(upper)])
        propagate = propagate.replace(upper[inner], passed[len(upper) :])
    return generate


async def add(session: Session, a: SharedBits, b: SharedBits) -> SharedBits:
    """Return a + b modulo 2^width, in 1 + log2(width) rounds."""
    generate = await bit_and(session, a[:-1], b[:-1])
    return a ^ b ^ _shifted_up(await _carries(session, generate, (a ^ b)[:-1]))


async def add_and_find_leading_one(
    session: Session, a: SharedBits, b: SharedBits, first: int
) -> tuple[SharedBits, SharedBits]:
    """Return a + b, and its bits from `first` up with all but the highest set one cleared.

    One of those must be set, and `first` must be above 0. It takes one round more than `add`. Above
    a zero of the sum, the carry is the OR of the addends' bits. So whether the zeros go on to the
    top is a product, which is worked out beside the carries.
    """
    generate, propagate = await bit_and(session, a[:-1], b[:-1]), a ^ b
    stays_zero = ~(propagate[1:] ^ propagate[:-1] ^ generate)[::-1]
    # As carries: one starts at the top, and goes down for as long as the sum can stay zero.
    start = generate.zeros_like().replace(0, ~generate[0].zeros_like())
    both = await _carries(
        session,
        SharedBits.stack([generate, start], axis=1),
        SharedBits.stack([propagate[:-1], _shifted_up(stays_zero[:-1])], axis=1),
    )
    total = propagate ^ _shifted_up(both[:, 0])
    reached = await bit_and(session, ~total[first:], both[: len(a) - first, 1][::-1])
    return total, reached ^ SharedBits.concatenate([reached[1:], start[:1]])


async def carry_out(session: Session, a: SharedBits, b: SharedBits) -> SharedBits:
    """Return whether a + b overflows, in 1 + log2(width) rounds."""
    generate, propagate = await bit_and(session, a, b), a ^ b
    while len(generate) > 1:
        width = len(generate)
        even = width - width % 2
        lower, upper = slice(0, even, 2), slice(1, even, 2)
        # No carry enters the lowest block, so whether it would pass one on is never needed.
        left = SharedBits.concatenate([propagate[upper], propagate[upper][1:]])
        right = SharedBits.concatenate([generate[lower], propagate[lower][1:]])
        passed = await bit_and(session, left, right)
        pairs = even // 2
        generate = SharedBits.concatenate([generate[upper] ^ passed[:pairs], generate[even:]])
        propagate = SharedBits.concatenate([propagate[:1], passed[pairs:], propagate[even:]])
    return generate[0]


async def leading_one(session: Session, x: SharedBits) -> SharedBits:
    """Return x with every bit cleared but its highest set bit, in log2(width) rounds."""
    clear = ~x[::-1]
    for upper, lower in _prefix_steps(len(clear)):
        clear = clear.replace(upper, await bit_and(session, clear[upper], clear[lower]))
    seen = ~clear
    return (seen ^ _shifted_up(seen[:-1]))[::-1]


async def all_set(session: Session, bits: SharedBits) -> SharedBits:
    """Return the AND over the first axis."""
    while len(bits) > 1:
        half = len(bits) // 2
        pairs = await bit_and(session, bits[:half], bits[half : 2 * half])
        bits = SharedBits.concatenate([pairs, bits[2 * half :]])
    return bits[0]


@lru_cache(maxsize=64)
def rivals(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Return the first and the second of every pair in a group, and each member's results.

    Those are rivals by members, as places among the first's wins followed by the second's.
    """
    first, second = np.triu_indices(size, 1)
    by_member = np.argsort(np.concatenate([first, second]), kind="stable").reshape(size, -1).T
    return first, second, by_member


async def _group_maximum(session: Session, groups: SharedBits) -> SharedBits:
    """Return the largest number along axis 1, comparing all pairs at once.

    The later one wins a tie.
    """
    first, second, by_member = rivals(groups.shape[1])
    greater = await carry_out(session, groups[:, first], ~groups[:, second])
    wins = await all_set(session, SharedBits.concatenate([greater, ~greater])[by_member])
    return await bit_select(session, wins[None], groups, axis=1)


def _group_size(session: Session, count: int, packed_bytes: int) -> int:
    """Return the group size that needs the fewest stages while each stage stays cheap."""
    cheap = max(_CHEAP_BYTES, _CHEAP_BITS_A_COLUMN * packed_bytes)
    gate_bytes = packed_bytes * session.bits.degree * session.threshold
    for stages in range(1, count.bit_length()):
        size = math.ceil(math.pow(count, 1 / stages) - 1e-9)
        if count * (size - 1) // 2 * gate_bytes <= cheap:
            return size
    return 2


async def maximum(session: Session, numbers: SharedBits) -> SharedBits:
    """Return the largest of the unsigned numbers along axis 1, by a tournament.

    Each stage takes one comparison, log2(group size) rounds to find the winner, and one to select
    it.
    """
    while (count := numbers.shape[1]) > 1:
        size = _group_size(session, count, numbers.planes[0, 0, 0].size)
        groups = -(-count // size)
        # Entering a number twice fills the last group and changes no maximum.
        entrants = (np.arange(size * groups) % count).reshape(size, groups)
        numbers = await _group_maximum(session, numbers[:, entrants])
    return numbers[:, 0]
