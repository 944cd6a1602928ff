"""The limits that a draft proposes for a column of numbers."""

import math
from collections.abc import Sequence

import numpy as np

_TAIL, _FEWEST_IN_TAIL = 0.05, 5
_FEWEST_NUMBERS = 20
_ROOM = 2
"""The factor by which a limit lies beyond the bulk of the numbers, before it is rounded."""


def _round_numbers(near: float) -> list[float]:
    """1, 2 and 5 times the powers of ten around a positive number."""
    power = math.floor(math.log10(near))
    return [float(f"{digit}e{p}") for p in (power - 1, power, power + 1) for digit in (1, 2, 5)]


def _round_up(number: float) -> float:
    return min(each for each in _round_numbers(number) if each >= number)


def _round_down(number: float) -> float:
    return max(each for each in _round_numbers(number) if each <= number)


def proposed_limits(numbers: Sequence[float]) -> tuple[dict[str, float], str | None]:
    """Return the column's constraints, and a note for whoever drafts.

    A limit is 0, or 1, 2 or 5 times a power of ten. It follows from the bulk of the numbers,
    without at least five at each end, so the most extreme patients do not move it. If one of those
    lies beyond it, that limit is left out, as the table must fit its own draft.
    """
    if len(numbers) < _FEWEST_NUMBERS:
        return {}, None
    ordered, tail = np.sort(numbers), max(_FEWEST_IN_TAIL, int(_TAIL * len(numbers)))
    low, high = float(ordered[tail]), float(ordered[-1 - tail])
    if not (size := max(abs(low), abs(high))):
        return {}, None
    maximum = _round_up(_ROOM * (size + high - low))
    if low < 0:
        minimum = -maximum
    elif low > high / 4:  # a measurement that stays well above zero, such as a blood pressure
        minimum = _round_down(low / _ROOM)
    else:
        minimum = 0
    limits = {}
    if ordered[0] >= minimum:
        limits["minimum"] = minimum
    if ordered[-1] <= maximum:
        limits["maximum"] = maximum
    if len(limits) == 2:
        note = "its limits are a guess; set them to what is possible at any site"
    else:
        note = "some numbers lie far from the rest; check them, and then set both limits"
    return {key: int(n) if n == int(n) else n for key, n in limits.items()}, note
