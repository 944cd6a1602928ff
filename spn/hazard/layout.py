"""How a survival model is laid out, and how a curve is got from it.

The time column's bin edges cut follow-up into J intervals, within which the hazard is constant.
The model is one flat mixture over all of the schema's columns. Its components come in 2J + 1
*blocks* of equal size, in this order:

| Block | Describes the predictors of | Its time value | Its outcome value | Its weights add up to |
|---|---|---|---|---|
| 0 | Patients at entry | The last | Not the event | 1/2 |
| 1 + j | Those at risk in interval j | j | Not the event | The same for every j |
| 1 + J + j | Those with the event in interval j | j | The event | Whatever gives the hazard |

Let d[b] be the sum of block b's weighted components for a row, whose cells in the time, outcome and
entry columns are left unknown. Other unknown cells are marginalised as usual. Then

- 2 d[0] is the row's density, and
- d[1 + J + j] / d[1 + j] is its cumulative hazard over the whole of interval j.

Survival to a time is exp(-sum of those hazards), each times the part of its interval that lies
before that time. For a row with every predictor known, the hazards are exactly the regression's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from spn.encoding import Codes, Floats, one_hot, value_columns
from spn.limits import MAX_HAZARD_COEFFICIENTS
from spn.model.circuit import Indices, Parameters
from spn.unused_columns import blanked

LOG_ENTRY_WEIGHT = -math.log(2)
"""The log of the total weight of block 0."""
_TERMS_AT_ONCE = 2**20


@dataclass(frozen=True)
class SurvivalLayout:
    """What is public about a survival model. Columns are given by their positions."""

    sizes: tuple[int, ...]
    time_column: int
    outcome_column: int
    entry_column: int | None
    event: int
    """The code of the outcome's value that is the event. The outcome has one other value."""
    edges: tuple[float, ...]
    """Of the intervals, from 0."""

    def __post_init__(self) -> None:
        if not self.predictor_sizes:
            raise ValueError("a survival model needs a column to predict from, beside the times")
        if self.coefficients > MAX_HAZARD_COEFFICIENTS:
            raise ValueError(
                f"{self.intervals} intervals and {sum(self.predictor_sizes):,} values take "
                f"{self.coefficients:,} coefficients, and the limit is "
                f"{MAX_HAZARD_COEFFICIENTS:,}; use fewer columns, or merge some values"
            )

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def blocks(self) -> int:
        return 2 * self.intervals + 1

    @property
    def follow_up_columns(self) -> list[int]:
        """The columns that say what became of a patient. No row that is asked has them."""
        columns = self.time_column, self.outcome_column, self.entry_column
        return [column for column in columns if column is not None]

    @cached_property
    def predictor_sizes(self) -> tuple[int, ...]:
        others = self.follow_up_columns
        return tuple(size for column, size in enumerate(self.sizes) if column not in others)

    @cached_property
    def predictor_values(self) -> Indices:
        """The positions of the predictors' values, among all columns' values."""
        return np.flatnonzero(~np.isin(value_columns(self.sizes), self.follow_up_columns))

    @property
    def coefficients(self) -> int:
        """Those of the regression: one for each interval, then one for each predictor's value."""
        return self.intervals + sum(self.predictor_sizes)

    def at_entry(self, codes: Codes) -> Codes:
        """Return the rows without their cells in the follow-up columns."""
        return blanked(codes, self.follow_up_columns)

    def design(self, codes: Codes) -> Floats:
        """Return the indicators of the predictors' values, as rows by values."""
        return one_hot(codes, self.sizes, np.float64)[:, self.predictor_values]

    def parts_before(self, times: ArrayLike) -> Floats:
        """Return intervals by times: how much of each interval lies before each time, 0 to 1."""
        edges = np.array(self.edges)[:, None]
        parts = (np.asarray(times, float) - edges[:-1]) / np.diff(edges, axis=0)
        return np.asarray(parts.clip(0, 1))

    def log_hazards(self, block_log_densities: Floats) -> Floats:
        """Return the log of each interval's cumulative hazard, as rows by intervals."""
        at_risk, events = np.split(block_log_densities[:, 1:], 2, axis=1)
        return np.asarray(events - at_risk)

    def survival(self, block_log_densities: Floats, times: ArrayLike) -> Floats:
        """Return the probability of no event by each time, as rows by times."""
        hazards = np.exp(self.log_hazards(block_log_densities))
        return np.asarray(np.exp(-hazards @ self.parts_before(times)))


def entry_mixture(layout: SurvivalLayout, model: Parameters) -> Parameters:
    """Return block 0 as a mixture of its own, for densities, samples and imputation."""
    count = len(model.log_weights) // layout.blocks
    return Parameters(model.log_leaves[:count], model.log_weights[:count] - LOG_ENTRY_WEIGHT)


def block_log_densities(layout: SurvivalLayout, model: Parameters, codes: Codes) -> Floats:
    """Return log d, as rows by blocks. Cells in the follow-up columns are ignored."""
    leaves, parts = model.log_leaves[:, layout.predictor_values].T, [np.zeros((0, layout.blocks))]
    step = max(1, _TERMS_AT_ONCE // len(model.log_weights))
    for start in range(0, len(codes), step):
        terms = layout.design(codes[start : start + step]) @ leaves + model.log_weights
        parts.append(np.logaddexp.reduce(terms.reshape(len(terms), layout.blocks, -1), axis=2))
    return np.concatenate(parts)
