"""The public facts of a validation, from which the size of every message follows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spn.disclosure.rounding import ROUNDED_TO
from spn.encoding import Codes, column_starts, value_columns
from spn.model.circuit import Indices

BATCH_ROWS = 320
"""A multiple of ROUNDED_TO, so that the number of batches follows from the rounded row count."""
MAX_ROWS = 1_000_000
"""Of all sites together. The widths on shares allow for 2^20."""
MAX_SUBGROUPS = 64

BIN_BITS = 12
BINS = 2**BIN_BITS
BINS_PER_LOGIT = 128
BIN_LOGITS = (np.arange(BINS) - BINS // 2) / BINS_PER_LOGIT
"""Each row's log-odds are rounded to the nearest of these, which run from -16 to 16."""
BIN_RISKS = 1 / (1 + np.exp(-BIN_LOGITS))

THRESHOLDS = (0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.075, *(n / 20 for n in range(2, 19)))
"""The risks at which the decision curve is taken."""
THRESHOLD_BINS = np.searchsorted(BIN_RISKS, THRESHOLDS)
RISK_GROUPS = 10
ROWS_PER_RISK_GROUP = 50
"""With fewer rows than this for each, there are fewer groups."""


def batches_for(rows: int) -> int:
    """For the rows of all sites together."""
    return (rows + ROUNDED_TO // 2) // BATCH_ROWS + 1


@dataclass(frozen=True, repr=False)
class SiteRows:
    """The rows that one site has scored. Each has a known outcome."""

    codes: Codes
    subgroups: NDArray[np.integer]
    """Each row's subgroup. All are 0 if there are no subgroups."""
    without_outcome: int
    """How many other rows were left out."""


@dataclass(frozen=True)
class Design:
    sizes: tuple[int, ...]
    """Of the model's columns."""
    target: int
    """The column whose value is predicted."""
    event: int
    """The code of the value whose risk is meant."""
    target_is_outcome: bool = False
    """Whether the model was trained for this target, and so has its components ordered by class."""
    subgroups: int = 0
    by_site: bool = False
    """Whether the subgroups are sites. Nothing that counts a site's rows is then opened."""
    exact: bool = False

    @property
    def classes(self) -> int:
        return self.sizes[self.target]

    @cached_property
    def predictor_values(self) -> Indices:
        return np.flatnonzero(value_columns(self.sizes) != self.target)

    @cached_property
    def target_values(self) -> Indices:
        return np.asarray(column_starts(self.sizes)[self.target] + np.arange(self.classes))

    @property
    def cells(self) -> int:
        """A row lies in one cell: that of its subgroup, without or with the event."""
        return 2 * max(1, self.subgroups)

    @property
    def label_bits(self) -> int:
        """What a site shares of a row beside its predictors."""
        return self.cells

    @property
    def populations(self) -> int:
        """All rows, and then each subgroup."""
        return 1 + self.subgroups

    @property
    def counted_populations(self) -> int:
        """The first so many populations also get counts, risk groups and a decision curve."""
        return 1 if self.by_site else self.populations
