"""A survival model from a noisy life table and a few noisy gradients.

The gradients give the effects, as in `spn.dp.regression`. The baseline is whatever gives synthetic
patients the life table's curve under those effects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from spn.dp.hazard_statistics import HazardGradient, LifeTable, fading
from spn.dp.mechanism import Noisy
from spn.dp.moments import Marginals
from spn.dp.statistics import LARGEST_COEFFICIENT, LARGEST_DIRECTION, on_grid
from spn.encoding import MISSING, Codes, Floats, column_starts, column_totals, count_values, one_hot
from spn.hazard import folding
from spn.hazard import regression as hazard
from spn.hazard.layout import SurvivalLayout
from spn.hazard.support import Support
from spn.learning.em import Rows, Trainer
from spn.learning.frequencies import COMMON_FROM
from spn.model.circuit import Circuit, Parameters
from spn.outcome.regression import LARGEST_EFFECT, helmert

_EARLIER_STEPS_DISCOUNT = 0.6
_LARGEST_STEP = 1.5
_RATE_SPREAD = 0.6
"""How far an interval's rate is expected to lie from the overall one, as a fraction of that."""
_FIRST_OBSERVED, _STILL_OBSERVED, _CLEAR_EVENTS = 3, 2, 5
"""In standard deviations of the noise."""
_MATCHING_STEPS, _EM_STEPS, _SMOOTHING = 25, 15, 1.0


@dataclass(frozen=True, repr=False)
class NoisyLifeTable:
    hazards: Floats
    """Each interval's cumulative hazard, smoothed as far as the noise calls for."""
    exposure: Floats
    support: Support
    has_clear_events: bool

    @classmethod
    def read(cls, layout: SurvivalLayout, statistic: LifeTable, measured: Noisy) -> Self:
        """The observed intervals are the first run whose exposure stands out from the noise."""
        events, exposure = measured.values.reshape(2, -1) / statistic.scales
        event_noise, exposure_noise = measured.deviation / statistic.scales[:, 0]
        stands_out = exposure >= max(_FIRST_OBSERVED * exposure_noise, COMMON_FROM)
        first = last = int(stands_out.argmax())
        least = max(_STILL_OBSERVED * exposure_noise, COMMON_FROM)
        while last + 1 < layout.intervals and exposure[last + 1] >= least:
            last += 1
        observed = np.isin(np.arange(layout.intervals), range(first, last + 1))

        exposure = np.maximum(exposure, least)
        time_at_risk = exposure * np.diff(layout.edges)
        total, total_noise = events[observed].sum(), event_noise * np.sqrt(observed.sum())
        usual = max(total, total_noise / 2, 1) * time_at_risk / time_at_risk[observed].sum()
        spread = (_RATE_SPREAD * np.maximum(usual, events)) ** 2
        smoothed = usual + (events - usual) * spread / (spread + event_noise**2)
        hazards = np.maximum(smoothed, np.minimum(usual, event_noise) / 4) / exposure
        support = Support(layout.edges[last + 1], tuple(observed.tolist()))
        is_clear = total >= max(_CLEAR_EVENTS * total_noise, COMMON_FROM)
        return cls(hazards * observed, exposure * observed, support, bool(is_clear))


