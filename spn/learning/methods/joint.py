"""`joint`: stepwise EM over all sites' rows (Cappe and Moulines, 2009).

The model is a few mixtures of different widths, fitted side by side. In each step every site brings
the same public number of rows, with weights that are zero for padding and scale the rest to the
site's size. Part of the way through, rows that were kept aside decide each mixture's smoothing and
its weight in the model. Then they join the others.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Codes, Floats, column_totals, count_values, one_hot, padded
from spn.learning.frequencies import pooled_frequencies
from spn.learning.local_em import FitLimits
from spn.learning.methods.interface import MethodPlan
from spn.limits import ROW_BITS
from spn.model.circuit import Parameters
from spn.model.rat_spn import RatShape, Structure, build_circuit

SMOOTHINGS = (0.25, 1.0, 4.0, 16.0)
"""Pseudo-rows for each leaf. The choice is a secret blend of these."""
FIRST_SMOOTHING = 1.0
CHOICE_STEPS = 6
LEAST_CHOICE = 2.0**-12
SEED_LEAN, _SEED_LEAN_V2 = 1, 2
"""What is added to a starting component's frequencies at the values of its seed row."""
USUAL_STEPS = 17
"""The steps that are taken unless the options give a number."""
LEAST_PROBABILITY, LEAST_COUNT = 2.0**-23, 2.0**-16
SPARE_WEIGHT = 0.125
"""Pseudo-rows for each component's weight."""
RATE_BITS = 8

_USUAL_CHOICE = 7
_WIDTHS = (0.2, 0.1, 1 / 30)
"""The narrower mixtures' fractions of all components. The widest mixture has the rest."""
_ASIDE_FRACTION = 0.15
_SEED_CANDIDATES = 4096
_MOST_STEPS = 1000


def structures(plan: MethodPlan) -> tuple[Structure, ...]:
    """Return the mixtures to fit. Raises ValueError for options that `joint` cannot follow."""
    options = plan.options
    if options.tolerance or options.weighting != "rank":
        raise ValueError("joint keeps its scores secret, so it takes no tolerance or weighting")
    if options.most_iterations > _MOST_STEPS:
        raise ValueError(f"joint takes at most {_MOST_STEPS} iterations")
    if plan.forest:
        if not build_circuit(plan.sizes, plan.forest).is_flat:
            raise ValueError("joint fits flat mixtures only; leave out the forest's deep shapes")
        return plan.forest
    candidates = [round(plan.components * fraction) for fraction in _WIDTHS]
    narrow = [width for width in candidates if width >= 4]
    widths = [plan.components - sum(narrow), *narrow]
    return tuple(Structure(RatShape(repetitions=width), 0) for width in widths)


