"""What to measure next, and the model that follows. Two holders run this, on noisy sums alone."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from spn.dp import mixture
from spn.dp.hazard_regression import NoisyHazardRegression, NoisyLifeTable
from spn.dp.hazard_statistics import HazardGradient, LifeTable, predictor_codes, with_follow_up
from spn.dp.max_entropy_mrf import synthetic_rows
from spn.dp.mechanism import Mechanism, Noisy, rho_for
from spn.dp.moments import Marginals, Moments, correlation_noise
from spn.dp.regression import NoisyRegression
from spn.dp.schedule import Measurement, measurements
from spn.dp.scoring import Scores
from spn.dp.statistics import Counts, Gradient, Pairs, Statistic
from spn.encoding import Codes
from spn.hazard.layout import entry_mixture
from spn.hazard.regression import Patients
from spn.learning.holdout import kept_by_coins
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.validation import Validation
from spn.model.circuit import Parameters
from spn.model.sampling import draw
from spn.survival.follow_up import FollowUp

MOST_PAIRED_FEATURES = 512
_USELESS_NOISE, _HEAVY_NOISE = 0.4, 0.1
"""Noise in a correlation above which pairs are not measured, and above which the model warns."""
_SYNTHETIC_ROWS = 20_000
_REMEDY = "More rows, fewer columns or a larger epsilon would help."


_TOO_WIDE = "The table is too wide to measure its pairs of columns, so they are independent."
_TOO_FEW = f"There are too few rows for this epsilon, so the columns are independent. {_REMEDY}"
_WEAK = f"There are too few rows for this epsilon to keep any but strong relations. {_REMEDY}"
_FEW_EVENTS = (
    "There are too few events for this epsilon, or none, so noise dominates the risks. "
    "More patients, fewer intervals or a larger epsilon would help."
)


def _given_the_outcome(note: str) -> str:
    return note.replace("independent", "independent, given the outcome")


NOTES = frozenset(
    ["", _WEAK, _TOO_WIDE, _TOO_FEW, _given_the_outcome(_TOO_WIDE), _given_the_outcome(_TOO_FEW)]
) | {_FEW_EVENTS}


@dataclass(frozen=True, repr=False)
class Result:
    parameters: Parameters
    note: str
    """One of NOTES: where the model falls short of what was asked, or empty."""
    holdout_log_density: float | None = None
    validation: Validation | None = None


Measured = tuple[Statistic, Noisy]
"""What was measured, and the sum that was opened."""
Fit = Generator[Statistic, Measured, Result]


def mechanisms(options: Options, holders: int, threshold: int) -> list[Mechanism]:
    assert options.epsilon is not None
    rho = rho_for(options.epsilon, options.privacy_delta)
    return [Mechanism(rho * each.part, holders, threshold) for each in measurements(options)]


def is_too_wide_for_pairs(sizes: Sequence[int]) -> bool:
    return sum(sizes) - len(sizes) > MOST_PAIRED_FEATURES


def _density(
    plan: Plan, second: Mechanism, rng: np.random.Generator, checkpoint: Callable[[], None]
) -> Generator[Statistic, Measured, tuple[Marginals, Parameters, float, str]]:
    """Propose the first two statistics, and fit the mixture to their sums.

    Returns the marginals, the mixture, the noise in a correlation, and one of NOTES.
    """
    counts, components = Counts(np.array(plan.sizes)), plan.base_circuit.components
    _, first = yield counts
    marginals = Marginals.read(counts, [first])
    proposal: Statistic = counts
    note, noise = "", np.inf
    if is_too_wide_for_pairs(plan.sizes):
        note = _TOO_WIDE
    elif sum(size > 1 for size in plan.sizes) > 1:
        pairs = marginals.pairs()
        note, noise = _TOO_FEW, correlation_noise(marginals, pairs, second.deviation(pairs.size))
        if noise <= _USELESS_NOISE:
            proposal = pairs
    statistic, measured = yield proposal
    if not isinstance(statistic, Pairs):
        marginals = Marginals.read(counts, [first, measured])
        return marginals, mixture.independent(marginals, components), np.inf, note
    moments = Moments.read(statistic, marginals, measured)
    rows = synthetic_rows(marginals, moments, rng, checkpoint)
    start = mixture.fit_em(marginals, rows, components, rng, checkpoint)
    model = mixture.match_moments(marginals, moments, start, rng, checkpoint)
    return marginals, model, noise, _WEAK if noise > _HEAVY_NOISE else ""


def _fit_survival(plan: Plan, costs: Sequence[Mechanism], checkpoint: Callable[[], None]) -> Fit:
    layout, rng = plan.survival, np.random.default_rng(plan.options.seed)
    assert layout is not None
    marginals, mixture, _, note = yield from _density(plan.of_predictors, costs[1], rng, checkpoint)
    sizes = np.array(layout.predictor_sizes)
    complete = draw(mixture, layout.predictor_sizes, _SYNTHETIC_ROWS, rng)
    synthetic = marginals.with_empty_cells(complete, rng)

    life_table = LifeTable(sizes, layout.intervals)
    table = NoisyLifeTable.read(layout, life_table, (yield life_table)[1])
    regression = NoisyHazardRegression(layout, marginals, table, synthetic)
    for _ in range(sum(each.follow_up for each in measurements(plan.options)) - 1):
        checkpoint()
        gradient, measured = yield regression.statistic()
        assert isinstance(gradient, HazardGradient)
        regression.update(gradient, measured)
    model = regression.folded(plan.base_circuit, complete, rng, checkpoint)
    note = note if table.has_clear_events else _FEW_EVENTS
    if not plan.options.holdout:
        return Result(model, note)
    at_entry = entry_mixture(layout, model)
    scored = Parameters(at_entry.log_leaves[:, layout.predictor_values], at_entry.log_weights)
    scores, measured = yield Scores.of(scored, sizes, -1, synthetic)
    assert isinstance(scores, Scores)
    return Result(model, note, *scores.read(measured))


@dataclass(frozen=True, repr=False)
class SiteRows:
    """A site's rows in a job with noise."""

    codes: Codes
    kept_back: NDArray[np.bool_]
    follow_up: tuple[FollowUp, NDArray[np.bool_]] | None = None
    """For a survival model: what `FollowUpSpec.read` gives."""

    def measured(self, plan: Plan, measurement: Measurement) -> Codes:
        """Return the rows that a measurement adds up, in the form that its statistic takes."""
        chosen = self.kept_back == measurement.held_out
        if plan.survival is None:
            return self.codes.compress(chosen, axis=0)
        if not measurement.follow_up:
            return predictor_codes(plan.survival, self.codes[chosen])
        assert self.follow_up is not None
        follow_up, is_usable = self.follow_up
        patients = Patients(self.codes[is_usable], follow_up)
        return with_follow_up(plan.survival, patients[chosen[is_usable]])


