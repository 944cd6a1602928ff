"""Hazard ratios and their check, against lifelines and statsmodels, on synthetic patients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from statsmodels.duration.hazard_regression import PHReg

from fedspn.base.schemas.load import load_schema
from spn.effects import reference, rows
from tests.effects.fitting import (
    assert_exact,
    assert_within_rounding,
    numbers,
    run_on_shares,
    statuses,
)
from tests.effects.hazards import (
    EDGES,
    by_lifelines,
    dummies,
    in_the_clear,
    patients,
    prepared,
    rows_of,
    schema_with,
    split,
)
from tests.federation import real_data

TABLE = patients(900, seed=1)
TIED = patients(600, seed=2, step=90)
"""Nearly all events are tied, and many lie on an edge or on another patient's entry."""
MODELS = pytest.mark.parametrize("strata", [None, "site"])


def entered(table):
    return table[table.start < table.days]


def poisson(spans, x):
    x = np.c_[x, pd.get_dummies(spans.interval).to_numpy(float)]
    offset = np.log(spans.days - spans.start).to_numpy()
    return sm.GLM(spans.dead.to_numpy(float), x, sm.families.Poisson(), offset=offset)


def by_poisson(table, edges=EDGES, entry=False):
    spans = split(table, edges, entry=entry)
    fitted = poisson(spans, dummies(spans)).fit(tol=1e-12)
    return fitted.params[:4], fitted.bse[:4]


@pytest.mark.parametrize("table", [TABLE, TIED], ids=["few ties", "many ties"])
@pytest.mark.parametrize("entry", [False, True])
def test_with_strata_it_is_the_stratified_cox_model(table, entry):
    expected = by_lifelines(entered(table) if entry else table, strata=True, entry=entry)
    options = {"strata": "site", "entry": "start" if entry else None}
    assert_exact(in_the_clear(table, exact=True, **options), *expected)
    assert_within_rounding(in_the_clear(table, **options), *expected)


@pytest.mark.parametrize("table", [TABLE, TIED], ids=["few ties", "events on edges"])
@pytest.mark.parametrize("entry", [False, True])
def test_without_strata_it_is_a_poisson_model_of_the_intervals(table, entry):
    expected, options = by_poisson(table, entry=entry), {"entry": "start" if entry else None}
    assert_exact(in_the_clear(table, exact=True, **options), *expected)
    assert_within_rounding(in_the_clear(table, **options), *expected)


@pytest.mark.parametrize("entry", [False, True])
def test_follow_up_beyond_the_last_edge_is_used_as_a_cox_model_uses_it(entry):
    table = entered(TABLE) if entry else TABLE
    fit = in_the_clear(TABLE, exact=True, entry="start" if entry else None)
    assert fit.counts[:3] == (len(table), table.dead.sum(), len(TABLE) - len(table))
    assert (table.dead & (table.days > EDGES[-1])).sum() > 20
    assert np.exp(numbers(fit)[0]) == pytest.approx(
        np.exp(by_lifelines(table, entry=entry)[0]), rel=0.02
    )


@pytest.mark.slow
@MODELS
def test_rotterdam_agrees_with_the_cox_model(strata):
    folder = real_data("rotterdam")
    schema, table = load_schema(folder / "schema.yaml"), pd.read_csv(folder / "rotterdam.csv")
    table = table.assign(site=table.period, **table[["meno", "hormon", "status"]].astype(bool))
    options = {"outcome": "status", "time": "rfstime", "columns": None, "linear": None}
    fit = in_the_clear(table, schema, strata=strata, exact=True, **options)
    (design, _), frame = prepared(table, schema, **options), table[["rfstime", "status"]].copy()
    levels = rows_of(design, table, schema).levels
    for number, term in enumerate(design.terms):
        for level in range(1, term.levels):
            frame[f"{number} {level}"] = levels[:, number] == level
    model = CoxPHFitter().fit(
        frame.assign(site=table.site if strata else 0), "rfstime", "status", strata="site"
    )
    if strata:
        assert_exact(fit, model.params_.to_numpy(), model.standard_errors_.to_numpy())
    assert np.exp(numbers(fit)[0]) == pytest.approx(model.hazard_ratios_.to_numpy(), rel=0.02)


