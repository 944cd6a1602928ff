"""Validation: floats against the field's libraries, and then shares against floats."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.metrics import brier_score_loss, roc_auc_score

from smpc.algebra import field
from smpc.in_process import run_parties
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.dealing import share_from_leaders
from smpc.protocols.inputs import Inputs
from smpc.protocols.opening import open_result
from smpc.shares import Shared
from spn.encoding import MISSING
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.model import inference
from spn.model.evaluation import log_density
from spn.model.rat_spn import RatShape
from spn.secure.model.evaluation import SharedParameters
from spn.secure.validation import figures, pooling, scoring
from spn.validation import reference
from spn.validation.design import BATCH_ROWS, THRESHOLDS, Design, SiteRows, batches_for
from spn.validation.opened import FIGURES, Split, named_arrays, read
from tests.spn.test_model import random_rows

SIZES = (2, 3, 2, 4, 3, 45)


def patients(rows, seed, *, mean=-1.5, spread=1.3, slope=0.8, shift=0.3):
    """Synthetic log-odds, and events whose true log-odds are a line in those."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(mean, spread, rows)
    return logits, rng.random(rows) < expit(shift + slope * logits)


def histogram_of(design, *subgroups):
    cells = [2 * place + events for place, (_, events) in enumerate(subgroups)]
    logits = np.concatenate([logits for logits, _ in subgroups])
    return reference.histogram(design, logits, np.concatenate(cells).astype(np.int64))


def in_floats(design, counts):
    return read(design, reference.validate(design, counts, 12))


def by_the_libraries(logits, events):
    """Each figure's estimate and standard error. DeLong's comes from all pairs of rows."""
    risks, binomial = expit(logits), sm.families.Binomial()
    wins = (np.sign(logits[events][:, None] - logits[~events]) + 1) / 2
    variance = sum(wins.mean(axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1))
    line = sm.GLM(events, sm.add_constant(logits), binomial).fit()
    level = sm.GLM(events, np.ones(len(events)), binomial, offset=logits).fit()
    squares = (risks - events) ** 2
    return {
        "auc": (roc_auc_score(events, risks), np.sqrt(variance)),
        "brier": (brier_score_loss(events, risks), squares.std(ddof=1) / np.sqrt(len(events))),
        "calibration_slope": (line.params[1], line.bse[1]),
        "calibration_intercept": (level.params[0], level.bse[0]),
    }


def assert_agrees_with_the_libraries(population, logits, events, *, exact):
    for name, (value, error) in by_the_libraries(logits, events).items():
        found = population.estimates[name]
        assert abs(found.value - value) <= found.step / 2 + 0.02 * error, name
        assert found.standard_error == pytest.approx(error, rel=0.01 if exact else 0.06), name
        assert found.step <= max(0.0001, found.standard_error / 2)


async def shared(session, elements):
    return (await share_from_leaders(session, elements))[0]


def opened_by(program, parties=3, threshold=1):
    async def run(session):
        session = replace(session, protocol=ProtocolVersion.V3)
        return field.to_integers(await open_result(session, await program(session), "tested"))

    return run_parties(parties, threshold, run)[0].astype(np.int64)


def on_shares(design, counts):
    async def program(session):
        histogram = await shared(session, field.from_integers(counts))
        return await figures.to_open(session, design, histogram, Shared.constant([12]))

    return opened_by(program)


