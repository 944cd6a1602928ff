"""Conditionals, predictions, imputation and sampling, all as ratios of marginal densities.

Each takes `ask`, which gives the log-density of rows with their missing cells marginalised.
How many rows are asked never depends on an answer.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from spn.encoding import MISSING, Codes, Floats, column_starts, value_columns

Ask = Callable[[Codes], Floats]
ROUNDING_ERROR = 5e-4
"""No sound model's rounding takes a log-probability further above zero."""
_RARE_BELOW, _RARE_PART_OF_AVERAGE = 0.01, 0.1
_CELLS_AT_ONCE = 5_000_000


class ImpossibleAnswerError(ArithmeticError):
    """The answers imply a probability above 1, so at least one of them was damaged."""


def _at_most_certain(log_probabilities: Floats) -> Floats:
    if (log_probabilities > ROUNDING_ERROR).any():
        raise ImpossibleAnswerError
    return np.minimum(log_probabilities, 0.0)


def _normalised(log_densities: Floats) -> Floats:
    weights = np.exp(log_densities - log_densities.max(axis=-1, keepdims=True))
    probabilities: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return probabilities


def conditional_log_density(ask: Ask, codes: Codes, given: Sequence[int]) -> Floats:
    """Return each row's log-probability, given its cells in the columns `given`."""
    evidence = np.full_like(codes, MISSING)
    evidence[:, given] = codes[:, given]
    joint, marginal = np.split(ask(np.concatenate([codes, evidence])), 2)
    return _at_most_certain(joint - marginal)


