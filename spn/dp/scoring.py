"""The held-out rows' scores, from one noisy sum."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from spn.dp.mechanism import Noisy
from spn.dp.statistics import Statistic
from spn.encoding import MISSING, Codes, Floats, one_hot, value_columns
from spn.learning import validation as v
from spn.model.circuit import Indices, Parameters
from spn.outcome.regression import softmax

BINS = 10
_SPAN = 3.5
"""Standard deviations, to which a row's log-density is clipped."""
_PARTS = np.sqrt([0.08, 0.2, 0.04, 0.18, 0.5])
"""How a row's unit length is divided among the entries: the row's count, its log-density, whether
it is labelled, its squared error, and its bins.
"""
_CLEAR = 5
"""A count stands out from the noise at this many standard deviations."""
_EDGE_WIDTH = 0.01
"""The width, in log-odds, over which a row moves from one bin to the next."""


def evaluated(
    mixture: Parameters, sizes: Indices, column: int, codes: Codes
) -> tuple[Floats, Floats]:
    """Log-densities, and risks if there is an outcome. Its copies are ordered by class."""
    indicators = one_hot(codes, sizes.tolist(), np.float64)
    terms = indicators @ mixture.log_leaves.T + mixture.log_weights
    densities = np.logaddexp.reduce(terms, axis=1)
    if column < 0:
        return densities, np.zeros((len(codes), 0))
    own = value_columns(sizes.tolist()) == column
    terms -= indicators[:, own] @ mixture.log_leaves[:, own].T
    return densities, softmax(terms).reshape(len(codes), sizes[column], -1).sum(axis=-1)


def _logit(probabilities: Floats) -> Floats:
    clipped = np.clip(probabilities, 1e-6, 1 - 1e-6)
    return np.asarray(np.log(clipped / (1 - clipped)))


def _binned(risks: Floats, edges: Floats) -> Floats:
    """Rows by bins, adding up to 1 for each row. A row at an edge is split between two bins.

    With sharp edges, a last bit that depends on the table's size would move other rows too.
    """
    log_odds, log_edges = _logit(risks), _logit(np.sort(edges))
    above = np.clip((log_odds[:, None] - log_edges) / _EDGE_WIDTH + 0.5, 0, 1)
    return np.asarray(-np.diff(above, axis=1, prepend=1, append=0))


@dataclass(frozen=True, repr=False)
class Scores(Statistic):
    log_leaves: Floats
    log_weights: Floats
    column: int
    """The outcome's column, or -1 if there is none."""
    centre: float
    span: float
    edges: Floats
    """For each scored class, the risks at which one bin ends and the next begins."""
    typical: Floats
    """Scored classes by bins: the mean risk of synthetic rows."""

    @classmethod
    def of(cls, model: Parameters, sizes: Indices, column: int, synthetic: Codes) -> Self:
        densities, risks = evaluated(model, sizes, column, synthetic)
        ordered = np.sort(risks[:, v.scored_classes(risks.shape[1])], axis=0).T
        tenths = ordered.reshape(len(ordered), BINS, len(synthetic) // BINS)
        centre, span = float(densities.mean()), float(_SPAN * densities.std() + 1)
        bins = tenths[:, 1:, 0], tenths.mean(axis=-1)
        return cls(sizes, model.log_leaves, model.log_weights, column, centre, span, *bins)

    @property
    def size(self) -> int:
        return 2 if self.column < 0 else 4 + 2 * self.typical.size

    @property
    def _lengths(self) -> Floats:
        """What each entry is multiplied by."""
        if self.column < 0:
            return np.asarray(_PARTS[:2] / np.linalg.norm(_PARTS[:2]))
        binned = np.full(self.size - 4, _PARTS[4] / np.sqrt(len(self.edges)))
        return np.concatenate([_PARTS[:4], binned])

    def _sum(self, codes: Codes) -> Floats:
        model = Parameters(self.log_leaves, self.log_weights)
        densities, risks = evaluated(model, self.sizes, self.column, codes)
        sums = [len(codes), np.clip((densities - self.centre) / self.span, -1, 1).sum()]
        if self.column >= 0:
            known, classes = codes[:, self.column] != MISSING, v.scored_classes(risks.shape[1])
            risks, occurred = risks[known][:, classes], codes[known, self.column, None] == classes
            errors = ((risks - occurred) ** 2).sum(axis=1) / min(2, len(classes))
            sums += [known.sum(), errors.sum()]
            for edges, own, cases in zip(self.edges, risks.T, occurred.T, strict=True):
                sums += list((_binned(own, edges).T @ np.c_[~cases, cases]).ravel())
        return np.asarray(sums * self._lengths)

    def read(self, measured: Noisy) -> tuple[float | None, v.Validation | None]:
        """Return the mean log-density and the validation. A figure too noisy to use is None."""
        sums, noise = measured.values / self._lengths, measured.deviation / self._lengths
        mean = None
        if sums[0] > max(v.FEWEST_ROWS, 2 * _CLEAR * noise[0]):
            mean = min(0.0, round(self.centre + self.span * float(sums[1] / sums[0]), 2))
        return mean, None if self.column < 0 else self._validation(sums, float(noise[-1]))

    def _validation(self, sums: Floats, noise: float) -> v.Validation:
        bins = sums[4:].reshape(-1, BINS, 2)
        rows = float(sums[2] + bins.sum() / len(bins)) / 2
        fewest = max(v.FEWEST_ROWS, _CLEAR * noise * np.sqrt(2))
        if rows < 2 * fewest:
            return v.Validation(None, None, None, ())
        enough = max(v.FEWEST_CASES, _CLEAR * noise * np.sqrt(BINS))
        areas = [v.area_under(own[:, 1], own[:, 0]) for own in bins if own.sum(0).min() >= enough]
        # Every bin should hold a tenth of the rows, which is surer than its noisy count.
        count = int(np.clip(rows / fewest, 1, BINS))
        groups = []
        for code, (risks, counted) in enumerate(zip(self.typical, bins, strict=True)):
            for start, end in pairwise(np.arange(count + 1) * BINS // count):
                size = max(v.COUNT_STEP, counted[start:end].sum())
                events = np.clip(counted[start:end, 1].sum(), 0, size)
                group = v.Group(
                    v.rounded(float(risks[start:end].mean()), v.RISK_STEP),
                    int(v.rounded(events, v.COUNT_STEP)),
                    int(v.rounded(size, v.COUNT_STEP)),
                    code if len(bins) > 1 else None,
                )
                groups.append(group)
        return v.Validation(
            int(v.rounded(rows, v.COUNT_STEP)),
            v.rounded(float(np.clip(np.mean(areas), 0, 1)), v.AUC_STEP) if areas else None,
            v.rounded(float(np.clip(sums[3] / rows, 0, 1)) * min(2, len(bins)), v.BRIER_STEP),
            v.in_order(groups),
        )
