"""What a regression is asked to fit. All of it is public, and none of it depends on the rows."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from spn.disclosure.rounding import WITHHELD_UP_TO
from spn.survival.follow_up import FollowUpSpec

Measure = Literal["odds-ratio", "risk-ratio", "risk-difference", "mean-difference", "hazard-ratio"]
Link = Literal["logit", "log", "identity"]
Part = Literal["screen", "last screen", "collinearity", "coarse step", "fine step", "report"]
Integers = NDArray[np.int64]

MOST_COEFFICIENTS = 100
SMALL_SITE_ROWS = 20
"""An intercept for so few rows would bias an odds ratio, and shrink a robust variance."""
_FAR_TIMES = 4
"""A time is far if it is over this multiple of the last bin edge."""
_LINKS: dict[Measure, Link] = {
    "odds-ratio": "logit",
    "risk-ratio": "log",
    "risk-difference": "identity",
    "mean-difference": "identity",
    "hazard-ratio": "log",
}
SCREENING: tuple[Part, ...] = ("screen", "screen", "last screen", "collinearity")
"""Leaving out one value's rows can make another value rare, so the values are screened again."""


def newton_steps(measure: Measure) -> tuple[Part, ...]:
    """Those whose rounded result is opened. A linear model needs only enough to refine its grid."""
    if _LINKS[measure] == "identity":
        return "coarse step", "fine step", "fine step"
    coarse: list[Part] = ["coarse step" for _ in range(5)]
    # A number with a long tail slows a hazard regression in its last steps.
    fine: list[Part] = ["fine step" for _ in range(5 if measure == "hazard-ratio" else 3)]
    return (*coarse, *fine)


@dataclass(frozen=True)
class Term:
    """One column of the model. Its levels are its values, or for a linear column just "known"."""

    position: int
    """In the schema."""
    values: int
    """The levels, apart from that for missing cells."""
    linear: bool = False
    missing_level: bool = False
    """Whether missing cells are one more level, the last. If not, their rows are left out."""
    reference: int = 0

    @property
    def levels(self) -> int:
        return self.values + self.missing_level

    @property
    def coefficients(self) -> int:
        return self.levels if self.linear else self.levels - 1


@dataclass(frozen=True)
class Design:
    measure: Measure
    outcome: int
    """Its position in the schema."""
    event: int | None
    """The code of the outcome's value whose risk is meant. None for a mean difference."""
    terms: tuple[Term, ...]
    first_centres: dict[int, float]
    """A guess at the middle of each column that is used as a number, by its position."""
    interaction: tuple[int, int] | None = None
    """The term whose effect may vary, and the term within whose levels it is estimated."""
    by_site: bool = False
    """Whether each site has an intercept, or a baseline hazard, of its own."""
    exact: bool = False
    follow_up: FollowUpSpec | None = None
    """For hazard ratios. With `by_site` the model is Cox's, and else piecewise exponential."""

    @property
    def link(self) -> Link:
        return _LINKS[self.measure]

    @property
    def sandwich(self) -> bool:
        """Whether standard errors are the robust ones of Huber and White."""
        return self.measure not in ("odds-ratio", "hazard-ratio")

    @property
    def edges(self) -> tuple[float, ...]:
        """Of a hazard regression's intervals. They go on past the time column's last edge.

        A piecewise exponential model keeps far times apart. Or one patient with a code such as
        99999 would have most of the time at risk after that edge.
        """
        if not self.follow_up:
            return ()
        far = () if self.by_site else (self.follow_up.edges[-1] * _FAR_TIMES,)
        return (*self.follow_up.edges, *far, math.inf)

    @property
    def intervals(self) -> int:
        return max(len(self.edges) - 1, 0)

    def uses_sandwich(self, part: Part) -> bool:
        """A Poisson model's fine steps take their grids from the model's own standard errors, as
        those shrink where a step would change some row's risk a lot."""
        if part == "report":
            return self.sandwich
        return part == "fine step" and self.link == "identity"

    @property
    def too_few(self) -> int:
        """A level needs more events than this, and more non-events. For a mean, more rows.

        A hazard needs no non-events, as every patient has some time without the event.
        """
        if not self.exact:
            return WITHHELD_UP_TO
        return 1 if self.event is None else 0

    @property
    def fewest_telling_rows(self) -> float:
        """A column counts as determined if its squared residuals on the others add up to less."""
        return 0.25 if self.exact else 2.5

    @property
    def parts(self) -> tuple[Part, ...]:
        return (*SCREENING, *newton_steps(self.measure), "report")

    @property
    def coefficients(self) -> int:
        """With the intercept first, and last a baseline hazard for each later interval."""
        counts = [term.coefficients for term in self.terms]
        if self.interaction:
            varying, within = self.interaction
            counts[varying] *= self.terms[within].levels
        return 1 + sum(counts) + len(self.baseline_places[1:])

    @property
    def baseline_places(self) -> Integers:
        """Of the coefficients that are periods' log-hazards: the intercept, and the last few."""
        count = 0 if self.by_site else self.intervals
        return np.asarray(np.r_[0, np.arange(1 - count, 0)][:count], np.int64)

    @cached_property
    def _first_cells(self) -> list[int]:
        return list(accumulate((term.levels for term in self.terms), initial=1))

    @property
    def cells(self) -> int:
        """The groups of rows that are screened: all rows, each level, and each pair of levels."""
        return self._first_cells[-1] + self.paired_cells.size

    def cells_of(self, term: int) -> Integers:
        return np.arange(self._first_cells[term], self._first_cells[term + 1])

    @property
    def paired_cells(self) -> Integers:
        """The interaction's cells: levels of the varying term by levels of the other."""
        if not self.interaction:
            return np.zeros((0, 0), np.int64)
        rows, columns = (self.terms[term].levels for term in self.interaction)
        return self._first_cells[-1] + np.arange(rows * columns).reshape(rows, columns)

    @property
    def numeric_cells(self) -> Integers:
        """For each of `first_centres`, the cell of the rows that have a number in that column."""
        cells = {term.position: self._first_cells[i] for i, term in enumerate(self.terms)}
        return np.array([cells.get(position, 0) for position in self.first_centres], np.int64)
