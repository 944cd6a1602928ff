"""The search for cohorts that add up to a few patients."""

from itertools import product

import numpy as np
import pytest

from spn.disclosure.differencing import least_remainder


def test_many_cohorts_that_add_up_to_one_row_are_found_among_others():
    random = np.random.default_rng(0)
    band = random.integers(8, size=2000)
    band[7] = 8
    unrelated = list(random.random((12, 2000)) < 0.5)
    earlier = [band >= 0, *unrelated, *(band == each for each in range(7))]
    found = least_remainder(band == 7, earlier)
    assert (found.rows, found.others) == (1, (0, *range(13, 20)))


def test_a_repeated_cohort_is_not_blamed_for_two_others_that_are_close():
    age = np.arange(1000)
    found = least_remainder(age % 2 == 0, [age >= 0, age % 2 == 0, age < 300, age < 301])
    assert found.rows > 100


def test_an_empty_cohort_has_no_remainder():
    assert least_remainder(np.zeros(5, bool), [np.ones(5, bool)]) is None


@pytest.mark.parametrize("seed", range(20))
def test_no_sum_or_difference_of_three_ranges_leaves_fewer_rows(seed):
    random = np.random.default_rng(seed)
    age = random.integers(100, size=500)
    ends = np.sort(random.integers(100, size=(3, 2)))
    new, *others = ((low <= age) & (age <= high) for low, high in ends)
    earlier = np.array([age >= 0, *others])
    left = [
        np.count_nonzero(new + np.dot(signs, earlier)) for signs in product((-1, 0, 1), repeat=3)
    ]
    assert 0 < least_remainder(new, list(earlier)).rows <= min(filter(None, left))
