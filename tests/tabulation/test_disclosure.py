"""Attempts to learn one patient's number from summaries that are not exact."""

import numpy as np
import pytest

from spn.summaries.plan import Scale
from spn.summaries.reference import summary_of

BINS = (50.0, 60.0, 70.0, 80.0)
AGE = Scale(BINS, is_whole=True, span=(0, 120))
AGES = np.arange(40.0, 101)


def opened(numbers, *, exact=False):
    return summary_of(AGE, np.sort(numbers), exact=exact)


def ages_that_fit(others, age, *, exact=False):
    """For an attacker who knows every other patient's age, and sees the summary with this one."""
    seen = opened([*others, age], exact=exact)
    return [guess for guess in AGES if opened([*others, guess], exact=exact) == seen]


def test_nothing_is_opened_of_seven_patients():
    assert opened(np.full(7, 99.0)) == opened(np.zeros(0))


@pytest.mark.parametrize("patients", [8, 12, 13, 40, 999, 5000])
@pytest.mark.parametrize("spread", [0, 3, 12, 400])
def test_a_rounded_mean_hides_a_patient_within_five_deviations_and_five_bins(patients, spread):
    numbers = np.random.default_rng(patients).normal(70, spread, patients)
    mean = opened(numbers).mean
    assert (mean.high - mean.low) * patients >= 5 * max(numbers.std(ddof=1), 10)


@pytest.mark.slow
@pytest.mark.parametrize("patients", [9, 40, 400])
def test_knowing_all_other_patients_seldom_gives_an_age_within_less_than_a_bin(patients):
    rng, fitting = np.random.default_rng(patients), []
    for _ in range(20):
        *others, age = rng.normal(70, 12, patients).round().clip(40, 100)
        fitting.append(len(ages_that_fit(others, age)))
    fitting = np.array(fitting)
    print(f"{patients} patients: median of {np.median(fitting)} ages fit;", end=" ")
    print(f"under 10 in {(fitting < 10).sum()} of 20, and one in {(fitting == 1).sum()}")
    assert np.median(fitting) >= 10
    assert np.mean(fitting == 1) <= 0.05


def test_an_exact_summary_gives_the_patient_to_the_same_attacker():
    assert ages_that_fit([55, 61, 64, 70, 72, 77, 80, 91], 83, exact=True) == [83]


def test_an_extreme_number_still_shows_in_a_rounded_standard_deviation():
    sd = opened([*np.full(999, 70.0), 9000]).sd
    assert 70 + sd.value * np.sqrt(1000) == pytest.approx(9000, rel=0.01)
