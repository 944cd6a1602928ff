"""Each site's private check of a model's risks against its own rows.

It catches a site that codes the outcome the other way round, and a model that another site's
statistics have spoilt. There are two tests, each of the cosine between the model's logits and the
rows' outcomes:

- Direction: the outcomes must not fit clearly better if they are reversed.
- Ranking: with both centred over the rows, the model must rank them at least about half as well as
  a regression that the site fits alone and cross-validates.

Both allow for chance, so a site with few rows seldom fails, and one with none never does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spn.encoding import Codes, Floats
from spn.outcome.regression import Outcome, fit_alone

_MOST_ROWS, _MOST_CELLS = 20_000, 4_000_000
_DEVIATIONS = 3.5
"""How far beyond chance a cosine must fall short, in standard deviations."""
_CLEARLY_REVERSED, _LEAST_SHORTFALL = 0.2, 0.05
_MOST_SKETCH_ROWS = 64


@dataclass(frozen=True, repr=False)
class SiteCheck:
    """What a site shares so that the holders can run both tests on a regression that is secret."""

    check_matrix: Floats
    """Its product with the coefficients, features by contrasts, has in this order: a square block
    for each test, whose trace is the cosine's numerator; the mean logits; and a random projection
    of the centred logits, whose length stands for their spread."""
    least_cosines: Floats
    """The least cosine that passes the direction test, and the least that passes the
    ranking test.
    """


def sketch_rows(sampled_rows: int) -> int:
    return min(_MOST_SKETCH_ROWS, sampled_rows)


def checked_rows(outcome: Outcome, codes: Codes) -> Codes:
    """The rows with a known outcome, or a sample of them, in random order."""
    labelled, most = outcome.labelled(codes), min(_MOST_ROWS, _MOST_CELLS // outcome.coefficients)
    return labelled[np.random.default_rng(0).permutation(len(labelled))[:most]]


def _centred(x: Floats) -> Floats:
    return np.asarray(x - x.sum(axis=0) / max(1, len(x)))


def _unit(x: Floats) -> Floats:
    length = np.linalg.norm(x)
    return np.asarray(x / length) if length > 1e-9 else np.zeros(x.shape)


def _labels(outcome: Outcome, rows: Codes) -> Floats:
    """Rows by contrasts."""
    return np.asarray(outcome.contrasts.T[rows[:, outcome.column]])


def _cosines(outcome: Outcome, rows: Codes, logits: Floats) -> Floats:
    labels = _labels(outcome, rows)
    pairs = (labels, logits), (_centred(labels), _centred(logits))
    return np.array([np.sum(_unit(a) * _unit(b)) for a, b in pairs])


def _least_cosines(outcome: Outcome, rows: Codes, checkpoint: Callable[[], None]) -> Floats:
    if len(rows) < 4:
        return np.full(2, -2.0)
    own = np.zeros((len(rows), outcome.classes - 1))
    for half in range(2):
        fitted = fit_alone(outcome, rows[1 - half :: 2], checkpoint)
        own[half::2] = _centred(outcome.design(rows[half::2]) @ fitted)
    chance = _DEVIATIONS / np.sqrt(own.size)
    ranking = max(0, _cosines(outcome, rows, own)[1]) / 2 - max(chance, _LEAST_SHORTFALL)
    return np.array([-max(chance, _CLEARLY_REVERSED), ranking])


def fails(outcome: Outcome, rows: Codes, log_risks: Floats) -> bool:
    """Return whether a model fails either test, in cleartext.

    `rows` come from `checked_rows`, and `log_risks` are the model's for them, as rows by classes.
    """
    cosines = _cosines(outcome, rows, log_risks @ outcome.contrasts.T)
    return bool((cosines < _least_cosines(outcome, rows, lambda: None)).any())


def prepare(
    outcome: Outcome, codes: Codes, sampled_rows: int, checkpoint: Callable[[], None]
) -> SiteCheck:
    """Return the site's input to the check on shares, `spn.secure.outcome.site_check`."""
    rows, count = checked_rows(outcome, codes), sketch_rows(sampled_rows)
    design, labels = outcome.design(rows) / np.sqrt(max(1, len(rows))), _labels(outcome, rows)
    mean = design.sum(axis=0, keepdims=True) / np.sqrt(max(1, len(rows)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(rows)))
    blocks = [
        _unit(labels).T @ design,
        _unit(_centred(labels)).T @ design,
        mean,
        signs @ _centred(design) / np.sqrt(count),
    ]
    return SiteCheck(np.concatenate(blocks), _least_cosines(outcome, rows, checkpoint))