USUAL = [
    patients(3000, 0),
    patients(150, 1),
    patients(6000, 2, mean=-6, slope=1, shift=0),
    patients(800, 3, mean=1, spread=3, slope=0.4, shift=-3),
    patients(2000, 4, mean=-0.5, spread=0.4, slope=3),
]
RANKED = np.linspace(-3, 3, 200)
AWKWARD = {
    "no rows": patients(0, 0),
    "seven events": (RANKED, np.arange(200) % 30 == 0),
    "no events": (RANKED, np.zeros(200, bool)),
    "separated": (RANKED, RANKED > 0),
    "one risk for all": (np.full(200, -1.0), np.arange(200) % 4 == 0),
    "certain and wrong": (np.repeat([-40.0, 40.0], 100), np.arange(200) < 100),
}


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("case", range(len(USUAL)))
def test_the_figures_are_those_of_scikit_learn_and_statsmodels(case, exact):
    design = Design(SIZES, 0, 1, exact=exact)
    (population,) = in_floats(design, histogram_of(design, USUAL[case])).populations
    assert_agrees_with_the_libraries(population, *USUAL[case], exact=exact)


def test_risk_groups_are_tenths_of_the_rows_and_the_curve_counts_rows_at_each_threshold():
    design, (logits, events) = Design(SIZES, 0, 1, exact=True), USUAL[0]
    logits = np.rint(logits * 128) / 128
    counts = in_floats(design, histogram_of(design, (logits, events))).populations[0].counts
    assert (counts.rows, counts.total.events) == (3000, events.sum())
    tenths = np.array_split(np.sort(expit(logits)), 10)
    for (risk, split), tenth in zip(counts.risk_groups, tenths, strict=True):
        assert risk == pytest.approx(tenth.mean(), abs=0.003)
        assert split.events + split.non_events == pytest.approx(300, abs=12)
    for threshold, split in zip(THRESHOLDS, counts.at_or_above, strict=True):
        flagged = expit(logits) >= threshold
        assert split == Split((flagged & events).sum(), (flagged & ~events).sum())


