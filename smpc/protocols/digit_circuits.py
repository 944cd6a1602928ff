"""Comparisons and maxima of numbers whose digits are one-hot vectors of shared bits.

A sum of products costs one degree reduction, however long it is. So two one-hot digits are compared
by one gate, and two numbers of d digits by 2d - 1 gates in d rounds. Making the digits costs about
as much as one comparison of bits, and serves for all the comparisons that a number takes part in.

Range: unsigned numbers of any width. Rounds: as each function states.
Opens: only the uniformly masked values that `multiplication` opens.
"""

import numpy as np
from numpy.typing import NDArray

from smpc.protocols.bit_terms import Terms, product_terms, share_terms
from smpc.protocols.boolean_circuits import all_set, rivals
from smpc.session import Session
from smpc.shares import SharedBits

Digits = list[SharedBits]
"""From the lowest digit to the highest. The first axis of each runs over the digit's values."""

_MOST_DIGIT_BITS = 4
_USUAL_GROUP, _ONE_GROUP_UP_TO = 5, 9
_CHEAP_BYTES = 10_000


def _joined(low: SharedBits, high: SharedBits, products: SharedBits) -> SharedBits:
    """Return the one-hot vector of two digits, from the products of all values but 0."""
    table = SharedBits.concatenate([(high[1:] ^ products.parity(1))[:, None], products], axis=1)
    return SharedBits.concatenate([(low ^ table.parity())[None], table]).reshape(-1, *low.shape[1:])


async def to_digits(session: Session, bits: SharedBits) -> Digits:
    """Return the numbers as the fewest digits of up to four bits. Two rounds."""
    places = np.array_split(np.arange(len(bits)), -(-len(bits) // _MOST_DIGIT_BITS))
    digits = [[SharedBits.stack([~bits[i], bits[i]]) for i in digit] for digit in places]
    while pairs := [
        pair for parts in digits for pair in zip(parts[::2], parts[1::2], strict=False)
    ]:
        terms = [product_terms(session, a[None, None, 1:], b[None, 1:, None]) for a, b in pairs]
        products = await share_terms(session, terms)
        joined = (_joined(*pair, each) for pair, each in zip(pairs, products, strict=True))
        digits = [
            [next(joined) for _ in parts[1::2]] + parts[len(parts) // 2 * 2 :] for parts in digits
        ]
    return [parts[0] for parts in digits]


def bits_of(one_hot: SharedBits) -> SharedBits:
    """Return the place of the set bit, in binary."""
    values = np.arange(len(one_hot))
    places = range((len(one_hot) - 1).bit_length())
    return SharedBits.stack([one_hot[values >> i & 1 == 1].parity() for i in places])


def _is_below(digit: SharedBits) -> SharedBits:
    """Return, for each value, whether the digit is less."""
    planes = np.zeros_like(digit.planes)
    for value in range(1, len(digit)):
        np.bitwise_xor(planes[:, value - 1], digit.planes[:, value - 1], out=planes[:, value])
    return SharedBits(planes)


async def greater_terms(
    session: Session, a: Digits, b: Digits, pairs: tuple[NDArray[np.intp], ...] | None = None
) -> Terms:
    """Return the quorum's terms of whether a > b, in one round less than there are digits.

    Shapes broadcast, unless `pairs` has the places in a and in b of the numbers to compare.
    """
    digits = list(zip(a, b, strict=True))
    terms, *higher = (product_terms(session, x, _is_below(y), pairs) for x, y in digits)
    equal_terms = [product_terms(session, x, y, pairs) for x, y in digits[1:]]
    equal: list[SharedBits] = []
    for place, greater in enumerate(higher):
        so_far, *others = await share_terms(session, [terms, *([] if place else equal_terms)])
        equal += others
        terms = greater ^ product_terms(session, equal[place][None], so_far[None])
    return terms


async def minus(session: Session, numbers: Digits, amount: int) -> Digits:
    """Return the numbers less a public amount that none is below. One round less than digits."""
    result: Digits = []
    borrow = None
    for digit in numbers:
        amount, own = divmod(amount, len(digit))
        owing = digit.zeros_like()
        if borrow is not None:
            terms = product_terms(session, digit[None], borrow[None, None])
            (owing,) = await share_terms(session, [terms])
        sources = (np.arange(len(digit)) + own) % len(digit)
        result.append((digit ^ owing)[sources] ^ owing[np.roll(sources, -1)])
        borrow = digit[:own].parity() ^ owing[own]
    return result


async def _group_maximum(session: Session, groups: Digits) -> Digits:
    """Return the largest number along axis 1, comparing all pairs at once."""
    first, second, by_member = rivals(groups[0].shape[1])
    terms = await greater_terms(session, groups, groups, (first, second))
    (greater,) = await share_terms(session, [terms])
    wins = await all_set(session, SharedBits.concatenate([greater, ~greater])[by_member])
    chosen = [product_terms(session, digit.swap_axes(), wins[:, None]) for digit in groups]
    return await share_terms(session, chosen)


def _groups(session: Session, count: int, entered: int, packed_bytes: int) -> int:
    """Return how many groups `count` numbers compete in, of the `entered` that there were.

    Larger groups take fewer rounds and more gates, and a gate costs more as t grows.
    """
    if count <= _ONE_GROUP_UP_TO:
        return 1
    cheap = _CHEAP_BYTES // (packed_bytes * session.bits.degree * session.threshold)
    comparisons = max(cheap, 2 * entered if session.threshold <= 2 else entered // 2)
    return -(-count // max(_USUAL_GROUP, 2 * comparisons // count + 1))


async def maximum(session: Session, numbers: Digits) -> Digits:
    """Return the largest of the numbers along axis 1, which is kept with length 1.

    Each stage takes one comparison, log2(group size) rounds to find the winner, and one to select.
    """
    entered = numbers[0].shape[1]
    while (count := numbers[0].shape[1]) > 1:
        groups = _groups(session, count, entered, numbers[0].planes[0, 0, 0].size)
        # Entering a number twice fills the last group and changes no maximum.
        entrants = (np.arange(-(-count // groups) * groups) % count).reshape(-1, groups)
        chosen = [SharedBits(digit.planes.take(entrants, axis=2)) for digit in numbers]
        numbers = await _group_maximum(session, chosen)
    return numbers
