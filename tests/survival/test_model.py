"""The survival model in memory: against a library's fit, on shares, and with noise."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index

from fedspn import InputError
from services.party.work import announcing
from spn.dp import training as noisy
from spn.dp.announcements import AnnouncementError
from spn.dp.hazard_regression import NoisyLifeTable
from spn.dp.hazard_statistics import HazardGradient, LifeTable, with_follow_up
from spn.dp.mechanism import UNIT, Mechanism, Noisy, rho_for
from spn.dp.schedule import measurements
from spn.dp.statistics import on_grid
from spn.encoding import MISSING
from spn.hazard import site_check
from spn.hazard.layout import block_log_densities, entry_mixture
from spn.hazard.regression import Patients
from spn.hazard.support import TooLittleFollowUpError
from spn.learning.training import pool, pooled_support
from spn.model.evaluation import log_density
from spn.schema import Schema
from tests.federation import assert_close
from tests.spn import on_shares
from tests.survival.trained import (
    FIELDS,
    PREDICTORS,
    Training,
    public_case,
    synthetic_patients,
    true_rates,
)

EDGES = [1, 2, 4]
NOTHING = pd.DataFrame([{}])
EVERY_PATIENT = pd.DataFrame(
    itertools.product(["I", "II", "III"], [False, True], [False, True]), columns=PREDICTORS
)


def trained(tables, **options):
    training = Training.synthetic(tables, **options)
    return training, pool(training.plan, training.prepared())


def pooled_poisson_survival(tables):
    """Of EVERY_PATIENT at the EDGES, by statsmodels on all sites' rows, with the same ridge."""
    rows, lines = pd.concat(tables, ignore_index=True), []
    for interval, (start, end) in enumerate(itertools.pairwise([0, *EDGES])):
        time = (np.minimum(rows["years"], end) - np.maximum(rows["start"], start)).clip(lower=0)
        event = (rows["status"] == 2) & (rows["years"] > start) & (rows["years"] <= end)
        lines.append(rows[PREDICTORS].assign(interval=interval, time=time, event=event)[time > 0])
    fitted = pd.concat(lines)
    asked = pd.concat([EVERY_PATIENT.assign(interval=interval) for interval in range(3)])
    design = pd.get_dummies(pd.concat([fitted, asked])[["interval", *PREDICTORS]].astype(str))
    design, ridge = design.to_numpy(float), np.diag([0.0] * 3 + [6.0] * 7)
    model = sm.GLM(
        fitted["event"].to_numpy(float),
        design[: len(fitted)],
        sm.families.Poisson(),
        exposure=fitted["time"].to_numpy(),
    )
    b = np.repeat([-1.0, 0.0], [3, 7])
    for _ in range(30):
        b += np.linalg.solve(ridge - model.hessian(b), model.score(b) - ridge @ b)
    rates = np.exp(design[len(fitted) :] @ b).reshape(3, -1).T
    return np.exp(-np.cumsum(rates * np.diff([0, *EDGES]), axis=1))


@pytest.fixture(scope="module")
def usual():
    return trained([synthetic_patients(count, count) for count in (30, 600, 2000)], components=24)


def test_small_sites_give_the_fit_on_pooled_rows_even_if_one_has_no_events():
    tables = [synthetic_patients(count, count) for count in (12, 90, 300)]
    tables[0]["status"] = 1
    training, model = trained(tables)
    assert_close(
        training.survival(model, EVERY_PATIENT, EDGES), pooled_poisson_survival(tables), 2e-3
    )


def test_large_sites_with_different_baselines_come_close_to_it():
    tables = [synthetic_patients(4000, seed) for seed in range(3)]
    tables[0]["years"] *= 0.4
    training, model = trained(tables, components=3)
    assert_close(
        training.survival(model, EVERY_PATIENT, EDGES), pooled_poisson_survival(tables), 0.01
    )


def test_delayed_entry_counts_only_the_time_under_observation():
    tables = []
    for seed in range(3):
        rows = synthetic_patients(700, seed)
        rows["start"] = np.random.default_rng(seed + 9).uniform(-1, 2, len(rows)).clip(min=0)
        tables.append(rows[rows["years"] > rows["start"]])
    training, model = trained(tables)
    got = training.survival(model, EVERY_PATIENT, EDGES)
    assert_close(got, pooled_poisson_survival(tables), 2e-3)
    truth = np.exp(-true_rates(EVERY_PATIENT)[:, None] * EDGES)
    ignored = pooled_poisson_survival([rows.assign(start=0.0) for rows in tables])
    assert np.abs(got - truth).mean() < np.abs(ignored - truth).mean() / 2