def score_tests(table, strata, entry):
    """Each from the likelihood of a model that has trends, where they are 0 and the rest fits."""
    spans = split(table, entry=entry)
    x = dummies(spans).to_numpy()

    def model(columns):
        if not strata:
            return poisson(spans, columns)
        # statsmodels counts a patient as at risk at the very time of entry.
        options = {"entry": spans.start + 1e-6, "strata": spans.site, "ties": "efron"}
        return PHReg(spans.days.to_numpy(), columns, spans.dead.to_numpy(float), **options)

    fitted = model(x).fit().params
    for tested in ([0], [1, 2], [3], [0, 1, 2, 3]):
        wider = model(np.c_[x[:, tested] * spans.interval.to_numpy()[:, None], x])
        at = np.r_[np.zeros(len(tested)), fitted]
        yield wider.score(at) @ np.linalg.solve(-wider.hessian(at), wider.score(at))


@MODELS
@pytest.mark.parametrize("entry", [False, True])
def test_the_check_of_proportional_hazards_is_the_score_test_of_a_trend(strata, entry):
    expected = np.array(list(score_tests(TIED, strata, entry)))
    options = {"strata": strata, "entry": "start" if entry else None}
    exact = in_the_clear(TIED, exact=True, **options).proportionality
    assert [(test.term, test.degrees_of_freedom) for test in exact] == [
        (0, 1),
        (1, 2),
        (2, 1),
        (None, 4),
    ]
    assert [test.statistic for test in exact] == pytest.approx(expected, rel=0.005, abs=0.01)
    rounded = [test.statistic for test in in_the_clear(TIED, **options).proportionality]
    assert np.sqrt(rounded) == pytest.approx(np.sqrt(expected), abs=1 / 8 + 0.05)


@MODELS
def test_a_competing_event_ends_the_time_at_risk(strata):
    fit = in_the_clear(
        TABLE, outcome="end", event="relapse", censored="alive", strata=strata, exact=True
    )
    relapses = TABLE.assign(dead=TABLE.end == "relapse")
    assert fit.counts.events == relapses.dead.sum()
    assert_exact(fit, *(by_lifelines(relapses, strata=True) if strata else by_poisson(relapses)))


@MODELS
@pytest.mark.parametrize(("dead", "alive", "event"), [(2, 1, None), (0, 1, 0)])
def test_the_coding_of_the_status_makes_no_difference(strata, dead, alive, event):
    schema = schema_with(
        status={"name": "dead", "type": "integer", "categories": sorted([dead, alive])}
    )
    table = TABLE.assign(dead=np.where(TABLE.dead, dead, alive))
    assert in_the_clear(table, schema, event=event, strata=strata) == in_the_clear(
        TABLE, strata=strata
    )


@MODELS
def test_an_event_at_time_0_counts(strata):
    table = TABLE.assign(days=np.where(TABLE.days < 40, 0, TABLE.days))
    assert (table.dead & (table.days == 0)).sum() > 10
    fit = in_the_clear(table, strata=strata, exact=True)
    assert fit.counts[:2] == (len(table), table.dead.sum())
    just_after = table.assign(days=table.days.clip(1e-6))
    assert_exact(fit, *(by_lifelines(table, strata=True) if strata else by_poisson(just_after)))


@MODELS
def test_a_site_with_no_events_is_counted_and_does_no_harm(strata):
    table = TABLE.assign(dead=TABLE.dead & (TABLE.site > 0))
    fit = in_the_clear(table, strata=strata, exact=True)
    assert fit.counts.used == len(table)
    assert_exact(
        fit, *(by_lifelines(table[table.site > 0], strata=True) if strata else by_poisson(table))
    )


@MODELS
@pytest.mark.parametrize("exact", [False, True])
def test_with_no_events_anywhere_there_are_no_estimates(strata, exact):
    fit = in_the_clear(TABLE.assign(dead=False), strata=strata, exact=exact)
    assert (fit.failure, fit.proportionality) == ("too few", ())
    assert all(each.value is None for each in fit.estimates)


@MODELS
def test_nobody_need_be_censored(strata):
    table = TABLE.assign(dead=True)
    expected = by_lifelines(table, strata=True) if strata else by_poisson(table)
    assert_within_rounding(in_the_clear(table, strata=strata), *expected)


@pytest.mark.slow
def test_many_tiny_sites_give_the_stratified_cox_model():
    table = patients(120, seed=3, sites=25)
    assert_exact(in_the_clear(table, strata="site", exact=True), *by_lifelines(table, strata=True))


@MODELS
@pytest.mark.parametrize("effect", [-3, 4])
def test_a_very_large_effect_converges(strata, effect):
    table = patients(900, seed=4, treated=effect)
    expected = by_lifelines(table, strata=True) if strata else by_poisson(table)
    assert_exact(in_the_clear(table, strata=strata, exact=True), *expected)
    assert_within_rounding(in_the_clear(table, strata=strata), *expected)


