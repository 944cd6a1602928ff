"""What one site adds up over its own rows for each part. The sums leave it only as shares.

Each part's sums are one vector of integers, whose layout depends on the design alone.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from spn.effects import grids, likelihoods
from spn.effects.design import SMALL_SITE_ROWS, Design, Integers
from spn.effects.likelihoods import Derivatives
from spn.effects.progress import Counts, Flags, Progress
from spn.encoding import MISSING, Codes, Floats

SPREAD_BITS = 10
"""Fraction bits of the sums from which a numeric column's spread and mean are found."""
SUM_BITS = 40
"""Fraction bits of a gradient or a matrix, once it is divided by about the number of rows."""
LONGEST = 2**52
"""No site's vector is longer."""
_LARGEST_SPREAD_SUM = 2**30
_AWAY_FROM_THE_CENTRE = 1 / 4
_ROWS_AT_ONCE = 2**15


class Layout(NamedTuple):
    """Where each sum lies in a part's vector."""

    size: int
    places: dict[str, Integers]


def layout(progress: Progress) -> Layout:
    design, part = progress.design, progress.part
    numeric, size = len(design.first_centres), design.coefficients
    by_exponent = (len(grids.SPREAD_EXPONENTS), numeric)
    shapes: dict[str, tuple[int, ...]]
    if part in ("screen", "last screen"):
        shapes = {
            "events": (design.cells,),
            "non_events": (design.cells,),
            "counts": (len(Counts()),),
            "known": (numeric,),
            "deviations": by_exponent,
            "squared_deviations": by_exponent,
        }
    elif part == "collinearity":
        shapes = {"away": (numeric,), "information": (size, size)}
    else:
        shapes = {"clipped": (1,), "gradient": (size,), "information": (size, size)}
        if design.uses_sandwich(part):
            shapes["score_products"] = (size, size)
    places, used = {}, 0
    for name, shape in shapes.items():
        if name in ("information", "score_products"):  # symmetric, so a triangle is enough
            upper = np.zeros(shape, np.int64)
            upper[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
            own = np.maximum(upper, upper.T)
        else:
            own = np.arange(int(np.prod(shape))).reshape(shape)
        places[name] = used + own
        used += int(own.max(initial=-1)) + 1
    return Layout(used, places)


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

    @classmethod
    def of(cls, design: Design, codes: Codes, numbers: Mapping[int, Floats]) -> Self:
        """`codes` has all the schema's columns, and `numbers` those of `design.first_centres`."""
        if design.event is None:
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
        )

    def __len__(self) -> int:
        return len(self.outcomes)

    def only(self, chosen: Flags | slice) -> "Rows":
        numbers = {place: column[chosen] for place, column in self.numbers.items()}
        left_out = self.missing_outcome, self.missing_value
        return Rows(self.levels[chosen], numbers, self.outcomes[chosen], *left_out)

    def cells(self, design: Design) -> Iterator[Integers]:
        """Each row's cell, for each way in which the rows are screened."""
        yield np.zeros(len(self), np.int64)
        for term in range(len(design.terms)):
            yield design.cells_of(term)[self.levels[:, term]]
        if design.interaction:
            varying, within = design.interaction
            yield design.paired_cells[self.levels[:, varying], self.levels[:, within]]


def _tells_nothing(design: Design, outcomes: Floats) -> bool:
    """Whether the site's own intercept would fit its rows perfectly, whatever the effects."""
    if not design.by_site:
        return False
    if design.link == "identity":
        return len(outcomes) < 2
    if design.link == "log":
        return len(outcomes) < 2 or not outcomes.any()
    return not outcomes.any() or bool(outcomes.all())


def _scaled(progress: Progress, rows: Rows, position: int) -> Floats:
    """A missing cell lies at the centre."""
    (centre, unit), numbers = progress.scales[position], rows.numbers[position]
    return np.clip(np.where(np.isfinite(numbers), (numbers - centre) / unit, 0), -1e9, 1e9)