class NoisyHazardRegression:
    def __init__(
        self, layout: SurvivalLayout, margins: Marginals, table: NoisyLifeTable, synthetic: Codes
    ) -> None:
        """`margins` and `synthetic` have the predictors' columns only."""
        self._layout, self._marginals, self._table = layout, margins, table
        sizes, frequencies = layout.predictor_sizes, margins.frequencies
        # Centred contrasts within each column, in which the ridge is the same in every direction.
        contrasts = np.zeros((sum(sizes), sum(sizes) - len(sizes)))
        for column, (start, size) in enumerate(zip(column_starts(sizes), sizes, strict=True)):
            first = start - column
            contrasts[start : start + size, first : first + size - 1] = helmert(size).T
        self._basis = contrasts - column_totals(contrasts.T * frequencies, sizes).T
        self._design = one_hot(synthetic, sizes, np.float64)
        self._reduced = self._design @ self._basis
        self._estimate, self._evidence = np.zeros((2, contrasts.shape[1]))
        self._precision = np.zeros((contrasts.shape[1],) * 2)

    def _log_baseline(self, scores: Floats) -> Floats:
        """Return the baseline at which rows with these scores have the life table's curve."""
        ratios, survivors = np.exp(scores.clip(-20, 20)), np.ones(len(scores))
        baseline = np.full(self._layout.intervals, float(hazard.LOWEST_LOG_BASELINE))
        for interval in np.flatnonzero(self._table.hazards):
            wanted, weights = min(self._table.hazards[interval], 20), survivors / survivors.sum()
            low, high = float(hazard.LOWEST_LOG_BASELINE), hazard.LARGEST_LOG_FACTOR
            for _ in range(_MATCHING_STEPS):
                middle = (low + high) / 2
                is_low = weights @ np.exp(-np.exp(middle) * ratios) > np.exp(-wanted)
                low, high = (middle, high) if is_low else (low, middle)
            baseline[interval] = low
            survivors = np.maximum(weights * np.exp(-np.exp(low) * ratios), 1e-300)
        return baseline

    def _expected(self, log_baseline: Floats, scores: Floats) -> Floats:
        """How many of the real patients' events each synthetic row stands for, after fading."""
        hazards = np.exp(np.minimum(log_baseline + scores[:, None], hazard.LARGEST_LOG_FACTOR))
        before = np.cumsum(hazards, axis=1) - hazards
        events = np.exp(-before) * -np.expm1(-hazards)
        table = self._table
        events *= table.hazards * table.exposure / np.maximum(events.sum(axis=0), 1e-12)
        return np.asarray((events * fading(before + np.minimum(hazards, 1) / 2)).sum(axis=1))

    def _centred(self, log_baseline: Floats, effects: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `_expected`, the mean row under those weights, and the rows less that mean."""
        weights = self._expected(log_baseline, self._design @ effects) + 1e-12
        mean = weights @ self._reduced / weights.sum()
        return weights, mean, self._reduced - mean

    def statistic(self) -> HazardGradient:
        """Return the gradient to measure next: at the current estimate, in whitened directions."""
        effects = on_grid(self._basis @ self._estimate, LARGEST_COEFFICIENT)
        baseline = on_grid(self._log_baseline(self._design @ effects), LARGEST_COEFFICIENT)
        weights, mean, centred = self._centred(baseline, effects)
        spread = centred.T * weights @ centred / weights.sum()
        damping = max(self._marginals.deviation, 0.01) * np.eye(len(spread))
        whitening = np.linalg.inv(np.linalg.cholesky(spread + damping)).T
        basis = on_grid(np.vstack([-mean, self._basis]) @ whitening, LARGEST_DIRECTION)
        return HazardGradient(np.array(self._layout.predictor_sizes), baseline, effects, basis)

    def update(self, statistic: HazardGradient, measured: Noisy) -> None:
        """`statistic` is the one that was measured, which another holder may have chosen."""
        self._estimate = np.linalg.lstsq(self._basis, statistic.effects)[0]
        weights, _, centred = self._centred(statistic.log_baseline, statistic.effects)
        slope = statistic.directions(self._design).T * weights @ centred / measured.deviation
        seen = slope @ self._estimate + measured.values / measured.deviation
        self._precision = _EARLIER_STEPS_DISCOUNT * self._precision + slope.T @ slope
        self._evidence = _EARLIER_STEPS_DISCOUNT * self._evidence + slope.T @ seen
        # However little noise there is, the patients themselves say only so much.
        ridge = hazard.RIDGE * np.eye(len(slope))
        sampling = centred.T * weights @ centred + 1e-6 * ridge
        discount = np.linalg.solve(sampling + self._precision, sampling).T
        target = np.linalg.solve(discount @ self._precision + ridge, discount @ self._evidence)
        step = target - self._estimate
        self._estimate += step / max(1, (self._reduced @ step).std() / _LARGEST_STEP)

    def folded(
        self,
        circuit: Circuit,
        rows: Codes,
        rng: np.random.Generator,
        checkpoint: Callable[[], None],
    ) -> Parameters:
        """Return the survival model, for a mixture of `circuit`'s shape that is fitted to `rows`.

        Those are synthetic, and have every predictor.
        """
        layout = self._layout
        effects = (self._basis @ self._estimate).clip(-LARGEST_EFFECT, LARGEST_EFFECT)
        codes = np.full((len(rows), len(layout.sizes)), MISSING, np.int16)
        codes[:, np.setdiff1d(np.arange(len(layout.sizes)), layout.follow_up_columns)] = rows
        scores = hazard.scores(layout, effects, codes)
        codes = hazard.with_risk_strata(layout, effects, codes)

        counts = count_values(codes, layout.sizes) + 0.5
        frequencies = counts / column_totals(counts, layout.sizes)
        trainer = Trainer(circuit, frequencies, _SMOOTHING, 1, checkpoint)
        mixture = trainer.start_from_rows(codes, rng)
        for fitted in (Rows(codes, circuit), Rows(layout.at_entry(codes), circuit)):
            for _ in range(_EM_STEPS):
                mixture = trainer.step(fitted, mixture)
        baseline = self._log_baseline(scores)
        means = hazard.log_mean_hazards(baseline, scores, np.ones(len(scores)))
        return folding.fold(layout, mixture, hazard.HazardRegression(baseline, effects, means))
