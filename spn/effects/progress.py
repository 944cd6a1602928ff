"""What every party knows of a regression so far. It follows from the opened values alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from spn.effects import grids
from spn.effects.design import Design, Integers, Part
from spn.effects.periods import Periods, first_log_hazards
from spn.encoding import Floats

Opened = Mapping[str, Integers]
"""The values that one part opens, by name."""
Flags = NDArray[np.bool_]

_LONGEST_FULL_STEP = 2
_SMALLEST_RISK_UNIT = 2.0**-7


class Counts(NamedTuple):
    """Of all sites' rows. Unless the design is exact they are rounded, and 0 means withheld."""

    used: int = 0
    events: int = 0
    missing_outcome: int = 0
    missing_value: int = 0
    rare_value: int = 0


class Scale(NamedTuple):
    """A number x enters the model as (x - centre) / unit."""

    centre: float
    unit: float


class Coefficient(NamedTuple):
    term: int
    level: int
    within: int | None = None
    """For the varying term of an interaction, the level of the other term."""


@dataclass(frozen=True, eq=False)
class Progress:
    """Arrays by coefficient have the intercept first, then `coefficients`, then baseline hazards.

    A coefficient that cannot be estimated keeps its place and stays zero. A fit that has stopped
    still runs its parts. So no message's size depends on the rows.
    """

    design: Design
    parts_done: int
    rare: Flags
    """By cell: whether its rows are left out."""
    scales: dict[int, Scale]
    values: Floats
    """By coefficient, in scaled units."""
    step_grids: Floats
    dependent: Flags
    """By coefficient: the earlier ones nearly determine it, so it is not in the model."""
    determined: Flags
    """By coefficient: the others nearly determine it, so it gets no estimate."""
    flat: frozenset[int] = frozenset()
    """The numeric columns in which too few rows differ from the rest."""
    counts: Counts = Counts()  # noqa: RUF009 (a tuple)
    stopped: bool = False
    """There are too few rows or events for any fit."""
    periods: Periods = Periods()  # noqa: RUF009 (frozen)
    """Of a hazard regression, from the part on collinearity on."""

    @classmethod
    def start(cls, design: Design) -> Self:
        size = design.coefficients
        return cls(
            design,
            parts_done=0,
            rare=np.zeros(design.cells, bool),
            scales={place: Scale(centre, 1) for place, centre in design.first_centres.items()},
            values=np.zeros(size),
            step_grids=np.full(size, grids.COARSE_STEP),
            dependent=np.zeros(size, bool),
            determined=np.zeros(size, bool),
        )

    @property
    def part(self) -> Part:
        """The next one."""
        return self.design.parts[self.parts_done]

    def reference(self, term: int) -> int:
        """The level that was asked for or, if that is rare, the first that is not."""
        rare, asked = self.rare[self.design.cells_of(term)], self.design.terms[term].reference
        return int(np.argmin(rare)) if rare[asked] and not rare.all() else asked

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        design, found = self.design, list[Coefficient]()
        for number, term in enumerate(design.terms):
            levels = list(range(term.levels))
            if not term.linear:
                levels.remove(self.reference(number))
            groups: list[int | None] = [None]
            if design.interaction and design.interaction[0] == number:
                groups = list(range(design.terms[design.interaction[1]].levels))
            found += [Coefficient(number, level, within) for within in groups for level in levels]
        return found

    def is_rare(self, coefficient: Coefficient) -> bool:
        design, (term, level, within) = self.design, coefficient
        cells = [design.cells_of(term)[level]]
        if design.interaction and within is not None:
            cells += [design.paired_cells[level, within]]
            cells += [design.cells_of(design.interaction[1])[within]]
        return bool(self.rare[cells].any())

    def is_slope(self, coefficient: Coefficient) -> bool:
        return self.design.terms[coefficient.term].linear and coefficient.level == 0

    def is_flat(self, coefficient: Coefficient) -> bool:
        position = self.design.terms[coefficient.term].position
        return self.is_slope(coefficient) and position in self.flat

    @cached_property
    def fitted(self) -> Flags:
        """By coefficient: whether it is in the model."""
        usable = [not (self.is_rare(each) or self.is_flat(each)) for each in self.coefficients]
        possible = self._by_coefficient(usable)
        possible[0] = not self.design.by_site
        possible[self.design.baseline_places[: len(self.periods)]] = True
        return possible & ~self.dependent & (not self.stopped)

    def _by_coefficient(self, flags: list[bool]) -> Flags:
        """From one for each of `coefficients`. The intercept and baseline hazards get False."""
        return np.array([False, *flags, *(False for _ in self.design.baseline_places[1:])])

    @cached_property
    def reported(self) -> Flags:
        """By coefficient: whether its estimate is published, if the fit converges."""
        is_effect = self._by_coefficient([True for _ in self.coefficients])
        return self.fitted & ~self.determined & is_effect

    @property
    def row_exponent(self) -> int:
        """Sums are divided by 4 to this power, which is at least about the number of rows."""
        return math.ceil(math.log2(max(self.counts.used, 1)) / 2)

    @property
    def _event_rate(self) -> float:
        return min(max((self.counts.events + 0.5) / (self.counts.used + 1), 1e-9), 1 - 1e-9)

    @property
    def outcome_scale(self) -> Scale:
        if self.design.event is None:
            return self.scales[self.design.outcome]
        if self.design.link != "identity":
            return Scale(0, 1)
        rate = self._event_rate
        unit = 2.0 ** round(math.log2(rate * (1 - rate)) / 2)
        return Scale(rate, max(unit, _SMALLEST_RISK_UNIT))

    def fine_grids(self, error_exponents: Integers) -> Floats:
        """For a fine step, from the whole part of each standard error's binary logarithm."""
        usual: Floats = np.minimum(grids.COARSE_STEP, 2.0**error_exponents)
        if self.design.exact:
            return usual * grids.EXACT_FINE_STEP
        return np.where(self._sensitive, usual * grids.SENSITIVE_FINE_STEP, usual)

    @property
    def _sensitive(self) -> Flags:
        """By coefficient: whether rounding it changes the standard errors much."""
        if self.design.link == "logit":
            return self._by_coefficient([self.is_slope(each) for each in self.coefficients])
        return np.full(len(self.values), self.design.link == "log")

    @property
    def tolerances(self) -> Floats:
        """The fit has converged if no coefficient's last, unopened step is longer than this."""
        if self.design.exact:
            return self.step_grids * 8
        return self.step_grids * np.where(self._sensitive, 4, 1.5)

    def after(self, opened: Opened) -> "Progress":
        """What is known once the next part has opened these values."""
        if self.part in ("screen", "last screen"):
            changed = self._screened(opened)
        elif self.part == "collinearity":
            changed = self._without_collinear_columns(opened)
        else:
            changed = self._stepped(opened)
        return replace(changed, parts_done=self.parts_done + 1)

    def _screened(self, opened: Opened) -> "Progress":
        design, enough = self.design, opened["enough"].astype(bool)
        scales = dict(self.scales)
        for number, position in enumerate(design.first_centres):
            if enough[design.numeric_cells[number]]:
                unit = 2.0 ** int(opened["spread_exponents"][number])
                shift = int(opened["means"][number]) * unit / grids.MEAN_STEPS
                scales[position] = Scale(scales[position].centre + shift, unit)
        changed = replace(self, scales=scales, stopped=self.stopped or not enough[0])
        if not changed.stopped:
            changed = replace(changed, rare=self.rare | ~enough)
            changed = replace(changed, rare=changed.rare | changed.cells_without_reference)
        if self.part == "screen":
            return changed
        still_changing = bool((changed.rare != self.rare).any())
        counts = Counts(*map(int, opened["counts"]))
        return replace(changed, counts=counts, stopped=changed.stopped or still_changing)

    @property
    def cells_without_reference(self) -> Flags:
        """An interaction's subgroups in which the varying term's reference is rare."""
        design, found = self.design, np.zeros(len(self.rare), bool)
        if design.interaction and not design.terms[design.interaction[0]].linear:
            varying, within = design.interaction
            found[design.cells_of(within)] = self.rare[design.paired_cells[self.reference(varying)]]
        return found

    def _without_collinear_columns(self, opened: Opened) -> "Progress":
        design, rate = self.design, self._event_rate
        pairs = zip(design.first_centres, opened["varies"], strict=True)
        flat = frozenset(position for position, varies in pairs if not varies)
        values, periods = np.zeros(len(self.values)), Periods()
        if design.follow_up:
            periods = Periods.ending_at(design, opened["period_ends"])
            if len(places := design.baseline_places[: len(periods)]):
                values[places] = first_log_hazards(opened["rate_levels"][: len(places)])
        elif design.link != "identity" and not design.by_site:
            intercept = math.log(rate / (1 - rate) if design.link == "logit" else rate)
            values[0] = round(intercept / grids.COARSE_STEP) * grids.COARSE_STEP
        return replace(
            self,
            values=values,
            dependent=opened["dependent"].astype(bool) & self.fitted,
            determined=opened["determined"].astype(bool) & self.fitted,
            flat=flat,
            periods=periods,
            stopped=self.stopped or design.outcome in flat,
        )

    def _stepped(self, opened: Opened) -> "Progress":
        """A long step is shortened, as Newton's method overshoots where events are rare."""
        step_grids = self.step_grids
        if self.part == "fine step":
            step_grids = self.fine_grids(opened["error_exponents"])
        values = np.where(self.fitted, opened["coefficients"] * step_grids, 0)
        longest = float(np.abs(values - self.values).max())
        if self.design.link != "identity" and longest > _LONGEST_FULL_STEP:
            allowed = max(_LONGEST_FULL_STEP, math.floor(math.log1p(longest)))
            shortened = self.values + (values - self.values) * allowed / longest
            values = np.rint(shortened / step_grids) * step_grids
        return replace(self, values=values, step_grids=step_grids)
