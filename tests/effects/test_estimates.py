"""A regression's numbers, against statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.discrete.conditional_models import ConditionalLogit

from fedspn.base.effects.request import design_of
from fedspn.base.schemas.load import load_schema
from fedspn.base.tables.read.reader import TableReader
from spn.effects import reference
from spn.effects.rows import Rows
from tests.effects.fitting import (
    assert_exact,
    assert_within_rounding,
    by_statsmodels,
    expected_numbers,
    in_the_clear,
    numbers,
    on_shares,
    options_for,
    patients,
    prepared,
    run_on_shares,
)
from tests.federation import real_data

TABLE = patients(1500)
COLUMNS = {"columns": ["sex", "stage", "treated", "age"], "linear": ["age"]}
TERMS = "sex + stage + treated + age"
MEASURES = ["odds-ratio", "risk-ratio", "risk-difference", "mean-difference"]


def outcome_of(measure):
    return "pressure" if measure == "mean-difference" else "dead"


def compare(fitting, table, measure, strata, exact):
    outcome = outcome_of(measure)
    fit = fitting(table, outcome=outcome, measure=measure, strata=strata, exact=exact, **COLUMNS)
    formula = f"{outcome} ~ {TERMS} + C(site)" if strata else f"{outcome} ~ {TERMS}"
    model = by_statsmodels(table, formula, measure)
    (assert_exact if exact else assert_within_rounding)(fit, *expected_numbers(model))
    expected = model.wald_test("stage[T.II], stage[T.III], stage[T.IV]", scalar=True, use_f=False)
    stage = next(test for test in fit.tests if test.term == 1)
    assert stage.degrees_of_freedom == 3
    limit = 0.01 if exact else 1 / 8 + 0.02 * expected.statistic**0.5
    assert abs(stage.statistic**0.5 - expected.statistic**0.5) < limit


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("strata", [None, "site"])
@pytest.mark.parametrize("measure", MEASURES)
def test_every_measure_agrees_with_statsmodels(measure, strata, exact):
    compare(in_the_clear, TABLE, measure, strata, exact)


@pytest.mark.parametrize(
    ("measure", "strata", "exact"),
    [
        ("odds-ratio", None, True),
        pytest.param("risk-ratio", "site", False, marks=pytest.mark.slow),
        pytest.param("odds-ratio", "site", False, marks=pytest.mark.slow),
        pytest.param("risk-difference", None, False, marks=pytest.mark.slow),
        pytest.param("mean-difference", "site", True, marks=pytest.mark.slow),
    ],
)
def test_every_measure_agrees_with_statsmodels_on_shares(measure, strata, exact):
    compare(on_shares, TABLE, measure, strata, exact)


@pytest.mark.slow
def test_five_holders_open_what_the_reference_does():
    design, sites = prepared(patients(900, seed=3, sites=5), **COLUMNS)
    assert run_on_shares(design, sites, threshold=2)[0] == reference.regress(design, sites)[0]


@pytest.mark.parametrize("split_by", ["dead", "stage", "age"])
def test_the_split_of_the_rows_changes_nothing(split_by):
    fit = in_the_clear(TABLE.assign(site=TABLE[split_by]), exact=True, **COLUMNS)
    assert_exact(fit, *expected_numbers(by_statsmodels(TABLE, f"dead ~ {TERMS}")))


@pytest.mark.parametrize("measure", ["odds-ratio", "risk-ratio", "risk-difference"])
def test_a_rare_outcome_with_a_strong_effect_converges(measure):
    table, random = patients(20_000, seed=1), np.random.default_rng(1)
    table["flag"] = random.random(len(table)) < 0.01
    table["dead"] = random.random(len(table)) < np.where(table.flag, 0.5, 0.002)
    fit = in_the_clear(table, columns=["sex", "flag"], measure=measure, exact=True)
    family = {"odds-ratio": sm.families.Binomial, "risk-ratio": sm.families.Poisson}
    model = smf.glm(
        "dead ~ sex + flag",
        table.assign(dead=table.dead.astype(float)),
        family=family.get(measure, sm.families.Gaussian)(),
    ).fit(cov_type="nonrobust" if measure == "odds-ratio" else "HC0")
    assert_exact(fit, *expected_numbers(model))


def test_a_reference_value_and_an_event_can_be_chosen():
    fit = in_the_clear(
        TABLE, columns=["stage"], reference={"stage": "III"}, event=False, exact=True
    )
    model = by_statsmodels(TABLE.assign(dead=~TABLE.dead), "dead ~ C(stage, Treatment('III'))")
    assert_exact(fit, *expected_numbers(model))


@pytest.mark.parametrize("fitting", [in_the_clear, pytest.param(on_shares, marks=pytest.mark.slow)])
def test_an_interaction_gives_an_effect_in_each_group_and_one_test(fitting):
    fit = fitting(TABLE, columns=["stage", "treated"], interaction="treated:stage", exact=True)
    assert_exact(fit, *expected_numbers(by_statsmodels(TABLE, "dead ~ stage + stage:treated")))
    tests = by_statsmodels(TABLE, "dead ~ stage * treated").wald_test_terms(scalar=True).table
    (test,) = (each for each in fit.tests if each.of_interaction)
    assert test.degrees_of_freedom == 3
    assert test.statistic == pytest.approx(tests.statistic["stage:treated"], abs=0.02)


def test_a_linear_column_can_interact():
    fit = in_the_clear(
        TABLE, columns=["sex", "age"], linear="age", interaction="age:sex", exact=True
    )
    model = by_statsmodels(TABLE.assign(age=TABLE.age - fit.centre), "dead ~ sex + sex:age")
    assert_exact(fit, *expected_numbers(model))


def with_gaps():
    table = TABLE.astype({"dead": object})
    table.loc[table.index % 10 == 0, "stage"] = None
    table.loc[table.index % 14 == 1, "age"] = np.nan
    table.loc[table.index % 50 == 2, "dead"] = None
    return table


def test_incomplete_rows_are_left_out_and_counted():
    table = with_gaps()
    fit, complete = in_the_clear(table, exact=True, **COLUMNS), table.dropna()
    assert_exact(fit, *expected_numbers(by_statsmodels(complete, f"dead ~ {TERMS}")))
    left_out = 30, len(table) - len(complete) - 30, 0
    assert fit.counts == (len(complete), complete.dead.sum(), *left_out)


def test_missing_cells_can_be_a_category():
    table = with_gaps()
    fit = in_the_clear(
        table, columns=["stage", "age"], linear="age", missing="category", exact=True
    )
    filled = table.assign(gap=table.age.isna() * 1.0).fillna({"stage": "none", "age": 62})
    values, errors = expected_numbers(by_statsmodels(filled.dropna(), "dead ~ stage + age + gap"))
    found = numbers(fit)[:, :-1]  # the last depends on the age at which missing cells are put
    assert np.abs((found - [values[:-1], errors[:-1]]) / errors[:-1]).max() < 0.01
    assert fit.counts.used == len(table) - 30


def test_sites_of_three_patients_use_the_conditional_likelihood():
    table = patients(450, seed=2).assign(site=np.arange(450) // 3)
    random = np.random.default_rng(2)
    risks = expit(random.normal(0, 1, 150)[table.site] + table.treated + (table.age - 62) / 20)
    table["dead"] = random.random(450) < risks
    fit = in_the_clear(table, columns=["treated", "age"], linear="age", strata="site", exact=True)
    mixed = table[table.groupby("site").dead.transform("nunique") == 2]
    x = mixed[["treated", "age"]].astype(float) - [0, 62]
    model = ConditionalLogit(mixed.dead.astype(int), x, groups=mixed.site).fit(method="newton")
    assert_exact(fit, model.params.to_numpy(), model.bse.to_numpy())


@pytest.mark.parametrize(
    ("strata", "expected"), [(None, [0.97, 0.85, 1.12]), ("site", [1.36, 1.13, 1.63])]
)
def test_a_scan_at_thirty_stroke_hospitals(strata, expected):
    folder = real_data("stroke")
    schema, raw = load_schema(folder / "schema.yaml"), pd.read_csv(folder / "stroke.csv.gz")
    codes = TableReader.of_file(folder / "stroke.csv.gz", schema).read()
    columns = ["ct_done", "age", "sex", "conscious", "subtype"]
    design = design_of(
        schema, options_for(columns=columns, linear="age", strata=strata, exact=True)
    )
    own = [(raw.hospital == each).to_numpy() for each in raw.hospital.value_counts().index[:30]]
    sites = [Rows.of(design, codes[rows], {0: raw.age[rows].to_numpy()}) for rows in own]
    value, error = numbers(reference.regress(design, sites)[0])[:, 0]
    assert np.exp(value + error * np.array([0, -1.96, 1.96])).round(2).tolist() == expected
