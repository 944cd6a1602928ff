"""A site's rows for a regression, and their design matrix."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from spn.effects.design import Design, Integers
from spn.effects.progress import Flags, Progress
from spn.encoding import MISSING, Codes, Floats
from spn.survival.follow_up import EVENT, FollowUp

_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True, repr=False)
class Rows:
    """A site's rows that have an outcome and a level of every term."""

    levels: Codes
    """Rows by terms."""
    numbers: dict[int, Floats]
    """By position in the schema. NaN where a cell is missing."""
    outcomes: Floats
    missing_outcome: int
    missing_value: int
    times: Floats
    """Rows by their entry and their exit. Without a time to the event, it has no columns."""

    @classmethod
    def of(cls, design: Design, codes: Codes, numbers: Mapping[int, Floats]) -> Self:
        """`codes` has all the schema's columns, and `numbers` those that are used as numbers."""
        times = np.zeros((len(codes), 0))
        if design.follow_up:
            follow_up, is_known = design.follow_up.read(codes, numbers)
            outcomes, times = np.full(len(codes), np.nan), np.zeros((len(codes), 2))
            outcomes[is_known] = follow_up.cause == EVENT
            times[is_known] = np.c_[follow_up.entry, follow_up.exit]
        elif design.event is None:
            outcomes = np.asarray(numbers[design.outcome], np.float64)
        else:
            recorded = codes[:, design.outcome]
            outcomes = np.where(recorded == MISSING, np.nan, recorded == design.event)
        levels = codes[:, [term.position for term in design.terms]]
        for number, term in enumerate(design.terms):
            if term.linear:
                levels[:, number] = np.where(np.isfinite(numbers[term.position]), 0, MISSING)
            if term.missing_level:
                levels[levels[:, number] == MISSING, number] = term.values
        has_outcome = np.isfinite(outcomes)
        usable = has_outcome & (levels != MISSING).all(axis=1)
        return cls(
            levels[usable],
            {
                place: np.asarray(numbers[place], np.float64)[usable]
                for place in design.first_centres
            },
            outcomes[usable],
            missing_outcome=int((~has_outcome).sum()),
            missing_value=int((has_outcome & ~usable).sum()),
            times=times[usable],
        )

    def __len__(self) -> int:
        return len(self.outcomes)

    def only(self, chosen: Flags | slice) -> "Rows":
        numbers = {place: column[chosen] for place, column in self.numbers.items()}
        left_out = self.missing_outcome, self.missing_value
        return Rows(
            self.levels[chosen], numbers, self.outcomes[chosen], *left_out, self.times[chosen]
        )

    @property
    def follow_up(self) -> FollowUp:
        """A competing event ends it as censoring does, so hazards are cause-specific."""
        return FollowUp(self.times[:, 0], self.times[:, 1], self.outcomes.astype(np.int64))

    def batches(self) -> list[slice]:
        return [slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(self), _ROWS_AT_ONCE)]

    def cells(self, design: Design) -> Iterator[Integers]:
        """Each row's cell, for each way in which the rows are screened."""
        yield np.zeros(len(self), np.int64)
        for term in range(len(design.terms)):
            yield design.cells_of(term)[self.levels[:, term]]
        if design.interaction:
            varying, within = design.interaction
            yield design.paired_cells[self.levels[:, varying], self.levels[:, within]]


def scaled(progress: Progress, rows: Rows, position: int) -> Floats:
    """A missing cell lies at the centre."""
    (centre, unit), numbers = progress.scales[position], rows.numbers[position]
    return np.clip(np.where(np.isfinite(numbers), (numbers - centre) / unit, 0), -1e9, 1e9)


def design_matrix(progress: Progress, rows: Rows) -> Floats:
    """Its first column is all ones. That of any other coefficient that is not fitted is zero."""
    design = progress.design
    x = np.zeros((len(rows), design.coefficients), order="F")
    x[:, 0] = 1
    for place, coefficient in enumerate(progress.coefficients, 1):
        if not progress.fitted[place]:
            continue
        if progress.is_slope(coefficient):
            x[:, place] = scaled(progress, rows, design.terms[coefficient.term].position)
        else:
            x[:, place] = rows.levels[:, coefficient.term] == coefficient.level
        if design.interaction and coefficient.within is not None:
            x[:, place] *= rows.levels[:, design.interaction[1]] == coefficient.within
    return x


def matrices(progress: Progress, rows: Rows) -> Iterator[tuple[slice, Floats]]:
    return ((batch, design_matrix(progress, rows.only(batch))) for batch in rows.batches())
