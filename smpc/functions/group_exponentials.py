"""e^x for groups of terms, each group scaled to its largest, to about three digits.

It is the start of a softmax, by the steps of `float_sum_exp`: a few top bits of the leaders' angles
give each term's level, and a group's cutoff lies some levels under its highest. Terms are 2 to the
power of their height above the cutoff. One that lies under the cutoff, and so under 2^-11 of the
largest, becomes less than 2^-15 of that.

Range: lowest <= x <= 1, in groups of up to 4,096. Opens: masked values only.
Rounds: about 50 for groups of up to 300 at t = 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field, gf127
from smpc.functions.exp_shifted import mantissa_product
from smpc.functions.exp_truncated import exp_within
from smpc.functions.heights import heights
from smpc.functions.rough_log import rough_log
from smpc.limits import FIELD_BITS, FRACTION_BITS
from smpc.protocols import digit_circuits
from smpc.protocols.bit_terms import Terms
from smpc.protocols.boolean_circuits import add
from smpc.protocols.dealing import Dealing, share_from_leaders
from smpc.protocols.digit_circuits import Digits
from smpc.protocols.multiplication import mul, product, reduce_degree, terms_to_leaders
from smpc.protocols.share_conversion import Angles, addends_of, leader_terms
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared, SharedBits

_KEPT_BITS, _LARGEST_SUM_BITS = 11.9, 7
_MANTISSA_BITS, _APART_BITS = 12, 22
_FIRST_HEAT, _LATER_HEAT = 5, 8


@dataclass(frozen=True)
class Levels:
    """The public widths. Exponents are counted in bits: x stands for 2^y, with y = x / ln 2."""

    widths: Sequence[int]
    """The groups' sizes."""
    lowest: int
    threshold: int

    @property
    def step(self) -> float:
        """A level's height. The leaders' roundings together are under 4 bits."""
        return FIELD_BITS / float(1 << (4 + self.threshold.bit_length()))

    @property
    def blur(self) -> float:
        return (self.threshold + 1) / 2 * self.step

    @property
    def gap(self) -> int:
        """The cutoff is this many levels below the highest."""
        return math.ceil(_KEPT_BITS / self.step) + self.threshold

    @property
    def offset(self) -> int:
        """What is added to y, so that no cutoff is negative."""
        return math.ceil(-self.lowest / math.log(2) + self.gap * self.step + self.blur + 1)

    @property
    def laps(self) -> int:
        """The angles' circle is 127 * 2^laps bits round."""
        return (math.ceil((self.offset + self.blur + self.step + 3) / FIELD_BITS) - 1).bit_length()

    @property
    def period(self) -> Fraction:
        """The circle, in units of a fixed-point x."""
        return Fraction((FIELD_BITS << self.laps) * math.log(2)) * (1 << FRACTION_BITS)

    @property
    def cutoff_weights(self) -> list[int]:
        """What each bit of a cutoff is worth, rounded up to whole bits."""
        count = round(math.log2(FIELD_BITS / self.step)) + self.laps
        return [math.ceil(self.step * 2**place) for place in range(count)]

    @property
    def _excess(self) -> float:
        return sum(self.cutoff_weights) - self.step * ((1 << len(self.cutoff_weights)) - 1)

    @property
    def lift(self) -> int:
        """What is added to every kept term's whole exponent, so that none is negative."""
        return math.ceil(self.blur + self._excess + (self.threshold + 1) / 2 + 0.01)

    @property
    def _sum_bits(self) -> int:
        return math.ceil(math.log2(max(self.widths)) + self.gap * self.step + self.blur + 0.2)

    @property
    def scale_bits(self) -> int:
        """Terms are divided by 2 to this power, which brings their sums into `sum_range`."""
        return self._sum_bits - _LARGEST_SUM_BITS

    @property
    def sum_range(self) -> tuple[int, int]:
        """Powers of two between which a group's sum lies."""
        least = math.floor(self.gap * self.step - self.blur - self._excess - 0.2)
        return least - self.scale_bits, _LARGEST_SUM_BITS

    @property
    def fraction_bits(self) -> int:
        """Of the terms."""
        return self.lift + 2 * _MANTISSA_BITS + self.scale_bits


@dataclass(frozen=True, repr=False)
class GroupExponentials:
    terms: Shared
    """Members by columns, with `Levels.fraction_bits`. None is negative."""
    log_sums: Shared
    """Groups by columns, in fixed point."""
    _cutoff: Terms
    _levels: Levels

    async def inverse_sums(self, session: Session) -> Shared:
        """Return 1 over each group's sum, in fixed point."""
        low, high = (math.log(2) * power for power in self._levels.sum_range)
        return await exp_within(session, -self.log_sums, -high, -low)

    async def log_scales(self, session: Session) -> Shared:
        """Return, for each group and column, the log of what its terms were divided by."""
        levels, ln2 = self._levels, math.log(2)
        bits = np.unpackbits(self._cutoff, axis=-1, count=self.log_sums.shape[-1]).astype(np.int64)
        factors = await share_from_leaders(session, field.from_integers(1 - 2 * bits))
        halves = [
            round(weight * ln2 * 2 ** (FRACTION_BITS - 1)) for weight in levels.cutoff_weights
        ]
        cutoff = field.combine(halves, list((-await product(session, factors) + 1).elements))
        return Shared(cutoff) + Shared.fixed((levels.scale_bits - levels.offset) * ln2)


