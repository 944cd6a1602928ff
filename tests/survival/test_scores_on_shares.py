"""A validation at given times: its grids against exact scores, and then shares against floats."""

import numpy as np
import pytest

from fedspn.base.survival.score_records import record_of_opened, record_of_rows
from smpc.algebra import field
from smpc.protocols.inputs import Inputs
from smpc.shares import Shared
from spn.secure.validation import censoring, pooling, timed_figures, timed_scoring
from spn.secure.validation import concordance as secure_concordance
from spn.survival.follow_up import FollowUp
from spn.validation import censored, concordance
from spn.validation import timed_reference as reference
from spn.validation.design import BIN_RISKS, batches_for
from spn.validation.opened import EXACT, FIGURES, unpacked
from spn.validation.reference import bins_of
from spn.validation.timed import TimedDesign, TimedRows, read, shapes
from tests.spn.test_validation import opened_by, shared
from tests.survival.scored import Cohort, cohort
from tests.survival.test_scores import KINDS

EDGES = 0, 1, 2, 5, 9
LOG_RATES = np.linspace(-6, 2, 100)
"""The model of these tests has one predictor, whose values have these."""


def design_for(times, **others):
    sizes = 2, 3, len(LOG_RATES)
    return TimedDesign(sizes, 0, 1, times=times, edges=EDGES, follow_up_columns=(0, 1), **others)


def rows_of(*subgroups):
    def joined(name):
        return np.concatenate([getattr(each.follow_up, name) for each in subgroups])

    log_rates = np.concatenate([each.log_rates for each in subgroups])
    codes = np.zeros((len(log_rates), 3), np.int16)
    codes[:, 2] = np.searchsorted(LOG_RATES[:-1], log_rates)
    parts = np.repeat(np.arange(len(subgroups)), [len(each.log_rates) for each in subgroups])
    return TimedRows(codes, parts, 0, FollowUp(*map(joined, ("entry", "exit", "cause"))))


def in_floats(design, rows):
    log_hazards = LOG_RATES[rows.codes[:, 2], None] + np.log(design.times)
    return reference.histograms(design, rows, log_hazards)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_grids_move_no_figure_by_much_of_its_error(kind, exact):
    patients = cohort(3000, 0, **KINDS[kind])
    design, rows = (
        design_for((5.0,), exact=exact),
        rows_of(patients),
    )
    sums = reference.histograms(design, rows, patients.log_rates[:, None] + np.log(5))
    findings = read(design, reference.validate(design, sums, 0))
    ((opened,),), index = findings.populations, findings.c_index
    if kind == "late entry":
        assert index is None
    else:
        value, variance = censored.concordance(patients.follow_up, patients.risks(5))
        assert abs(index.value - value) <= index.step / 2 + 0.2 * variance**0.5
        assert index.standard_error == pytest.approx(variance**0.5, rel=0.02 if exact else 0.06)
    found = record_of_opened(opened, 5, exact=exact)
    expected = record_of_rows(patients.follow_up, patients.risks(5), 5)
    for name in FIGURES:
        error = expected[f"{name}_se"]
        assert abs(found[name] - expected[name]) <= found[f"{name}_step"] / 2 + 0.1 * error, name
        assert found[f"{name}_se"] == pytest.approx(error, rel=0.01 if exact else 0.06), name
    for name in ("observed", "predicted"):
        assert found[name] == pytest.approx(expected[name], abs=0.002)
    assert found["observed_low"] < expected["observed"] < found["observed_high"]
    assert abs(found["events"] - expected["events"]) <= (0 if exact else 2)


def test_the_two_grids_move_a_risk_by_at_most_what_the_notes_say():
    log_hazards = np.linspace(-20, 5, 400_000)
    rounded = BIN_RISKS[reference.LOGIT_BINS[bins_of(log_hazards)]]
    assert np.abs(rounded + np.expm1(-np.exp(log_hazards))).max() < 0.0025


