"""A Table 1 and the tally of a life table, as one noisy sum."""

from dataclasses import dataclass

import numpy as np

from spn.dp.statistics import CrossTabulation, Statistic
from spn.encoding import Codes, Floats
from spn.survival.life_table import LifeTablePlan

CURVES_PART = 0.75
"""Of a row's squared length, and so of the privacy cost. The table has the rest."""


@dataclass(frozen=True, repr=False)
class TableAndTally(Statistic):
    """A row is its codes, followed by what `LifeTablePlan.coded` makes of it."""

    table: CrossTabulation
    plan: LifeTablePlan

    @property
    def size(self) -> int:
        return self.table.size + self.plan.tally_size

    @property
    def table_scale(self) -> float:
        """How many patients a value of 1 stands for."""
        return float(self.table.length / np.sqrt(1 - CURVES_PART))

    @property
    def tally_scale(self) -> float:
        return float(self.plan.tally_length / np.sqrt(CURVES_PART))

    def rows(self, codes: Codes, numbers: dict[int, Floats]) -> Codes:
        return np.hstack([codes, self.plan.coded(codes, numbers)])

    def _sum(self, codes: Codes) -> Floats:
        cells, follow_up = np.hsplit(codes, [len(self.sizes)])
        counts, tally = self.table.counts(cells), self.plan.tally(follow_up)
        return np.concatenate([counts / self.table_scale, tally / self.tally_scale])
