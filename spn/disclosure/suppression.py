"""Suppression and coarsening of a site's own fit, for models without differential privacy.

A component that stands for a whole site would show that site's counts as exact fractions, and a
value that one patient has would show that patient.

These measures make such disclosures harder. They give no formal guarantee.
"""

from collections.abc import Sequence

import numpy as np

from spn.encoding import MISSING, Codes, Floats, column_starts, column_totals, count_values

FEWEST_WITH_A_VALUE = 3
FEW_COMPONENTS = 4
"""With no more than this, a site's components are easily told from the others'."""
_PROBABILITY_GRID, _ROWS_GRID = 1 / 32, 1 / 12
"""In nats."""


def without_rare_values(codes: Codes, sizes: Sequence[int], fewest: int) -> Codes:
    """Return `codes` with every value that fewer than `fewest` rows have marked as missing."""
    counts = count_values(codes, sizes)
    rare, starts = (counts > 0) & (counts < fewest), column_starts(sizes)
    columns = np.flatnonzero(np.add.reduceat(rare, starts))
    codes = codes.copy() if len(columns) else codes
    for column in columns:
        codes[rare[starts[column] + np.maximum(codes[:, column], 0)], column] = MISSING
    return codes


def blurred_probabilities(probabilities: Floats, sizes: Sequence[int]) -> Floats:
    """Coarsen probabilities by up to about 2%, and normalise each column along the last axis."""
    coarse = np.exp(np.rint(np.log(probabilities) / _PROBABILITY_GRID) * _PROBABILITY_GRID)
    return np.asarray(coarse / column_totals(coarse, sizes))


def blurred_rows(rows: int) -> int:
    """Coarsen a row count by up to about 4%, and then round it to a positive multiple of 5."""
    return max(5, 5 * round(np.exp(round(np.log(rows) / _ROWS_GRID) * _ROWS_GRID) / 5))