def test_events_at_time_zero_and_on_an_edge_belong_to_the_interval_that_ends_there():
    rows = synthetic_patients(300, 0).assign(years=5.0, status=1)
    rows.loc[:29, ["years", "status"]] = 0.0, 2
    rows.loc[30:59, ["years", "status"]] = 1.0, 2
    training, model = trained([rows[site::3] for site in range(3)])
    first, *later = training.survival(model, NOTHING, EDGES)[0]
    assert first == pytest.approx(0.8, abs=0.01)
    assert later == pytest.approx([first, first], abs=1e-3)


def test_unknown_cells_give_the_mean_curve_of_the_patients_who_match(usual):
    """Smokers are censored sooner, so the patients who are still at risk would give another."""
    training, model = usual
    rows = pd.concat(training.tables, ignore_index=True)
    own = training.survival(model, rows, EDGES)
    assert_close(training.survival(model, NOTHING, EDGES)[0], own.mean(axis=0), 0.003)
    for name in PREDICTORS:
        for value, matching in rows.groupby(name):
            got = training.survival(model, pd.DataFrame({name: [value]}), EDGES)[0]
            assert_close(got, own[matching.index].mean(axis=0), 0.02)


def test_the_hazard_is_a_ratio_of_two_densities_of_the_whole_network(usual):
    training, model = usual
    plan, codes = training.plan, training.codes(EVERY_PATIENT)
    codes[::2, 0] = MISSING
    layout = plan.survival
    hazards = layout.log_hazards(block_log_densities(layout, model, codes))
    for interval in range(3):
        codes[:, layout.time_column] = interval
        logs = []
        for status in (0, 1):
            codes[:, layout.outcome_column] = status
            logs.append(log_density(plan.circuit, model, codes))
        assert_close(logs[1] - logs[0], hazards[:, interval])


def test_the_first_block_describes_the_patients_at_entry(usual):
    training, model = usual
    plan, rows = training.plan, pd.concat(training.tables)
    at_entry = entry_mixture(plan.survival, model)
    got = np.exp(log_density(plan.base_circuit, at_entry, training.codes(EVERY_PATIENT)))
    assert_close(got, rows.value_counts(PREDICTORS, normalize=True).sort_index(), 0.02)


def test_the_horizon_counts_patients_and_not_intervals():
    rows = synthetic_patients(200, 0, longest=1.6)
    for count, horizon in ((4, 1.5), (5, 4)):
        rows.loc[: count - 1, "years"] = 9.0
        training = Training.synthetic([rows[site::3] for site in range(3)], components=3)
        assert pooled_support(training.plan, training.prepared()).horizon == horizon


@pytest.mark.parametrize(
    ("cells", "message"), [({"status": 1}, "no events"), ({"years": 0.01}, "check the unit")]
)
def test_no_model_is_fitted_without_events_or_follow_up(cells, message):
    with pytest.raises(TooLittleFollowUpError, match=message):
        trained([synthetic_patients(40, seed).assign(**cells) for seed in range(3)], components=3)


@pytest.mark.parametrize("status", ["as agreed", "reversed", "no events"])
def test_only_a_site_that_reverses_its_status_fails_its_check(usual, status):
    training, model = usual
    rows, layout = synthetic_patients(400, 5), training.plan.survival
    rows["status"] = {"as agreed": rows["status"], "reversed": 3 - rows["status"], "no events": 1}[
        status
    ]
    patients = Patients(training.codes(rows), training.follow_up(rows)[0])
    log_hazards = layout.log_hazards(block_log_densities(layout, model, patients.codes))
    assert site_check.fails(patients, log_hazards[:, 0]) == (status == "reversed")


def test_too_many_copies_are_refused_before_any_row_is_read():
    fields = [*FIELDS[:4], FIELDS[4] | {"bins": list(range(1, 101))}, FIELDS[5]]
    training = replace(Training.synthetic([None] * 3, components=30), schema=Schema(fields=fields))
    with pytest.raises(InputError, match=r"twice for each of 100 intervals.* at most 20"):
        _ = training.plan


def test_training_on_shares_agrees_with_the_reference():
    """Nobody enters before the second interval, and nobody is followed to the last edge."""
    tables = [synthetic_patients(count, count, 2.0) for count in (3, 200, 1000)]
    tables = [rows.assign(start=1.0, years=rows["years"] + 1) for rows in tables]
    tables[1].loc[::3, "stage"], tables[2].loc[::7, "years"] = None, np.nan
    training = Training.synthetic(tables, components=5, holdout=0.1)
    sites = training.prepared()
    support = pooled_support(training.plan, sites)
    assert (support.horizon, support.is_observed) == (3, (False, True, True))
    expected, (got, *_) = pool(training.plan, sites), on_shares.train(training.plan, sites, 1)
    rows = pd.concat([EVERY_PATIENT, EVERY_PATIENT[["marker"]], NOTHING])
    assert_close(training.survival(got, rows, EDGES), training.survival(expected, rows, EDGES))
    assert_close(got.log_leaves, expected.log_leaves, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "needed"), [("brca", 0.840), ("rotterdam", 0.672)])
