"""Tables on which a regression must give the right result or none."""

import numpy as np
import pytest

from tests.effects.fitting import (
    assert_exact,
    assert_within_rounding,
    by_statsmodels,
    expected_numbers,
    in_the_clear,
    numbers,
    on_shares,
    patients,
    statuses,
)

TABLE = patients(1200, seed=5)
both_ways = pytest.mark.parametrize(
    "fitting", [in_the_clear, pytest.param(on_shares, marks=pytest.mark.slow)]
)


def assert_no_numbers(fit, failure):
    assert fit.failure == failure
    assert all(each.value is None for each in fit.estimates)
    assert not fit.tests


@pytest.mark.parametrize("exact", [True, False])
def test_a_value_with_no_events_is_left_out_with_its_rows(exact):
    table = TABLE.assign(dead=TABLE.dead & (TABLE.stage != "II"))
    fit = in_the_clear(table, columns=["sex", "stage"], exact=exact)
    assert statuses(fit, 1) == ["reference", "rare", "estimated", "estimated"]
    assert abs(fit.counts.rare_value - (table.stage == "II").sum()) <= (0 if exact else 2)
    model = by_statsmodels(table[table.stage != "II"], "dead ~ sex + stage")
    (assert_exact if exact else assert_within_rounding)(fit, *expected_numbers(model))


def test_a_column_that_is_the_outcome_gives_no_fit():
    fit = in_the_clear(TABLE.assign(flag=TABLE.dead), columns=["sex", "flag"], exact=True)
    assert_no_numbers(fit, "too few")
    assert statuses(fit, 1) == ["rare", "rare"]


@both_ways
@pytest.mark.parametrize("exact", [True, False])
def test_separation_by_a_number_is_reported(fitting, exact):
    table = TABLE.assign(dead=TABLE.age > 65)
    fit = fitting(table, columns=["sex", "age"], linear="age", exact=exact)
    assert_no_numbers(fit, "not converged")
    assert statuses(fit, 1) == ["diverging"]


@pytest.mark.parametrize("measure", ["odds-ratio", "risk-ratio"])
@pytest.mark.parametrize("exact", [True, False])
def test_separation_by_two_columns_together_is_reported(measure, exact):
    """Nobody is flagged without being treated, and nobody dies who is treated but not flagged."""
    flag = TABLE.flag & TABLE.treated
    table = TABLE.assign(flag=flag, dead=TABLE.dead & (flag | ~TABLE.treated))
    fit = in_the_clear(table, columns=["sex", "treated", "flag"], measure=measure, exact=exact)
    assert_no_numbers(fit, "not converged")
    assert statuses(fit, 1)[1] == statuses(fit, 2)[1] == "diverging"


@both_ways
def test_collinear_columns_are_named_and_still_adjusted_for(fitting):
    table = TABLE.assign(flag=TABLE.treated)
    fit = fitting(table, columns=["treated", "sex", "flag"], exact=True)
    assert statuses(fit, 0) == statuses(fit, 2) == ["reference", "collinear"]
    values, errors = expected_numbers(by_statsmodels(table, "dead ~ sex + treated"))
    assert_exact(fit, values[:1], errors[:1])


def test_collinear_numbers_are_named():
    table = TABLE.assign(year=2020 - TABLE.age)
    fit = in_the_clear(table, columns=["sex", "age", "year"], linear=["age", "year"], exact=True)
    assert statuses(fit, 1) == statuses(fit, 2) == ["collinear"]
    values, errors = expected_numbers(by_statsmodels(table, "dead ~ sex + age"))
    assert_exact(fit, values[:1], errors[:1])


def test_a_column_that_only_tells_the_sites_apart_has_no_effect_within_them():
    table = TABLE.assign(flag=TABLE.site == 0)
    fit = in_the_clear(table, columns=["sex", "flag"], strata="site", exact=True)
    assert statuses(fit, 1) == ["reference", "collinear"]
    assert_exact(fit, *expected_numbers(by_statsmodels(table, "dead ~ sex + C(site)")))