@pytest.mark.parametrize("factor", [1 / 365.25, 86400])
def test_the_unit_of_time_makes_no_difference(factor):
    table, schema = TABLE.assign(days=TABLE.days * factor), schema_with([e * factor for e in EDGES])
    assert_exact(in_the_clear(table, schema, exact=True), *by_poisson(TABLE))


def test_an_interval_with_no_events_is_left_out_of_an_exact_fit():
    table = TABLE.assign(dead=TABLE.dead & ~TABLE.days.between(181, 365) & (TABLE.days <= 1095))
    fit = in_the_clear(table, schema_with([*EDGES, 5000]), exact=True)
    assert fit.periods == (0, 1, -1, 2, 3, 4, -1, -1, -1)
    assert_exact(fit, *by_poisson(table))


def test_intervals_are_joined_until_each_period_has_more_than_7_events():
    edges = list(range(25, 2000, 25))
    table = TABLE[:300]
    fit = in_the_clear(table, schema_with(edges))
    periods = np.array(fit.periods[:-1])
    events = np.bincount(periods[np.searchsorted(edges, table.days[table.dead])])
    assert events.min() > 7
    assert len(events) > 10
    kept = np.array(edges)[np.diff(periods) > 0]
    assert_within_rounding(fit, *by_poisson(table, list(kept)))


@pytest.mark.parametrize("exact", [False, True])
def test_one_absurdly_long_time_hardly_moves_the_ratios(exact):
    table = TABLE.assign(days=np.where(TABLE.index == 3, 99999, TABLE.days))
    values, errors = by_lifelines(table)
    assert np.abs((numbers(in_the_clear(table, exact=exact))[0] - values) / errors).max() < 0.4


def test_far_times_with_enough_events_are_a_period_of_their_own():
    fit = in_the_clear(TABLE, schema_with([90, 180]))
    assert fit.periods == (0, 1, 2, 3)
    assert_within_rounding(fit, *by_poisson(TABLE, [90, 180, 720]))


@MODELS
def test_a_number_with_a_long_tail_converges(strata):
    table = patients(2000, seed=38, sites=1, treated=2)
    table["age"] = np.exp((table.age - 62) / 8)
    expected = by_lifelines(table, strata=True) if strata else by_poisson(table)
    assert_exact(in_the_clear(table, strata=strata, exact=True), *expected)


def test_patients_who_all_die_first_give_no_estimates():
    table = TABLE.assign(treated=TABLE.dead & (TABLE.days < 100))
    fit = in_the_clear(table, strata="site")
    assert (fit.failure, statuses(fit, 2)) == ("not converged", ["reference", "diverging"])
    assert fit.proportionality == ()


def test_groups_that_are_never_at_risk_together_are_not_compared():
    late = 2000 * TABLE.treated
    table = TABLE.assign(start=late, days=TABLE.days + late)
    fit = in_the_clear(table, strata="site", entry="start", exact=True)
    assert statuses(fit, 2) == ["reference", "collinear"]
    assert statuses(fit, 0) == ["estimated"]


@MODELS
def test_rows_in_batches_add_up_to_the_same(strata, monkeypatch):
    whole = in_the_clear(TIED, strata=strata, entry="start")
    monkeypatch.setattr(rows, "_ROWS_AT_ONCE", 70)
    assert in_the_clear(TIED, strata=strata, entry="start") == whole


@pytest.mark.parametrize(
    ("strata", "exact"),
    [
        ("site", False),
        pytest.param(None, True, marks=pytest.mark.slow),
        pytest.param(None, False, marks=pytest.mark.slow),
        pytest.param("site", True, marks=pytest.mark.slow),
    ],
)
def test_shares_open_what_the_reference_does(strata, exact):
    design, sites = prepared(
        TABLE, schema_with([5, *EDGES, 4000]), strata=strata, exact=exact, entry="start"
    )
    (expected, history), (fit, opened, _) = (
        reference.regress(design, sites),
        run_on_shares(design, sites),
    )
    assert fit.periods == expected.periods
    assert opened[3].keys() == history[3].keys()
    assert all(np.array_equal(opened[3][name], history[3][name]) for name in history[3])
    if not exact:
        assert fit == expected
    assert numbers(fit) == pytest.approx(numbers(expected), rel=1e-3)
    found, wanted = ([test.statistic for test in each.proportionality] for each in (fit, expected))
    assert found == pytest.approx(wanted, rel=1e-3, abs=0.01)