def on_shares(design, sites):
    batches = batches_for(sum(len(site.codes) for site in sites))

    async def score(predictors):
        rates = predictors.scale(np.rint(LOG_RATES * 2**32).astype(np.int64)[:, None]).sum()
        return rates + Shared.fixed(np.log(design.times))[:, None]

    async def program(session):
        own = sites[session.me]
        counts = (await Inputs(session, pooling.give_counts(own)).each(2))[:, 0]
        inputs = Inputs(session, timed_scoring.give(design, own, batches, session.protocol))
        words = await pooling.pool_rows(session, inputs, design, counts, batches)
        table = await timed_scoring.pool_life_tables(session, inputs, design)
        sums = await timed_scoring.histograms(session, design, score, -30, words, table)
        return await timed_figures.to_open(session, design, sums, Shared.constant([12]))

    return opened_by(program, len(sites), (len(sites) - 1) // 2)


def dealt(rows, *ends):
    places = np.split(np.random.default_rng(0).permutation(len(rows.codes)), ends)
    return [TimedRows(rows.codes[p], rows.subgroups[p], 0, rows.follow_up[p]) for p in places]


def assert_as_in_floats(design, opened, sums):
    """A value at a rounding boundary may fall on either side. Nothing else may differ."""
    found = unpacked(shapes(design), opened)
    expected = unpacked(shapes(design), reference.validate(design, sums, 12))
    for name, array in expected.items():
        if name == "c_index":
            assert found[name][0] == array[0]
            assert np.abs(found[name] - array).max() <= array[0]
        elif name.endswith("_levels"):
            is_real = array > (3000 if design.exact else 60)  # or it is that of a zero error
            assert np.abs(found[name] - array)[is_real].max(initial=0) <= 2, name
        else:
            assert np.abs(found[name] - array).max() <= (2 if name.endswith("_steps") else 0), name
    for flag, *values in (
        ("has_estimate", "estimate_steps", "error_levels"),
        ("has_observed", "observed_steps", "observed_levels"),
        ("has_mean_risk", "mean_risk_steps"),
    ):
        assert not any(found[name][found[flag] == 0].any() for name in values)
    assert not found["counts"][:, 1:, found["enough_rows"][: design.counted] == 0].any()


def test_figures_on_shares_are_those_in_floats():
    design, rows = design_for((5.0,)), rows_of(cohort(300, 1))
    assert_as_in_floats(design, on_shares(design, dealt(rows, 200, 200)), in_floats(design, rows))


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_awkward_subgroups_on_shares_are_right_or_withheld(exact):
    times = np.linspace(0, 6, 80)
    separated = Cohort(FollowUp(np.zeros(80), times, np.ones(80, np.int64)), 1 - times, times)
    subgroups = {
        "late entry": cohort(400, 2, latest_entry=4.0),
        "followed too briefly": cohort(100, 3, followed=3.0),
        "no events": cohort(50, 4, mean=-20),
        "nobody": cohort(0, 5),
        "separated": separated,
    }
    design = design_for((5.0,) if exact else (5.0, 2.0), subgroups=len(subgroups), exact=exact)
    rows = rows_of(*subgroups.values())
    opened = on_shares(design, dealt(rows, 5, 300))
    assert_as_in_floats(design, opened, in_floats(design, rows))
    found = dict(zip(subgroups, read(design, opened).populations[1:], strict=True))
    beyond, *within = found["followed too briefly"]
    assert not beyond.enough_rows
    assert all(at.enough_rows for at in within)
    assert not any(at.enough_rows for at in (*found["no events"], *found["nobody"]))
    assert found["separated"][0].estimates["auc"].value == 1


@pytest.mark.slow
@pytest.mark.parametrize("survivors", [600, 200])
def test_a_million_rows_with_the_largest_weights_stay_within_the_widths(survivors):
    """Nearly all are censored at once. With too few left, each would stand for too many."""
    design, late = design_for((5.0,), exact=True), cohort(2 * survivors, 6, followed=1e6, spread=2)
    early = FollowUp(np.zeros(998_000), np.zeros(998_000), np.zeros(998_000, np.int64))
    rows = rows_of(late, Cohort(early, np.full(998_000, -2.0), early.exit))
    rows.subgroups[:] = 0
    sums, table = in_floats(design, rows), reference.life_table(design, rows)

    async def program(session):
        own = await shared(session, field.from_integers(table))
        weights = await censoring.weights_of(session, design, own)
        counts = await shared(session, field.from_integers(sums.counts.astype(np.int64)))
        weighted = [
            await shared(session, Shared.fixed(each * sums.is_stable, 14).elements)
            for each in (sums.weights, sums.squares)
        ]
        flags = weights.is_stable.reshape(-1), weights.is_late.reshape(-1)
        joint = await shared(session, field.from_integers(sums.by_risk_and_time.astype(np.int64)))
        histograms = reference.Histograms(counts, *weighted, *flags, joint)
        return await timed_figures.to_open(session, design, histograms, Shared.constant([12]))

    opened = opened_by(program)
    assert_as_in_floats(design, opened, sums)
    assert read(design, opened).populations[0][0].enough_rows == (survivors == 600)


@pytest.mark.parametrize("copies", [1, 1000])
def test_the_c_index_on_shares_is_that_in_floats_up_to_a_million_rows(copies):
    patients = cohort(1000, 9)
    counts = copies * concordance.table(patients.follow_up, EDGES, patients.log_rates)

    async def program(session):
        own = await shared(session, field.from_integers(counts.astype(np.int64)))
        return await secure_concordance.to_open(session, EXACT, own, Shared.constant(0))

    shown, *opened = opened_by(program).tolist()
    found, (index, variance) = EXACT.estimate(*opened), concordance.c_index(counts, EXACT)
    assert shown
    assert found.value == pytest.approx(index, abs=0.00006)
    assert found.standard_error == pytest.approx(variance**0.5, rel=0.002)


def test_figures_by_site_open_no_count_of_a_site():
    design = design_for((2.0, 5.0), subgroups=2, by_site=True, exact=True)
    sums = in_floats(design, rows_of(cohort(300, 7), cohort(200, 8)))
    overall, *sites = read(design, reference.validate(design, sums, 0)).populations
    assert [at.groups[0].rows for at in overall] == [500, 500]
    assert all(at.estimates["auc"] and not at.groups for site in sites for at in site)
    assert shapes(design)["counts"][-1] == 2
