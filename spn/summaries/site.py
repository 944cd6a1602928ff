"""What one site adds up from its own rows. Every answer has a size that the plan fixes."""

from collections.abc import Mapping, Sequence

import numpy as np

from spn.encoding import MISSING, Codes, Floats
from spn.summaries.moments import WINDOWS, Encoding
from spn.summaries.plan import SummaryPlan

LIMB_BITS, TOTAL_LIMBS, SQUARE_LIMBS = 24, 2, 4
"""A sum is given in pieces, as the holders square each to check it against the site's rows."""
_PIECE_BITS = 16


def _limbs(number: int, count: int) -> list[int]:
    """Lowest first. The last takes the sign, and all that is left."""
    lower = [(number >> (LIMB_BITS * place)) % 2**LIMB_BITS for place in range(count - 1)]
    return [*lower, number >> (LIMB_BITS * (count - 1))]


def _sums(encoding: Encoding, numbers: Floats) -> tuple[int, int]:
    """Of the encoded numbers and of their squares, in pieces whose sums fit 64 bits."""
    encoded = encoding.encode(numbers)
    low, middle = encoded % 2**_PIECE_BITS, (encoded >> _PIECE_BITS) % 2**_PIECE_BITS
    pieces = {0: low, _PIECE_BITS: middle, 2 * _PIECE_BITS: encoded >> (2 * _PIECE_BITS)}
    total = sum(int(piece.sum()) << shift for shift, piece in pieces.items())
    squares = sum(int(a @ b) << (i + j) for i, a in pieces.items() for j, b in pieces.items())
    return total, squares


class SiteNumbers:
    """Each cell's numbers in ascending order. The arguments are those of `SelectedRows`."""

    def __init__(
        self,
        plan: SummaryPlan,
        codes: Codes,
        numbers: Mapping[int, Floats],
        remaining: Sequence[int],
    ) -> None:
        self.plan, self.remaining = plan, list(remaining[: plan.flow_steps])
        self.rows = max([len(codes), *self.remaining])
        self.numbers: list[Floats] = []
        self.censored: list[int] = []
        for cell in plan.cells:
            own, has_bin = numbers[cell.column], codes[:, cell.column] != MISSING
            if plan.by is not None and cell.group is not None:
                in_group = codes[:, plan.by] == cell.group
                own, has_bin = own[in_group], has_bin[in_group]
            self.numbers.append(np.sort(own[np.isfinite(own)]))
            self.censored.append(int((has_bin & ~np.isfinite(own)).sum()))

    def counts(self) -> list[int]:
        """The flow, then each cell's patients with a number, and then its censored ones."""
        return [*self.remaining, *map(len, self.numbers), *self.censored]

    def below(self, points: Floats) -> list[int]:
        """How many of each cell's numbers lie below each of that cell's points."""
        pairs = zip(self.numbers, points.reshape(len(self.numbers), -1), strict=True)
        return [count for own, at in pairs for count in np.searchsorted(own, at).tolist()]

    def out_of_reach(self, centres: Floats) -> list[int]:
        """For each cell and window: 1 if some number here lies outside it."""
        flags = []
        for cell, own, centre in zip(self.plan.cells, self.numbers, centres.tolist(), strict=True):
            ends = own[[0, -1]] if len(own) else own
            for window in range(WINDOWS):
                encoding = Encoding(cell.scale, centre, window, self.plan.exact)
                flags.append(0 if encoding.reaches(ends) else 1)
        return flags

    def moments(self, centres_and_windows: Floats) -> list[int]:
        """Each cell's sum and sum of squares, in limbs. A cell with no window gives zeros."""
        limbs, chosen = [], centres_and_windows.reshape(-1, 2).tolist()
        for cell, own, (centre, window) in zip(self.plan.cells, self.numbers, chosen, strict=True):
            total = squares = 0
            if window < WINDOWS:
                encoding = Encoding(cell.scale, centre, int(window), self.plan.exact)
                total, squares = _sums(encoding, own)
            limbs += _limbs(total, TOTAL_LIMBS) + _limbs(squares, SQUARE_LIMBS)
        return limbs