@dataclass(frozen=True)
class Schedule:
    """The steps of the training and the sizes of its batches. All of this is public."""

    plan: MethodPlan
    is_v2: bool = False
    """Whether it is that of protocol version 2, which starts further apart and takes more steps."""

    @property
    def _is_usual(self) -> bool:
        """The usual steps are few. So they move faster, average later, and choose sooner."""
        return not (self.is_v2 or self.plan.options.iterations)

    @property
    def steps(self) -> int:
        return USUAL_STEPS if self._is_usual else self.plan.options.most_iterations

    def step_of(self, part: int) -> int | None:
        """Return the step that a part of the job's stage takes, or None if it takes none.

        A stage has a part for each of `most_iterations`, whatever the version. The first part and
        the last always take a step.
        """
        parts = self.plan.options.most_iterations
        steps = {(parts - 1) * step // max(1, self.steps - 1): step for step in range(self.steps)}
        return steps.get(part)

    @property
    def seed_lean(self) -> float:
        return _SEED_LEAN_V2 if self.is_v2 else SEED_LEAN

    @property
    def choice(self) -> int:
        """The step at whose end the smoothing is chosen. `Sample.floor` applies from then on."""
        return _USUAL_CHOICE if self._is_usual else max(0, self.steps * 2 // 3 - 1)

    @property
    def site_rows(self) -> int:
        return self.plan.sampled_rows

    @property
    def aside_rows(self) -> int:
        return self.site_rows // 2

    @property
    def seed_rows(self) -> int:
        """How many seed rows each site submits.

        Component k starts from row k // sites of site k % sites.
        """
        return -(-self.plan.base_circuit.components // self.plan.sites)

    def rate(self, step: int) -> float:
        """Return the weight of this step's counts in the running counts.

        It is 1 at first, then 0.8 or 0.9, and falls to 1/8 in the second half of the training. It
        is rounded to RATE_BITS bits.
        """
        if step == 0:
            return 1.0
        fastest, averaged_from = (0.9, self.steps - 8) if self._is_usual else (0.8, self.steps / 2)
        running_mean_rate = 1 / max(1, step - averaged_from + 2)
        rate = max(1 / 8, min(fastest, running_mean_rate))
        return float(round(rate * 2**RATE_BITS) / 2**RATE_BITS)

    def start_noise(self) -> Floats:
        """Return public jitter for the starting leaves, to separate components with equal seed
        rows.
        """
        rng = np.random.default_rng(self.plan.options.seed)
        return rng.uniform(0, 0.01, self.plan.base_circuit.value_scopes.shape)


@dataclass(frozen=True, repr=False)
class Sample:
    """The rows that a site will submit, in a secret order."""

    sample: Codes
    seeds: Codes
    sample_counts: NDArray[np.int64]
    """How many rows of the site's whole table have each value."""
    table_rows: int
    floor: int
    """The least weight at which a component rests on enough of this site's rows."""
    entropy: NDArray[np.uint32]

    def _aside(self, schedule: Schedule) -> int:
        return min(
            schedule.aside_rows, self.table_rows, max(1, round(self.table_rows * _ASIDE_FRACTION))
        )

    def _padded(self, codes: Codes, weights: Floats, count: int) -> tuple[Codes, Floats]:
        scaled = weights * self.table_rows / weights.sum() if len(codes) else weights
        return padded(codes, count), np.pad(scaled, (0, count - len(codes)))

    def batch(self, schedule: Schedule, step: int) -> tuple[Codes, Floats]:
        """Return the rows for `step`, and weights for them that add up to the table's size.

        The weights vary at random. With equal weights, a row that one job's steps happen to skip
        would stand out in the difference from another job's model.
        """
        before_choice = step <= schedule.choice and len(self.sample) > 1
        rows = self.sample[self._aside(schedule) :] if before_choice else self.sample
        count = min(schedule.site_rows, len(rows))
        picked = rows[(np.arange(count) + step * count) % max(1, len(rows))]
        weights = np.random.default_rng([*self.entropy, step]).uniform(0.5, 1.5, count)
        return self._padded(picked, weights, schedule.site_rows)

    def aside(self, schedule: Schedule) -> tuple[Codes, Floats]:
        """Return the rows that are kept aside to choose the smoothing, and their weights."""
        count = self._aside(schedule)
        return self._padded(self.sample[:count], np.ones(count), schedule.aside_rows)


def _spread_rows(codes: Codes, count: int, rng: np.random.Generator) -> Codes:
    """Pick `count` seed rows by k-means++ (Arthur and Vassilvitskii, 2007).

    The picks lie far apart, so that a small group of patients gets a component too.
    """
    if not len(codes):
        return padded(codes, count)
    picked, nearest = [0], np.full(len(codes), np.inf)
    while len(picked) < count:
        nearest = np.minimum(nearest, (codes != codes[picked[-1]]).sum(axis=1) ** 2 + 1e-3)
        picked.append(int(rng.choice(len(codes), p=nearest / nearest.sum())))
    return codes[picked]


def fit(plan: MethodPlan, site: int, codes: Codes, terms: FitLimits) -> Sample:
    """Draw the site's secret sample and its seed rows. The fitting itself happens in `pool`."""
    schedule = Schedule(plan, is_v2=True)  # the longer, and both end at the same rate
    words = np.frombuffer(hashlib.shake_256(b"joint" + terms.key).digest(64), np.uint32)
    rng = np.random.default_rng(words[:8])
    used = schedule.steps * schedule.site_rows + schedule.aside_rows
    sample = codes[rng.permutation(len(codes))[:used]]
    # In a large table one sampled row stands for many, and must not pass the floor for them.
    stands_for = schedule.rate(schedule.steps - 1) * len(codes) / schedule.site_rows
    return Sample(
        sample,
        _spread_rows(sample[::-1][:_SEED_CANDIDATES], schedule.seed_rows, rng),
        count_values(codes, plan.sizes),
        len(codes),
        min(round(terms.min_rows * max(1, stands_for)), 2**ROW_BITS - 1),
        words[8:],
    )


class _CleartextEm:
    """The state of stepwise EM in cleartext, step for step as it runs on shares."""

    def __init__(self, plan: MethodPlan, fits: Sequence[Sample]) -> None:
        self.sizes, self.fits, self.schedule = plan.sizes, fits, Schedule(plan)
        self.mixture = plan.base_circuit.edge_structure
        self.starts = np.flatnonzero(np.diff(self.mixture, prepend=-1))
        self.pooled = pooled_frequencies(sum(fit.sample_counts for fit in fits), plan.sizes)
        self.floor = max(fit.floor for fit in fits)
        self.smoothing: Floats = np.full(len(self.starts), FIRST_SMOOTHING)
        self.log_mixture_weights: Floats = np.zeros(len(self.starts))
        seeds = np.stack([fit.seeds for fit in fits], axis=1).reshape(-1, len(plan.sizes))
        leaning = self.schedule.seed_lean * one_hot(
            seeds[: len(self.mixture)], plan.sizes, np.float64
        )
        leaves = self.pooled.frequencies + leaning + self.schedule.start_noise()
        self.model = self.normalised(leaves, np.ones(len(leaves)))
        self.values: Floats = np.zeros(leaves.shape)
        self.rows: Floats = np.zeros(len(leaves))

    def normalised(self, leaves: Floats, weights: Floats) -> Parameters:
        return Parameters(
            np.log(leaves / column_totals(leaves, self.sizes)),
            np.log(weights / np.bincount(self.mixture, weights)[self.mixture]),
        )

    def gather(self, parts: list[tuple[Codes, Floats]]) -> tuple[Floats, Floats]:
        codes, weights = map(np.concatenate, zip(*parts, strict=True))
        return one_hot(codes, self.sizes, np.float64), weights

    def evaluate(self, model: Parameters, indicators: Floats) -> tuple[Floats, Floats]:
        """Return each component's responsibility for each row, and each mixture's log-density."""
        log_joint = model.log_leaves @ indicators.T + model.log_weights[:, None]
        peaks = np.maximum.reduceat(log_joint, self.starts)
        joint = np.exp(np.maximum(log_joint - peaks[self.mixture], -60))
        totals = np.add.reduceat(joint, self.starts)
        return joint / totals[self.mixture], peaks + np.log(totals)

    def maximise(self, smoothing: Floats, *, floored: bool) -> Parameters:
        """The M-step. If `floored`, counts that rest on too few rows are dropped first."""
        values, rows, pooled = self.values, self.rows, self.pooled
        if floored:
            values = values * (column_totals(values, self.sizes) >= self.floor)
            rows = rows * (rows >= self.floor)
        # A value that few rows have gets the same probability in every component.
        fixed = pooled.frequencies * ~pooled.common + LEAST_PROBABILITY
        leaves = values * pooled.common + column_totals(values, self.sizes) * fixed
        leaves += smoothing[self.mixture, None] * (pooled.frequencies + LEAST_PROBABILITY)
        return self.normalised(leaves + LEAST_COUNT, rows + SPARE_WEIGHT)

    def choose(self) -> None:
        """Set each mixture's smoothing and weight, by EM on the rows that were kept aside."""
        indicators, weights = self.gather([fit.aside(self.schedule) for fit in self.fits])
        models = (self.maximise(np.full(len(self.starts), s), floored=True) for s in SMOOTHINGS)
        scores = np.array([self.evaluate(model, indicators)[1] for model in models])
        scores = np.exp(scores - scores.max(axis=(0, 1)))
        blend = np.ones(scores.shape[:2])
        for _ in range(CHOICE_STEPS):
            parts = blend[..., None] * scores
            blend = parts / parts.sum(axis=(0, 1)) @ weights / weights.sum() + LEAST_CHOICE
        self.smoothing = np.exp(np.log(SMOOTHINGS) @ blend / blend.sum(axis=0))
        self.log_mixture_weights = np.log(blend.sum(axis=0) / blend.sum())

    def step(self, step: int) -> None:
        schedule = self.schedule
        indicators, weights = self.gather([fit.batch(schedule, step) for fit in self.fits])
        parts, rate = self.evaluate(self.model, indicators)[0] * weights, schedule.rate(step)
        self.values = (1 - rate) * self.values + rate * parts @ indicators
        self.rows = (1 - rate) * self.rows + rate * parts.sum(axis=1)
        if step == schedule.choice:
            self.choose()
        self.model = self.maximise(self.smoothing, floored=step >= schedule.choice)


def pool(plan: MethodPlan, fits: Sequence[Sample]) -> Parameters:
    """Run every step of EM on the sites' samples, in cleartext."""
    run = _CleartextEm(plan, fits)
    for step in range(run.schedule.steps):
        run.step(step)
    weights = run.model.log_weights + run.log_mixture_weights[run.mixture]
    return Parameters(run.model.log_leaves, weights)
