"""The regression for an outcome, from a few noisy gradients.

Synthetic rows from the noisy density give the start, the curvature and the scale of each direction.
Every gradient is then an estimate of the coefficients with a known precision. They are averaged by
those, and the ridge holds back whatever the noise leaves uncertain.
"""

import numpy as np

from spn.dp.mechanism import Noisy
from spn.dp.moments import Marginals
from spn.dp.statistics import LARGEST_COEFFICIENT, LARGEST_DIRECTION, Gradient, on_grid
from spn.encoding import Codes, Floats, column_starts
from spn.model.circuit import Parameters
from spn.outcome.regression import LARGEST_EFFECT, Outcome, Regression, fit_alone, helmert, softmax
from spn.outcome.tilting import fold

_EARLIER_STEPS_DISCOUNT = 0.7
"""The discount on earlier gradients, which were measured further from the optimum."""
_LARGEST_STEP = 2.0
_CALIBRATION_STEPS = 6


class NoisyRegression:
    def __init__(
        self, outcome: Outcome, margins: Marginals, synthetic: Codes, trust: float
    ) -> None:
        """`trust` is how much the synthetic rows' own fit counts, beside one on the real rows."""
        self._outcome, self._marginals = outcome, margins
        self._rows = margins.rows * margins.known[outcome.column]
        # Centred contrasts within each column, in which the ridge is the same in every direction.
        contrasts = np.zeros((outcome.features, outcome.features - len(outcome.predictor_sizes)))
        contrasts[0, 0], sizes = 1, outcome.predictor_sizes
        for column, (start, size) in enumerate(zip(column_starts(sizes) + 1, sizes, strict=True)):
            first = start - column
            contrasts[start : start + size, first : first + size - 1] = helmert(size).T
        self._basis = outcome.centring(margins.frequencies) @ contrasts
        self._ridge = np.diag(outcome.ridge[: contrasts.shape[1] * (outcome.classes - 1)])
        self._design = outcome.design(synthetic)
        self._reduced = self._design @ self._basis
        self._estimate = np.linalg.lstsq(self._basis, fit_alone(outcome, synthetic))[0].ravel()
        self._precision = trust * self._curvature(self._reduced)
        self._evidence = self._precision @ self._estimate

    @property
    def _coefficients(self) -> Floats:
        return np.asarray(self._basis @ self._estimate.reshape(-1, self._outcome.classes - 1))

    def _curvature(self, left: Floats) -> Floats:
        """Return the negative Jacobian, in the estimate, of the sum of `left` times the residuals.

        It is computed on the synthetic rows, and scaled to the number of real rows.
        """
        contrasts = self._outcome.contrasts
        risks = softmax(self._design @ self._coefficients @ contrasts)
        means, width = risks @ contrasts.T, left.shape[1]
        blocks = np.zeros((width, len(contrasts), width, len(contrasts)))
        for a, b in np.ndindex(len(contrasts), len(contrasts)):
            covariance = risks @ (contrasts[a] * contrasts[b]) - means[:, a] * means[:, b]
            blocks[:, a, :, b] = left.T * covariance @ self._reduced
        return np.asarray(blocks.reshape(len(self._estimate), -1) * self._rows / len(left))

    def statistic(self) -> Gradient:
        """Return the gradient to measure next: at the current estimate, in whitened directions."""
        spread = self._reduced.T @ self._reduced / len(self._reduced)
        damping = max(self._marginals.deviation, 0.01) * np.eye(len(spread))
        whitening = np.linalg.inv(np.linalg.cholesky(spread + damping)).T
        sizes, column = np.array(self._outcome.sizes), self._outcome.column
        coefficients = on_grid(self._coefficients, LARGEST_COEFFICIENT)
        directions = on_grid(self._basis @ whitening, LARGEST_DIRECTION)
        return Gradient(sizes, column, coefficients, directions)

    def update(self, statistic: Gradient, measured: Noisy) -> None:
        """Update the estimate with a noisy gradient.

        `statistic` is the one that was measured, which another holder may have chosen.
        """
        self._estimate = np.linalg.lstsq(self._basis, statistic.coefficients)[0].ravel()
        slope = self._curvature(statistic.terms(self._design)[0]) / measured.deviation
        seen = slope @ self._estimate + measured.values / measured.deviation
        self._precision = _EARLIER_STEPS_DISCOUNT * self._precision + slope.T @ slope
        self._evidence = _EARLIER_STEPS_DISCOUNT * self._evidence + slope.T @ seen
        # However little noise there is, the rows themselves say only so much.
        sampling = self._curvature(self._reduced) + 1e-6 * self._ridge
        discount = np.linalg.solve(sampling + self._precision, sampling).T
        target = np.linalg.solve(
            discount @ self._precision + self._ridge, discount @ self._evidence
        )
        step = (target - self._estimate).reshape(-1, self._outcome.classes - 1)
        length = np.sqrt(((self._reduced @ step) ** 2).sum(axis=1).mean())
        self._estimate = self._estimate + step.ravel() / max(1, length / _LARGEST_STEP)

    def folded_into(self, mixture: Parameters) -> Parameters:
        """Fold the regression into `mixture`, with intercepts that give the measured class
        rates.
        """
        outcome, logits = self._outcome, self._coefficients @ self._outcome.contrasts
        effects = logits[1:].T.clip(-LARGEST_EFFECT, LARGEST_EFFECT)
        log_rates = np.log(self._marginals.frequencies[outcome.own_values])
        for _ in range(_CALIBRATION_STEPS):
            model = fold(outcome, mixture, Regression(logits[0], effects, log_rates))
            by_class = model.log_weights.reshape(outcome.classes, -1)
            logits[0] += log_rates - np.logaddexp.reduce(by_class, axis=1)
        return Parameters(model.log_leaves, model.log_weights - np.logaddexp.reduce(by_class, None))