def _taken(numbers: Digits, places: NDArray[np.intp]) -> Digits:
    return [SharedBits(digit.planes.take(places, axis=2)) for digit in numbers]


async def _group_maxima(session: Session, numbers: Digits, widths: Sequence[int]) -> Digits:
    """A tournament within each group along axis 1. All groups' heats run side by side."""
    most = _FIRST_HEAT
    while max(widths) > 1:
        size = min(most, max(widths))
        groups = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        widths = [-(-width // size) for width in widths]
        heats = [
            h for group, n in zip(groups, widths, strict=True) for h in np.array_split(group, n)
        ]
        # Entering a number twice fills a heat and changes no maximum.
        entrants = np.stack([np.resize(heat, max(map(len, heats))) for heat in heats], axis=1)
        winners = await digit_circuits.maximum(session, _taken(numbers, entrants))
        numbers, most = [digit[:, 0] for digit in winners], _LATER_HEAT
    return numbers


async def _cutoffs(session: Session, angles: Angles, levels: Levels) -> tuple[Terms, Terms]:
    """The leaders' terms of the cutoffs' bits, and of whether each level is under its cutoff."""
    bits = await add(session, *await addends_of(session, angles, len(levels.cutoff_weights)))
    numbers = await digit_circuits.to_digits(session, bits)
    highest = await _group_maxima(session, numbers, levels.widths)
    cutoffs = await digit_circuits.minus(session, highest, levels.gap)
    own_cutoffs = _taken(cutoffs, np.repeat(np.arange(len(levels.widths)), levels.widths))
    is_under = await digit_circuits.greater_terms(session, own_cutoffs, numbers)
    cutoff_bits = SharedBits.concatenate([digit_circuits.bits_of(digit) for digit in cutoffs])
    return leader_terms(session, cutoff_bits), await terms_to_leaders(
        session, session.bits, is_under
    )


async def _powers(session: Session, whole: gf127.Residues, rest: NDArray[np.float32]) -> Shared:
    """Return 2 to the power of the sum of the leaders' whole + rest, with two mantissas' bits."""
    leaders = session.leaders
    apart = leaders[1:] if len(leaders) > 2 else leaders[:0]
    own = mantissa = None
    if session.me in leaders:
        bits = _APART_BITS if session.me in apart else _MANTISSA_BITS
        rounded = np.rint(np.exp2(rest + np.float32(bits))).astype(np.int64)
        if session.me in apart:
            mantissa, rounded = field.from_integers(rounded), np.ones_like(rounded)
        own = field.shifted_left(rounded, whole)
    powers = Dealing(session, leaders, own, [whole.shape] * len(leaders))
    mantissas = Dealing(session, apart, mantissa, [whole.shape] * len(apart))
    del own, mantissa
    factors, others = [list(map(Shared, await each.shares())) for each in (powers, mantissas)]
    if not apart:
        return await reduce_degree(session, factors[0] * factors[1])
    last = others.pop() * await mantissa_product(session, others, _APART_BITS)
    shortened = await truncate(session, last, 2 * _APART_BITS - _MANTISSA_BITS)
    return await mul(session, await product(session, factors), shortened)


async def group_exponentials(session: Session, angles: Angles, levels: Levels) -> GroupExponentials:
    """Exponentiate a matrix, from this party's angles of it on `levels.period`.

    The groups are consecutive along the first axis.
    """
    whole, rest = np.zeros(angles.shape, np.uint8), np.zeros(0, np.float32)
    if session.me == 0:
        angles = angles + np.uint64((levels.offset << 64) // (FIELD_BITS << levels.laps))
    if session.me in session.leaders:
        in_lap = (angles >> np.uint64(32 - levels.laps)).astype(np.uint32)
        exponent = in_lap.astype(np.float32) * np.float32(FIELD_BITS / 2**32)
        rounded, lift = np.rint(exponent), np.uint8(0 if session.me else levels.lift)
        whole, rest = gf127.reduced(rounded.astype(np.uint8) + lift), exponent - rounded
    cutoff, is_under = await _cutoffs(session, angles, levels)
    whole = await heights(session, whole, cutoff, is_under, levels.cutoff_weights, levels.widths)
    terms = await _powers(session, whole, rest)
    sums = [terms[start:end].sum() for start, end in pairwise(accumulate(levels.widths, initial=0))]
    log_sums = await rough_log(session, Shared.stack(sums), *levels.sum_range, levels.fraction_bits)
    return GroupExponentials(terms, log_sums, cutoff, levels)