def test_public_cohorts_are_predicted_as_well_as_by_a_pooled_cox_model(name, needed):
    training, scored = public_case(name)
    model, rows = pool(training.plan, training.prepared()), pd.concat(training.tables)
    time, outcome = training.options.time, training.options.outcome
    five_years = training.survival(model, scored, [1825])[:, 0]
    assert concordance_index(scored[time], five_years, scored[outcome]) >= needed

    layout = training.plan.survival
    fitted = pd.DataFrame(layout.design(training.codes(rows)))
    ridge = 6 / len(rows) / fitted.var().to_numpy()  # lifelines penalises standardised columns
    fitted = fitted.assign(time=rows[time].to_numpy(), event=rows[outcome].to_numpy())
    cox = CoxPHFitter(penalizer=ridge).fit(fitted, "time", "event")
    by_cox = cox.predict_survival_function(
        pd.DataFrame(layout.design(training.codes(scored))), [1825]
    )
    assert five_years.mean() == pytest.approx(by_cox.to_numpy().mean(), abs=0.02)
    own = training.survival(model, rows, layout.edges).mean(axis=0)
    assert_close(training.survival(model, NOTHING, layout.edges)[0], own, 0.005)


def every_follow_up(training):
    """Each patient, complete or not, with each way to enter and to leave."""
    times = [0, 1e-9, 0.5, 1, 2, 3.999, 4, 50]
    ways = [(a, b, status) for a in times for b in times for status in (1, 2) if a < b or b == 0]
    patients = pd.concat([EVERY_PATIENT, NOTHING])
    rows = patients.merge(pd.DataFrame(ways, columns=["start", "years", "status"]), how="cross")
    follow_up, usable = training.follow_up(rows)
    return with_follow_up(training.plan.survival, Patients(training.codes(rows)[usable], follow_up))


@pytest.mark.parametrize("scale", [0.01, 1, 60])
def test_the_worst_patient_moves_no_sum_further_than_its_sensitivity(scale):
    """Whatever the first holder announces, and however many intervals the patient spans."""
    training, rng = Training.synthetic([None] * 3, epsilon=1), np.random.default_rng(0)
    rows, sizes = every_follow_up(training), np.array([3, 2, 2])
    arrays = (on_grid(rng.normal(0, scale, shape), 64) for shape in (3, 7, (8, 4)))
    for statistic in (LifeTable(sizes, 3), HazardGradient(sizes, *arrays)):
        before = Mechanism.part(statistic, rows[:37])
        shifts = [Mechanism.part(statistic, np.vstack([rows[:37], row])) - before for row in rows]
        longest = np.linalg.norm(shifts, axis=1).max()
        assert 0.99 * UNIT < longest <= Mechanism.sensitivity(statistic.size)


def test_a_patient_pays_for_the_whole_budget_and_no_more():
    options = Training.synthetic([], epsilon=1, holdout=0.2).options
    costs = zip(measurements(options), noisy.mechanisms(options, 3, 1), strict=True)
    paid = np.bincount(*zip(*((m.held_out, cost.rho) for m, cost in costs), strict=True))
    assert paid == pytest.approx(rho_for(1, 1e-6))


def test_a_site_refuses_a_gradient_out_of_turn_or_out_of_range():
    plan = Training.synthetic([None] * 3, epsilon=1).plan
    gradient = HazardGradient(np.array([3, 2, 2]), np.zeros(3), np.zeros(7), np.ones((8, 4)))
    assert announcing.checked_statistic(announcing.encode(gradient), plan, 3).size == 4
    for number, changes in ((1, {}), (2, {}), (3, {"effects": np.full(7, np.nan)})):
        with pytest.raises(AnnouncementError):
            announcing.checked_statistic(
                announcing.encode(replace(gradient, **changes)), plan, number
            )


def test_a_noisy_life_table_gives_no_estimate_where_exposure_is_lost_in_the_noise():
    layout = Training.synthetic([None] * 3, epsilon=1).plan.survival
    statistic = LifeTable(np.array([3, 2, 2]), 3)
    values = (statistic.scales * [[-4, 9, 2], [900, 400, 20]]).ravel()
    table = NoisyLifeTable.read(layout, statistic, Noisy(values, 10))
    assert (table.support.horizon, table.has_clear_events) == (2, False)
    assert (table.hazards[:2] > 0).all()


@pytest.mark.slow
def test_with_little_noise_the_model_is_close_to_the_fit_on_pooled_rows():
    """The noise moves a risk by about a thousandth here. The rest is what the fit leaves out."""
    tables = [synthetic_patients(2000, seed) for seed in range(3)]
    training = Training.synthetic(tables, epsilon=300, holdout=0.05)
    result = training.with_noise()
    got = training.survival(result.parameters, EVERY_PATIENT, EDGES)
    assert_close(got, pooled_poisson_survival(tables), 0.05)
    assert result.holdout_log_density == pytest.approx(-2.27, abs=0.2)
