"""What to measure next, and the model that follows. One holder runs this, on noisy sums alone."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np

from spn.circuit import Parameters
from spn.dp import mixture
from spn.dp.mechanism import Mechanism, Noisy, rho_for
from spn.dp.moments import Margins, Moments, correlation_noise
from spn.dp.pairwise import synthetic_rows
from spn.dp.regression import NoisyRegression
from spn.dp.schedule import measurements
from spn.dp.scoring import Scores
from spn.dp.statistics import Counts, Statistic
from spn.encoding import Codes
from spn.holdout import split_by_coins
from spn.options import Options
from spn.plan import Plan
from spn.sampling import draw
from spn.validation import Validation

MOST_PAIRED_FEATURES = 512
_USELESS_NOISE, _HEAVY_NOISE = 0.4, 0.1
"""In a correlation."""
_SYNTHETIC_ROWS = 20_000
_REMEDY = "More rows, fewer columns or a larger epsilon would help."


@dataclass(frozen=True, repr=False)
class Result:
    parameters: Parameters
    note: str
    """Where the model falls short of what was asked, or empty."""
    holdout_log_density: float | None = None
    validation: Validation | None = None


Fit = Generator[Statistic, Noisy, Result]


def mechanisms(options: Options, holders: int, threshold: int) -> list[Mechanism]:
    assert options.epsilon is not None
    rho = rho_for(options.epsilon, options.privacy_delta)
    return [Mechanism(rho * each.part, holders, threshold) for each in measurements(options)]


def _density(
    plan: Plan, second: Mechanism, rng: np.random.Generator, checkpoint: Callable[[], None]
) -> Generator[Statistic, Noisy, tuple[Margins, Parameters, float, str]]:
    """Also gives the noise in a correlation, and a note."""
    counts, components = Counts(np.array(plan.sizes)), plan.density.components
    margins = Margins.read(counts, [first := (yield counts)])
    note, noise = "", np.inf
    if sum(plan.sizes) - len(plan.sizes) > MOST_PAIRED_FEATURES:
        note = "The table is too wide to measure its pairs of columns, so they are independent."
    elif sum(size > 1 for size in plan.sizes) > 1:
        pairs = margins.pairs()
        noise = correlation_noise(margins, pairs, second.deviation(pairs.size))
        note = f"There are too few rows for this epsilon, so the columns are independent. {_REMEDY}"
    if noise > _USELESS_NOISE:
        margins = Margins.read(counts, [first, (yield counts)])
        return margins, mixture.independent(margins, components), np.inf, note
    moments = Moments.read(pairs, margins, (yield pairs))
    rows = synthetic_rows(margins, moments, rng, checkpoint)
    start = mixture.distilled(margins, rows, components, rng, checkpoint)
    note = f"There are too few rows for this epsilon to keep any but strong relations. {_REMEDY}"
    model = mixture.pulled(margins, moments, start, rng, checkpoint)
    return margins, model, noise, note * (noise > _HEAVY_NOISE)


def fit(plan: Plan, costs: Sequence[Mechanism], checkpoint: Callable[[], None]) -> Fit:
    """Yields one statistic for each of `costs`. The same sums give the same statistics again."""
    rng, options, outcome = np.random.default_rng(plan.options.seed), plan.options, plan.outcome
    margins, model, noise, note = yield from _density(plan, costs[1], rng, checkpoint)

    def synthetic() -> Codes:
        return margins.with_empty_cells(draw(model, plan.sizes, _SYNTHETIC_ROWS, rng), rng)

    if outcome:
        regression = NoisyRegression(outcome, margins, synthetic(), 0.5 / (margins.rows * noise**2))
        for _ in costs[2 : len(costs) - bool(options.holdout)]:
            checkpoint()
            regression.update(statistic := regression.statistic(), (yield statistic))
        model = regression.folded_into(model)
        note = note.replace("independent", "independent, given the outcome")
    if not options.holdout:
        return Result(model, note)
    scores = Scores.of(model, np.array(plan.sizes), outcome.column if outcome else -1, synthetic())
    return Result(model, note, *scores.read((yield scores)))


def advance(fitting: Fit, measured: Noisy | None) -> Statistic | Result:
    try:
        return next(fitting) if measured is None else fitting.send(measured)
    except StopIteration as end:
        result: Result = end.value
        return result


def train(plan: Plan, tables: Sequence[Codes], key: bytes, holders: int = 3, t: int = 1) -> Result:
    """All parties in one process, with real noise. For tests and quality sweeps."""
    options, costs = plan.options, mechanisms(plan.options, holders, t)
    parts = [
        split_by_coins(rows, options.holdout, b"%d" % i + key) for i, rows in enumerate(tables)
    ]
    step = advance(fitting := fit(plan, costs, lambda: None), None)
    for measurement, cost in zip(measurements(options), costs, strict=True):
        assert isinstance(step, Statistic)
        total = np.sum([cost.part(step, own[measurement.held_out]) for own in parts], axis=0)
        total += np.sum([cost.noise(step.size) for _ in range(holders)], axis=0)
        step = advance(fitting, cost.read(total))
    assert isinstance(step, Result)
    return step