@pytest.mark.parametrize("exact", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_figures_on_shares_are_right_or_withheld(exact):
    subgroups = [*USUAL, *AWKWARD.values()]
    design = Design(SIZES, 0, 1, subgroups=len(subgroups), exact=exact)
    counts = histogram_of(design, *subgroups)
    opened = on_shares(design, counts)
    found, expected = read(design, opened), in_floats(design, counts)
    # What is withheld must be opened as zero, and not merely be left out by the reader.
    arrays = named_arrays(design, opened)
    for name in ("estimate_steps", "error_levels"):
        assert not arrays[name][arrays["has_estimate"] == 0].any()
    assert not arrays["mean_risk_steps"][arrays["has_mean_risk"] == 0].any()
    too_few = arrays["enough_rows"] == 0
    assert not arrays["risk_group_pairs"][1:, :, too_few].any()
    assert not arrays["threshold_pairs"][..., too_few].any()
    assert found.without_outcome == (12 if exact else 10)
    for population, twin in zip(found.populations, expected.populations, strict=True):
        assert (population.enough_rows, population.counts) == (twin.enough_rows, twin.counts)
        for name in FIGURES:
            assert (population.estimates[name] is None) == (twin.estimates[name] is None), name
    for population, rows in zip(found.populations[1:], USUAL, strict=False):
        assert_agrees_with_the_libraries(population, *rows, exact=exact)

    awkward = dict(zip(AWKWARD, found.populations[1 + len(USUAL) :], strict=True))
    assert awkward["seven events"].enough_rows == exact
    assert not any(awkward["no events"].estimates.values())
    assert not awkward["no events"].counts.at_or_above
    assert awkward["separated"].estimates["auc"].value == 1
    assert awkward["separated"].estimates["calibration_slope"] is None
    assert awkward["one risk for all"].estimates["auc"].value == 0.5
    assert awkward["one risk for all"].estimates["calibration_slope"] is None
    assert awkward["certain and wrong"].estimates["brier"].value == 1


@pytest.mark.slow
def test_a_million_rows_stay_within_the_widths_on_shares():
    design, (logits, events) = Design(SIZES, 0, 1, exact=True), patients(1000, 5, spread=5)
    counts = 1000 * histogram_of(design, (logits, events))
    found, expected = read(design, on_shares(design, counts)), in_floats(design, counts)
    for name, estimate in expected.populations[0].estimates.items():
        own = found.populations[0].estimates[name]
        assert own.value == pytest.approx(estimate.value, abs=0.0003)
        assert own.standard_error == pytest.approx(estimate.standard_error, rel=0.005)


def test_figures_by_site_open_no_count_of_a_site():
    design = Design(SIZES, 0, 1, subgroups=2, by_site=True, exact=True)
    overall, *sites = in_floats(design, histogram_of(design, *USUAL[:2])).populations
    assert overall.counts.rows == 3150
    assert [site.counts for site in sites] == [None, None]
    assert all(site.estimates["auc"] for site in sites)


def test_the_number_of_batches_follows_from_the_rounded_total_and_has_room_for_every_row():
    totals = [*range(12), *range(BATCH_ROWS - 6, BATCH_ROWS + 6), 637, 638, 999_997, 2**31]

    async def program(session):
        sites = await shared(session, field.from_integers([[n - n // 3, n // 3] for n in totals]))
        counted = [await pooling.count_batches(session, sites[n]) for n in range(len(totals))]
        return Shared.concatenate(counted)

    for total, batches in zip(totals, opened_by(program), strict=True):
        assert batches == batches_for(total) == 5 * round(total / 5) // BATCH_ROWS + 1
        assert batches * BATCH_ROWS >= total


MODELS = {
    "its outcome": ({}, 0, 0, 1),
    "its outcome of three values": ({}, 1, 1, 0),
    "another column than its outcome": ({}, 0, 3, 2),
    "a mixture with no outcome": ({}, None, 2, 1),
    "a deep network": ({"forest": (RatShape(depth=2, sums=2, inputs=2),)}, None, 1, 2),
}


@pytest.mark.parametrize(
    ("kind", "site_rows"),
    [
        *((kind, (70, 0, 45)) for kind in MODELS),
        pytest.param("its outcome", (3, 1300, 0, 1, 293), marks=pytest.mark.slow),
    ],
)
def test_every_row_of_every_site_is_scored_once_as_in_the_clear(kind, site_rows):
    options, outcome, target, event = MODELS[kind]
    plan = Plan(SIZES, 3, Options(iterations=2, **(options or {"components": 6})), outcome)
    model = pool(plan, [fit_site(plan, n, random_rows(SIZES, 150, n)) for n in range(3)])
    design = Design(SIZES, target, event, target == outcome, subgroups=3)
    rng, sites = np.random.default_rng(0), []
    for count in site_rows:
        codes = rng.integers(MISSING, SIZES, (count, len(SIZES))).astype(np.int16)
        codes[:, target] = rng.integers(SIZES[target], size=count)
        sites.append(SiteRows(codes, rng.integers(3, size=count), 0))
    batches = batches_for(sum(site_rows))

    async def program(session):
        own, arrays = sites[session.me], (model.log_leaves, model.log_weights)
        parameters = SharedParameters(
            *[await shared(session, Shared.fixed(array).elements) for array in arrays]
        )
        counts = (await Inputs(session, pooling.give_counts(own)).each(2))[:, 0]
        inputs = Inputs(session, pooling.give_rows(design, own, batches))
        words = await pooling.pool_rows(session, inputs, design, counts, batches)
        return await scoring.histogram(session, design, plan.circuit, parameters, words)

    codes = np.concatenate([site.codes for site in sites])
    logits = reference.log_odds(design, plan.circuit, model, codes)
    risks = inference.predict(
        partial(log_density, plan.circuit, model), codes, target, SIZES[target]
    )
    assert expit(logits) == pytest.approx(risks[:, event])
    cells = np.concatenate([reference.cells_of(design, site) for site in sites])
    below = opened_by(program, len(sites), len(sites) // 2).cumsum(axis=0)
    fewest, most = (
        reference.histogram(design, logits + error, cells).cumsum(axis=0) for error in (1e-5, -1e-5)
    )
    assert np.all((fewest <= below) & (below <= most))
