"""The bin edges that a draft proposes."""

import math
from collections.abc import Sequence

import numpy as np


def round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, about a sixth of the span."""
    power = 10.0 ** math.floor(math.log10(span / 6))
    return max(m * power for m in (1, 2, 5) if m * power <= span / 6 * 1.000001)


def tidy(edges: set[float]) -> list[float]:
    rounded = {float(f"{edge:.12g}") for edge in edges}
    return [int(edge) if edge.is_integer() else edge for edge in sorted(rounded)]


def rounded_edges(numbers: Sequence[float]) -> set[float]:
    """Quartiles on a round step, so that none is a patient's value."""
    low, *quartiles, high = np.quantile(numbers, [0.1, 0.25, 0.5, 0.75, 0.9]).tolist()
    lowest = min(numbers)
    step = round_step((high - low) or max(numbers) - lowest or abs(high) or 1)
    edges = {round(quartile / step) * step for quartile in quartiles}
    return {edge for edge in edges if edge > lowest} or {max(edges) + step}