@pytest.mark.parametrize("strata", [None, "site"])
def test_a_value_may_be_absent_at_one_site(strata):
    table = TABLE[(TABLE.site != 1) | (TABLE.stage != "I")]
    fit = in_the_clear(table, columns=["stage"], strata=strata, exact=True)
    model = by_statsmodels(table, "dead ~ stage + C(site)" if strata else "dead ~ stage")
    assert_exact(fit, *expected_numbers(model))


def test_a_reference_that_is_absent_everywhere_gives_way_to_the_next_value():
    table = TABLE[TABLE.stage != "I"]
    fit = in_the_clear(table, columns=["stage"], exact=True)
    assert statuses(fit, 0) == ["rare", "reference", "estimated", "estimated"]
    assert_exact(fit, *expected_numbers(by_statsmodels(table, "dead ~ stage")))


@pytest.mark.parametrize("measure", ["odds-ratio", "risk-ratio"])
def test_a_site_with_no_events_adds_nothing_to_a_ratio_within_sites(measure):
    table = TABLE.assign(dead=TABLE.dead & (TABLE.site != 2))
    fit = in_the_clear(table, columns=["stage"], strata="site", measure=measure, exact=True)
    model = by_statsmodels(table[table.site != 2], "dead ~ stage + C(site)", measure)
    assert_exact(fit, *expected_numbers(model))


@both_ways
def test_a_calendar_year_can_be_linear_whatever_its_bins(fitting):
    fit = fitting(TABLE, columns=["sex", "year"], linear="year", exact=True)
    model = by_statsmodels(TABLE.assign(year=TABLE.year - 2019), "dead ~ sex + year")
    assert_exact(fit, *expected_numbers(model))


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_a_number_may_have_any_unit(unit):
    fit = in_the_clear(TABLE.assign(year=TABLE.age * unit), columns="year", linear="year")
    values, errors = expected_numbers(by_statsmodels(TABLE, "dead ~ age"))
    assert_within_rounding(fit, values / unit, errors / unit)


def test_a_constant_number_gets_no_estimate():
    fit = in_the_clear(TABLE.assign(year=2019), columns=["sex", "year"], linear="year", exact=True)
    assert statuses(fit, 1) == ["flat"]
    assert_exact(fit, *expected_numbers(by_statsmodels(TABLE, "dead ~ sex")))


@both_ways
def test_a_mean_that_is_predicted_almost_perfectly_keeps_its_standard_errors(fitting):
    noise = np.random.default_rng(0).normal(0, 0.5, len(TABLE))
    table = TABLE.assign(pressure=2 * TABLE.age + TABLE.treated + noise)
    options = {"outcome": "pressure", "measure": "mean-difference", "linear": "age"}
    fit = fitting(table, columns=["treated", "age"], **options)
    model = by_statsmodels(table, "pressure ~ treated + age", "mean-difference")
    assert_within_rounding(fit, *expected_numbers(model))
    perfect = fitting(table.assign(pressure=2 * table.age), columns=["treated", "age"], **options)
    assert_no_numbers(perfect, "not converged")


@both_ways
def test_too_few_events_give_no_fit(fitting):
    fit = fitting(TABLE.assign(dead=TABLE.index < 7), columns=["sex", "age"], linear="age")
    assert_no_numbers(fit, "too few")
    assert fit.counts == (len(TABLE), 0, 0, 0, 0)


def test_a_group_without_the_reference_value_has_no_effect_in_an_interaction():
    table = TABLE.assign(treated=TABLE.treated | (TABLE.stage == "IV"))
    fit = in_the_clear(table, columns=["stage", "treated"], interaction="treated:stage", exact=True)
    assert statuses(fit, 1)[-2:] == ["rare", "rare"]
    model = by_statsmodels(table[table.stage != "IV"], "dead ~ stage + stage:treated")
    assert numbers(fit).shape == (2, 5)
    assert_exact(fit, *expected_numbers(model))