def _screening_sums(progress: Progress, rows: Rows, counts: Counts) -> dict[str, Floats]:
    design = progress.design
    events: Floats = np.ones(len(rows))
    non_events = events
    if design.event is not None:
        events, non_events = rows.outcomes, 1 - rows.outcomes
    by_cell = np.zeros((2, design.cells))
    for cells in rows.cells(design):
        by_cell += [np.bincount(cells, each, design.cells) for each in (events, non_events)]
    known, firsts, seconds = np.zeros((3, len(rows.numbers)))
    for number, (position, column) in enumerate(rows.numbers.items()):
        deviations = column[np.isfinite(column)] - progress.scales[position].centre
        deviations = np.clip(deviations, -1e100, 1e100)
        known[number], firsts[number] = len(deviations), deviations.sum()
        seconds[number] = deviations @ deviations
    spreads, most = 2.0 ** grids.SPREAD_EXPONENTS[:, None], _LARGEST_SPREAD_SUM
    return {
        "events": by_cell[0],
        "non_events": by_cell[1],
        "counts": np.array(counts, np.float64),
        "known": known * 2**SPREAD_BITS,
        "deviations": np.clip(firsts / spreads, -most, most) * 2**SPREAD_BITS,
        "squared_deviations": np.minimum(seconds / spreads**2, most) * 2**SPREAD_BITS,
    }


def _design_matrix(progress: Progress, rows: Rows) -> Floats:
    """Its first column is all ones. That of any other coefficient that is not fitted is zero."""
    design = progress.design
    x = np.zeros((len(rows), design.coefficients), order="F")
    x[:, 0] = 1
    for place, coefficient in enumerate(progress.coefficients, 1):
        if not progress.fitted[place]:
            continue
        if progress.is_slope(coefficient):
            x[:, place] = _scaled(progress, rows, design.terms[coefficient.term].position)
        else:
            x[:, place] = rows.levels[:, coefficient.term] == coefficient.level
        if design.interaction and coefficient.within is not None:
            x[:, place] *= rows.levels[:, design.interaction[1]] == coefficient.within
    return x


def _derivatives(progress: Progress, rows: Rows) -> Derivatives:
    """For the part on collinearity, every row has the same weight."""
    design, size = progress.design, progress.design.coefficients
    if progress.stopped or not len(rows):
        return Derivatives(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)))
    link = "identity" if progress.part == "collinearity" else design.link
    batches = [slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(rows), _ROWS_AT_ONCE)]
    centre, unit = progress.outcome_scale
    outcomes = np.clip((rows.outcomes - centre) / unit, -1e9, 1e9)
    predictors = np.concatenate(
        [_design_matrix(progress, rows.only(batch)) @ progress.values for batch in batches]
    )
    if design.by_site:
        predictors += likelihoods.own_intercept(link, predictors, outcomes)
        if link == "logit" and len(rows) <= SMALL_SITE_ROWS:
            return likelihoods.conditional(_design_matrix(progress, rows), predictors, outcomes)
    whole = likelihoods.summed(
        link,
        ((_design_matrix(progress, rows.only(b)), predictors[b], outcomes[b]) for b in batches),
    )
    return likelihoods.profiled(whole, len(rows)) if design.by_site else whole


def _fitting_sums(progress: Progress, rows: Rows, wanted: Layout) -> dict[str, Floats]:
    """Sums that would be too long to share are shrunk, and count as clipped."""
    derivatives, factor = _derivatives(progress, rows), 2**SUM_BITS / 4**progress.row_exponent
    sums = {
        name: getattr(derivatives, name) * factor
        for name in ("gradient", "information", "score_products")
        if name in wanted.places
    }
    excess = np.linalg.norm([np.linalg.norm(each) for each in sums.values()]) / (0.99 * LONGEST)
    if excess > 1:
        sums = {name: each / excess for name, each in sums.items()}
    if progress.part == "collinearity":
        distances = (np.abs(_scaled(progress, rows, position)) for position in rows.numbers)
        away = [np.sum(each >= _AWAY_FROM_THE_CENTRE) for each in distances]
        return sums | {"away": np.array(away, np.float64)}
    return sums | {"clipped": np.array([derivatives.clipped or excess > 1], np.float64)}


def site_sums(progress: Progress, rows: Rows) -> Integers:
    """One site's vector for the next part."""
    design, wanted = progress.design, layout(progress)
    is_rare = np.any([progress.rare[cells] for cells in rows.cells(design)], axis=0)
    used = rows.only(~is_rare)
    telling = used.only(slice(0)) if _tells_nothing(design, used.outcomes) else used
    if progress.part in ("screen", "last screen"):
        events = 0 if design.event is None else round(used.outcomes.sum())
        left_out = rows.missing_outcome, rows.missing_value, len(rows) - len(used)
        sums = _screening_sums(progress, telling, Counts(len(used), events, *left_out))
    else:
        sums = _fitting_sums(progress, telling, wanted)
    vector = np.zeros(wanted.size, np.int64)
    for name, places in wanted.places.items():
        vector[places] = np.rint(sums[name])
    return vector