def _with_each_value(ask: Ask, codes: Codes, column: int, size: int) -> Floats:
    step = max(1, _CELLS_AT_ONCE // (size * codes.shape[1]))
    parts: list[Floats] = [np.zeros((0, size))]
    for start in range(0, len(codes), step):
        variants = np.repeat(codes[start : start + step, None], size, axis=1)
        variants[:, :, column] = np.arange(size)
        parts.append(ask(variants.reshape(-1, codes.shape[1])).reshape(-1, size))
    return np.concatenate(parts)


def predict(ask: Ask, codes: Codes, column: int, size: int) -> Floats:
    """Return the probability of each of the `size` values of `column`, as rows by values.

    The rows' own cells in `column` are ignored.
    """
    return _normalised(_with_each_value(ask, codes, column, size))


def density_and_prediction(ask: Ask, codes: Codes, column: int, size: int) -> tuple[Floats, Floats]:
    """Return each row's log-density and the result of `predict`, asking no more than it does.

    `predict` asks for the row with each value of `column`. The row's own density is one of those
    answers, or their sum if its cell is missing.
    """
    variants, own = _with_each_value(ask, codes, column, size), codes[:, column]
    summed = _at_most_certain(np.logaddexp.reduce(variants, axis=1))
    log_densities = np.where(own == MISSING, summed, variants[np.arange(len(own)), own])
    return log_densities, _normalised(variants)


def evidence_log_density(log_densities: Floats, risks: Floats, own: Codes) -> Floats:
    """Take the predicted column's `own` cells out of the results of `density_and_prediction`."""
    own_risks = np.where(own == MISSING, 1, risks[np.arange(len(own)), own])
    return np.asarray(log_densities - np.log(own_risks.clip(min=np.finfo(float).tiny)))


def without_each_cell(ask: Ask, codes: Codes, column: int, size: int) -> tuple[Floats, Floats]:
    """Return the log-density of each row's cells outside `column`, and `predict` for each row with
    each cell hidden in turn, as rows by columns by values.

    The entry at `column` itself is the prediction with nothing hidden.

    Unknown cells are hidden too, so that the number of rows asked does not tell how many there are.
    """
    width = codes.shape[1]
    step = max(1, _CELLS_AT_ONCE // (size * width**2))
    parts: list[Floats] = [np.zeros((0, size))]
    for start in range(0, len(codes), step):
        variants = np.where(np.eye(width), np.int16(MISSING), codes[start : start + step, None])
        parts.append(_with_each_value(ask, variants.reshape(-1, width), column, size))
    answers = np.concatenate(parts).reshape(len(codes), width, size)
    return np.logaddexp.reduce(answers[:, column], axis=1), _normalised(answers)


def joint_table(ask: Ask, evidence: Codes, columns: Sequence[int], sizes: Sequence[int]) -> Floats:
    """The probability of each combination of `columns`, the last varying fastest.

    It is conditional on any one row of `evidence` holding. Those rows must be mutually exclusive.
    """
    combinations = list(product(*(range(sizes[column]) for column in columns)))
    variants = np.repeat(evidence[:, None], len(combinations), axis=1)
    variants[:, :, columns] = combinations
    answers = ask(variants.reshape(-1, len(sizes))).reshape(len(evidence), -1)
    return _normalised(np.logaddexp.reduce(answers))


def rare_values(ask: Ask, sizes: Sequence[int]) -> list[int]:
    """Return the positions, among all columns' values, of those that are very improbable."""
    columns, positions = value_columns(sizes), np.arange(sum(sizes))
    rows = np.full((len(positions), len(sizes)), MISSING, np.int16)
    rows[positions, columns] = positions - column_starts(sizes)[columns]
    bounds = np.minimum(_RARE_BELOW, _RARE_PART_OF_AVERAGE / np.array(sizes)[columns])
    return np.flatnonzero(np.exp(ask(rows)) < bounds).tolist()


def impute(
    ask: Ask, codes: Codes, sizes: Sequence[int], skipped: Sequence[int] = ()
) -> tuple[Codes, Floats]:
    """Each missing cell's likeliest value given its row's known cells, and that probability.

    A missing cell in one of the `skipped` columns stays missing, and its probability is NaN.
    """
    filled, probabilities = codes.copy(), np.where(codes == MISSING, np.nan, 1)
    cells = np.argwhere((codes == MISSING) & ~np.isin(np.arange(len(sizes)), skipped))
    step = max(1, _CELLS_AT_ONCE // (max(sizes) * len(sizes)))
    for start in range(0, len(cells), step):
        rows, columns = cells[start : start + step].T
        exists = np.arange(max(sizes)) < np.array(sizes)[columns, None]
        cell, value = np.nonzero(exists)
        variants, answers = codes[rows[cell]], np.full(exists.shape, -np.inf)
        variants[np.arange(len(cell)), columns[cell]] = value
        answers[exists] = ask(variants)
        distributions = _normalised(answers)
        filled[rows, columns] = distributions.argmax(axis=1)
        probabilities[rows, columns] = distributions.max(axis=1)
    return filled, probabilities


def completed(
    ask: Ask, codes: Codes, sizes: Sequence[int], skipped: Sequence[int], rng: np.random.Generator
) -> Codes:
    """Draw each row's missing cells jointly: each in turn, given the known and the drawn ones.

    The `skipped` columns are left as they are.
    """
    codes = codes.copy()
    for column, size in enumerate(sizes):
        rows = np.flatnonzero(codes[:, column] == MISSING)
        if len(rows) and column not in skipped:
            bounds = np.cumsum(predict(ask, codes[rows], column, size), axis=1)[:, :-1]
            codes[rows, column] = (rng.random(len(rows))[:, None] >= bounds).sum(axis=1)
    return codes


def sample(
    ask: Ask, evidence: Codes, count: int, sizes: Sequence[int], rng: np.random.Generator
) -> Codes:
    """Draw `count` rows given `evidence`: each missing column in turn, given all before it."""
    codes = np.repeat(evidence[None], count, axis=0)
    for step, column in enumerate(np.flatnonzero(evidence == MISSING).tolist()):
        distributions = predict(ask, codes if step else codes[:1], column, sizes[column])
        bounds = np.cumsum(distributions, axis=1)[:, :-1]
        codes[:, column] = (rng.random(count)[:, None] >= bounds).sum(axis=1)
    return codes
