"""A regression in the clear. It hides nothing, and opens what `spn.secure.effects` does."""

from collections.abc import Mapping, Sequence

import numpy as np

from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.effects import estimates, grids, proportionality
from spn.effects.design import Design, Integers
from spn.effects.joint_tests import joint_tests
from spn.effects.periods import LEVEL_THRESHOLDS, Periods
from spn.effects.progress import Flags, Opened, Progress
from spn.effects.rows import Rows
from spn.effects.sums import SUM_BITS, layout, site_sums
from spn.encoding import Floats

Totals = Mapping[str, Integers]
_RIDGE = 2.0**-32
_LARGEST_INVERSE = 2**16


def _whole(x: Floats) -> Integers:
    return np.rint(np.clip(x, -(2**45), 2**45)).astype(np.int64)


def _screen(progress: Progress, totals: Totals) -> Opened:
    design = progress.design
    enough = np.minimum(totals["events"], totals["non_events"]) > design.too_few
    shown, known = enough[design.numeric_cells], totals["known"]
    places = (totals["squared_deviations"][:-1] > known).sum(axis=0) * shown
    deviations = totals["deviations"][places, np.arange(len(known))]
    means = np.floor(grids.MEAN_STEPS * deviations / np.maximum(known, 1) + 0.5)
    opened = {
        "enough": enough.astype(np.int64),
        "spread_exponents": grids.SPREAD_EXPONENTS[places],
        "means": _whole(means) * shown,
    }
    if progress.part == "last screen":
        counts = totals["counts"]
        rounded = _whole(counts / ROUNDED_TO) * ROUNDED_TO * (counts > WITHHELD_UP_TO)
        opened["counts"] = counts if design.exact else rounded
    return opened


def _information(progress: Progress, totals: Totals) -> tuple[Floats, Floats]:
    """The matrix for each row, and the powers of four that bring its diagonal to just under 1."""
    matrix = totals["information"] / 2**SUM_BITS + np.diag(~progress.fitted + _RIDGE)
    return matrix, 4.0 ** np.ceil(np.log2(np.diag(matrix)) / 2)


def _periods(design: Design, totals: Totals) -> Opened:
    ends, so_far = np.zeros(design.intervals, np.int64), 0
    for interval, events in enumerate(totals["interval_events"]):
        so_far += events
        if so_far > design.too_few:
            ends[interval], so_far = 1, 0
    if design.by_site:
        return {"period_ends": ends}
    members = Periods.ending_at(design, ends).members
    events, times = (
        np.searchsorted(LEVEL_THRESHOLDS, members @ totals[name], side="right")
        for name in ("interval_events", "interval_times")
    )
    return {"period_ends": ends, "rate_levels": events - times}


def _collinearity(progress: Progress, totals: Totals) -> Opened:
    design, (matrix, sizes) = progress.design, _information(progress, totals)
    factor = np.linalg.inv(np.linalg.cholesky(matrix + np.diag(sizes) * 2.0**-22)).T
    by_rows = 4**progress.row_exponent / design.fewest_telling_rows
    limits = np.minimum(grids.LARGEST_INFLATION / sizes, by_rows)
    return {
        **(_periods(design, totals) if design.follow_up else {}),
        "varies": (totals["away"] > design.too_few).astype(np.int64),
        "dependent": (np.diag(factor) ** 2 > limits).astype(np.int64),
        "determined": ((factor**2).sum(axis=1) > limits).astype(np.int64),
    }