def fit(plan: Plan, costs: Sequence[Mechanism], checkpoint: Callable[[], None]) -> Fit:
    """Proposes one statistic for each of `costs`, and is sent what was measured in its place.

    The two can differ, as another holder may have chosen the statistic, with other rounding errors.
    """
    if plan.survival:
        return (yield from _fit_survival(plan, costs, checkpoint))
    rng, options, outcome = np.random.default_rng(plan.options.seed), plan.options, plan.outcome
    marginals, model, noise, note = yield from _density(plan, costs[1], rng, checkpoint)

    def synthetic() -> Codes:
        return marginals.with_empty_cells(draw(model, plan.sizes, _SYNTHETIC_ROWS, rng), rng)

    if outcome:
        regression = NoisyRegression(
            outcome, marginals, synthetic(), 0.5 / (marginals.rows * noise**2)
        )
        # The first two measurements were the density's, and the last may be the scores'.
        gradient_costs = costs[2:-1] if options.holdout else costs[2:]
        for _ in gradient_costs:
            checkpoint()
            gradient, measured = yield regression.statistic()
            assert isinstance(gradient, Gradient)
            regression.update(gradient, measured)
        model, note = regression.folded_into(model), _given_the_outcome(note)
    if not options.holdout:
        return Result(model, note)
    column = outcome.column if outcome else -1
    scores, measured = yield Scores.of(model, np.array(plan.sizes), column, synthetic())
    assert isinstance(scores, Scores)
    return Result(model, note, *scores.read(measured))


def advance(fitting: Fit, measured: Measured | None) -> Statistic | Result:
    """Send `measured` to the fit, or None to start it.

    Returns its next statistic, or its result.
    """
    try:
        return next(fitting) if measured is None else fitting.send(measured)
    except StopIteration as end:
        result: Result = end.value
        return result


def train(
    plan: Plan,
    tables: Sequence[Codes],
    key: bytes,
    holders: int = 3,
    t: int = 1,
    follow_ups: Sequence[tuple[FollowUp, NDArray[np.bool_]]] = (),
) -> Result:
    """All parties in one process, with real noise. For tests and quality sweeps.

    A survival model takes each table's `follow_ups` too, as `SiteRows` has them.
    """
    options, costs = plan.options, mechanisms(plan.options, holders, t)
    parts = [
        SiteRows(rows, kept_by_coins(rows, options.holdout, b"%d" % i + key), own)
        for i, (rows, own) in enumerate(zip_longest(tables, follow_ups))
    ]
    fitting = fit(plan, costs, lambda: None)
    step = advance(fitting, None)
    for measurement, cost in zip(measurements(options), costs, strict=True):
        assert isinstance(step, Statistic)
        site_rows = [part.measured(plan, measurement) for part in parts]
        total = np.sum([cost.part(step, rows) for rows in site_rows], axis=0)
        total += np.sum([cost.noise(step.size) for _ in range(holders)], axis=0)
        step = advance(fitting, (step, cost.read(total)))
    assert isinstance(step, Result)
    return step
