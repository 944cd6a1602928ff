"""Standardised differences against their definitions, worked out on the rows."""

from collections import Counter

import numpy as np
import pytest

from fedspn.base.table1.differences import Difference, of_means
from fedspn.base.tabulation import tabulation_record
from spn.encoding import MISSING
from spn.summaries.plan import Scale
from spn.summaries.reference import summary_of
from tests.privacy.test_table_figures import opening
from tests.tabulation.synthetic import SCHEMA


def yang_and_dalton(codes, size):
    """The Mahalanobis distance over all values but the first, by linear algebra."""
    cells = [codes[(codes[:, 0] == group) & (codes[:, 1] != MISSING), 1] for group in (0, 1)]
    if not set(cells[0]) & set(cells[1]):
        return None
    p, q = (np.bincount(own, minlength=size)[1:] / len(own) for own in cells)
    covariance = (np.diag(p) - np.outer(p, p) + np.diag(q) - np.outer(q, q)) / 2
    return np.sqrt((p - q) @ np.linalg.pinv(covariance, 1e-10) @ (p - q))


def two_groups(count, **how):
    rng = np.random.default_rng(0)
    for _ in range(count):
        size, rows = rng.integers(2, 6), int(10 ** rng.uniform(0.7, 4))
        groups, chances = rng.integers(0, 2, rows), rng.dirichlet(np.full(size + 1, 2), 2)
        cells = [rng.choice(size + 1, rows, p=own) - 1 for own in chances]
        codes = np.column_stack([groups, np.choose(groups, cells)])
        table = tabulation_record(opening(codes, [2, size], "c0", rng=rng, **how))
        yield table, table.differences[0], yang_and_dalton(codes, size)


def holds(found, truth):
    return (found["low"] or 0) - 1e-9 <= truth <= (found["high"] or np.inf) + 1e-9


def test_an_exact_difference_of_categories_is_yang_and_daltons():
    for _, found, truth in two_groups(150, exact=True):
        assert found["smd"] == (truth and pytest.approx(truth, abs=1e-7))


def test_rounded_counts_give_a_range_that_holds_it_and_withheld_ones_no_single_figure():
    seen = Counter()
    for table, found, truth in two_groups(300):
        is_withheld = any(entry["count"] is None for entry in table.counts)
        assert truth is None or holds(found, truth)
        if found["smd"] is not None:
            assert not is_withheld
            assert abs(found["smd"] - truth) <= 0.05
        seen[is_withheld, found["smd"] is None] += 1
    assert len(seen) == 3 and min(seen.values()) > 20


def test_noisy_counts_give_only_a_range_which_holds_it_95_times_in_100():
    cases = [(found, truth) for _, found, truth in two_groups(300, deviation=4) if truth]
    assert all(found["smd"] is None for found, _ in cases)
    assert np.mean([holds(*case) for case in cases if case[0]["high"]]) >= 0.95


@pytest.mark.parametrize("exact", [False, True])
def test_a_difference_of_means_is_over_the_root_of_the_mean_variance(exact):
    rng, scale = np.random.default_rng(0), Scale.of(SCHEMA.fields[2])
    for _ in range(20):
        one, other = (rng.normal(*rng.uniform(1, 5, 2), rng.integers(8, 900)) for _ in range(2))
        truth = abs(one.mean() - other.mean()) / np.sqrt((one.var(ddof=1) + other.var(ddof=1)) / 2)
        both = [summary_of(scale, np.sort(own), exact=exact) for own in (one, other)]
        found = of_means([own.mean for own in both], [own.sd for own in both])
        assert found.low <= truth <= found.high
        assert not exact or found.smd == pytest.approx(truth)


@pytest.mark.parametrize("other", [1, 2])
def test_groups_without_any_spread_have_no_difference(other):
    scale = Scale.of(SCHEMA.fields[2])
    both = [summary_of(scale, np.full(9, float(value)), exact=True) for value in (1, other)]
    assert of_means([own.mean for own in both], [own.sd for own in both]) == Difference()