def _newton(progress: Progress, totals: Totals) -> Opened:
    matrix, sizes = _information(progress, totals)
    inverse = covariance = np.linalg.inv(matrix)
    step = inverse @ totals["gradient"] / 2**SUM_BITS
    values = progress.values + step
    if progress.part == "coarse step":
        return {"coefficients": _whole(values / progress.step_grids)}
    if "score_products" in totals:
        middle = totals["score_products"] / 2**SUM_BITS + np.diag(~progress.fitted + _RIDGE)
        covariance = inverse @ middle @ inverse
    unsettled = (
        (np.abs(step) > progress.tolerances)
        | (np.diag(inverse) * sizes > _LARGEST_INVERSE)
        | (np.diag(covariance) * sizes < grids.LEAST_RELATIVE_VARIANCE)
        | (totals["clipped"] > 0)
    )
    covariance = covariance / 4**progress.row_exponent
    if progress.part == "report":
        opened = _report(progress, values, covariance, unsettled.astype(np.int64))
        if not progress.design.follow_up:
            return opened
        statistics = _trend_statistics(
            progress, totals, estimates.published(progress, opened["unsettled"])
        )
        return {**opened, "trends": _test_levels(progress.design, statistics)}
    exponents = _whole(np.floor(np.log2(np.diag(covariance)) / 2))
    multiples = _whole(values / progress.fine_grids(exponents))
    return {"error_exponents": exponents, "coefficients": multiples}


def _trend_statistics(progress: Progress, totals: Totals, shown: Flags) -> Floats:
    matrix, sizes = _information(progress, totals)
    crossed, own = (totals[name] / 2**SUM_BITS for name in ("trend_information", "trend_squares"))
    solved = np.linalg.solve(matrix, crossed)
    variance = own - crossed @ solved + np.diag(sizes * proportionality.RIDGE)
    scores = (totals["trend_gradient"] - solved.T @ totals["gradient"]) / 2**SUM_BITS
    statistics = [
        scores[tested] @ np.linalg.solve(variance[np.ix_(tested, tested)], scores[tested])
        for tested in (test.tested for test in proportionality.trend_tests(progress, shown))
    ]
    return np.ldexp(np.array(statistics, np.float64), 2 * progress.row_exponent)


def _test_levels(design: Design, statistics: Floats) -> Integers:
    if design.exact:
        return _whole(statistics / grids.EXACT_TEST_STEP)
    return _whole(np.minimum(np.sqrt(statistics), grids.LARGEST_TEST) / grids.TEST_STEP)


def _report(progress: Progress, values: Floats, covariance: Floats, unsettled: Integers) -> Opened:
    design, shown = progress.design, estimates.published(progress, unsettled)
    levels = _whole(np.log2(np.diag(covariance)) / 2 * grids.ERROR_LEVELS_PER_DOUBLING) * shown
    errors, tests = estimates.rounded_errors(levels), joint_tests(progress, shown)
    statistics = np.zeros(len(tests))
    for number, test in enumerate(tests):
        if test.has_own_statistic:
            contrasts = test.contrasts[test.contrasts.any(axis=1)]
            tested = contrasts @ values
            statistics[number] = tested @ np.linalg.solve(
                contrasts @ covariance @ contrasts.T, tested
            )
    opened = {
        "unsettled": unsettled,
        "error_levels": levels,
        "estimates": _whole(values / estimates.estimate_grids(design, errors)) * shown,
        "tests": _test_levels(design, statistics),
    }
    if design.exact:
        variances = np.diag(covariance) / estimates.nearest_powers_of_two(errors) ** 2
        opened["variances"] = _whole(variances / grids.EXACT_VARIANCE_STEP) * shown
    return opened


def run_part(progress: Progress, sites: Sequence[Rows]) -> Opened:
    """What the next part opens."""
    total = np.sum([site_sums(progress, rows) for rows in sites], axis=0)
    totals = {name: total[places] for name, places in layout(progress).places.items()}
    if progress.part in ("screen", "last screen"):
        return _screen(progress, totals)
    if progress.part == "collinearity":
        return _collinearity(progress, totals)
    return _newton(progress, totals)


def regress(design: Design, sites: Sequence[Rows]) -> tuple[estimates.Fit, list[Opened]]:
    """The result, and all that each part opened on the way."""
    progress, history = Progress.start(design), []
    while progress.part != "report":
        history.append(run_part(progress, sites))
        progress = progress.after(history[-1])
    history.append(run_part(progress, sites))
    return estimates.fit_of(progress, history[-1]), history
