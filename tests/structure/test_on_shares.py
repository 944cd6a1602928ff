"""A learned structure on shares, in memory, against enumeration and the cleartext reference."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest

from services.party.state.fit_store import FitStore
from smpc.algebra import field, shamir
from smpc.errors import CorruptionError
from smpc.in_process import run_parties
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.shares import Shared
from spn.encoding import MISSING, one_hot
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.model.evaluation import log_density
from spn.model.inference import predict
from spn.secure.model.batching import wide_format
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.model_check import check_model
from spn.secure.model.query import answer_query, answer_sample, answer_small_query
from tests.federation import assert_close
from tests.spn.on_shares import train
from tests.structure.synthetic import copied_columns

SIZES = (2, 3, 2, 2, 2, 3, 2, 2, 1)
EVERY_ROW = np.array(list(product(*map(range, SIZES))), np.int16)


@pytest.fixture(scope="module")
def sites():
    """The second lacks a column, the third is too small to fit, and the last has no sum nodes."""
    tables = [copied_columns(n, SIZES, seed) for seed, n in enumerate((400, 300, 2, 150, 100))]
    tables[1][:, 1] = MISSING
    plan = Plan(SIZES, 5, Options(structure="learned", components=5, iterations=3))
    assert len(plan.site_frames) == 4
    return plan, [fit_site(plan, site, rows) for site, rows in enumerate(tables)]


@pytest.fixture(scope="module")
def model(sites):
    plan, fits = sites
    parameters = pool(plan, fits)
    assert parameters.structure[:, len(SIZES) :].sum(axis=0).max() > 1  # a real product
    return plan.circuit, parameters


def partly_hidden(count):
    rng = np.random.default_rng(count)
    rows = EVERY_ROW[rng.integers(len(EVERY_ROW), size=count)]
    return np.where(rng.random(rows.shape) < np.linspace(0, 1, count)[:, None], np.int16(-1), rows)


def matching(evidence):
    return ((evidence == EVERY_ROW) | (evidence == MISSING)).all(axis=1)


def run(parameters, program, codes=EVERY_ROW[:1], n=3, t=1, protocol=ProtocolVersion.V3):
    secrets = [
        field.from_floats(parameters.log_leaves, FRACTION_BITS),
        field.from_floats(parameters.log_weights, FRACTION_BITS),
        field.from_integers(parameters.structure.astype(int)),
        field.from_integers(one_hot(codes, SIZES, int)),
    ]
    dealt = [shamir.share(secret, range(1, n + 1), t) for secret in secrets]

    def party(session):
        *own, rows = (Shared(shares[session.me + 1]) for shares in dealt)
        return program(replace(session, protocol=protocol), SharedParameters(*own), rows)

    return run_parties(n, t, party)


def opened(results, t=1):
    return shamir.reconstruct({i: r.require_degree_t() for i, r in enumerate(results, 1)}, t)


def test_densities_sum_to_one_and_marginals_are_their_sums(model):
    densities, rows = np.exp(log_density(*model, EVERY_ROW)), partly_hidden(50)
    assert densities.sum() == pytest.approx(1, abs=1e-6)
    sums = [densities[matching(row)].sum() for row in rows]
    assert_close(log_density(*model, rows), np.log(sums), 1e-6)


def test_a_column_that_a_site_lacks_has_the_pooled_frequencies_in_its_leaves(sites, model):
    (plan, fits), (_, parameters) = sites, model
    counts = sum(each.fit.value_counts[2:5] for each in fits) + 0.5
    first = plan.components + plan.site_frames[0].sums * 16
    leaves = parameters.log_leaves[first:][: plan.site_frames[1].sums * 16, 2:5]
    in_scope = leaves[leaves.any(axis=1)]
    assert len(in_scope) >= 16
    assert_close(in_scope, np.tile(np.log(counts / counts.sum()), (len(in_scope), 1)), 1e-9)


def test_a_site_that_restarts_finds_its_structure_on_disk(sites, tmp_path):
    fit, store = sites[1][0], FitStore(tmp_path)
    store.save("job", fit)
    np.testing.assert_equal(vars(store.load("job").structure), vars(fit.structure))


def test_training_on_shares_gives_the_cleartext_reference(sites, model):
    got, expected = train(*sites, 2)[0], model[1]
    np.testing.assert_array_equal(got.structure, expected.structure)
    assert_close(got.log_leaves, expected.log_leaves, 1e-5)
    assert_close(got.log_weights, expected.log_weights, 1e-5)


@pytest.mark.parametrize(
    ("n", "t", "protocol"),
    [(3, 1, ProtocolVersion.V1), (3, 1, ProtocolVersion.V3), (5, 2, ProtocolVersion.V3)],
)
def test_both_kinds_of_query_agree_with_floats(model, n, t, protocol):
    (circuit, parameters), rows = model, partly_hidden(12)
    setting, expected = (rows, n, t, protocol), log_density(*model, rows)
    batch = run(parameters, lambda s, p, x: answer_query(s, circuit, p, x), *setting)
    assert_close(field.to_floats(opened(batch, t), FRACTION_BITS), expected)
    small = run(parameters, lambda s, p, x: answer_small_query(s, circuit, p, x), *setting)
    assert_close(wide_format(circuit, t).logarithms(small, len(rows)), expected)


def test_samples_follow_the_conditional_distribution(model):
    (circuit, parameters), count = model, 1500
    evidence = np.array([MISSING, 2, *[MISSING] * 4, 1, MISSING, MISSING], np.int16)
    results = run(
        parameters, lambda s, p, x: answer_sample(s, circuit, p, x, count), evidence[None]
    )
    drawn = field.to_integers(opened(results)).T.astype(np.int16)
    assert not drawn[:, evidence != MISSING].any()
    possible = EVERY_ROW[matching(evidence)]
    weights = np.exp(log_density(*model, possible) - log_density(*model, evidence[None]))
    exact, seen = (
        one_hot(rows[:, evidence == MISSING], np.array(SIZES)[evidence == MISSING], float)
        for rows in (possible, drawn)
    )
    # By Hoeffding's bound, one of these 105 rates is that far off less than once in 10^6 runs.
    assert_close(seen.T @ seen / count, (exact.T * weights) @ exact, 0.08)


def test_with_an_outcome_risks_are_the_regressions_and_the_structure_still_helps(monkeypatch):
    monkeypatch.setattr("spn.learning.plan.HOLDOUT_ROWS", 30)
    tables = [copied_columns(300, SIZES, seed, 0.2) for seed in range(3)]
    options = Options(structure="learned", components=3, iterations=3, outcome="x2", holdout=0.1)
    plan, limits = Plan(SIZES, 3, options, 1), FitLimits(key=b"fixed")
    flat = Plan(SIZES, 3, options.model_copy(update={"structure": "fixed"}), 1)
    fits, flat_fits = (
        [fit_site(each, site, rows, limits) for site, rows in enumerate(tables)]
        for each in (plan, flat)
    )
    parameters, _, validation = train(plan, fits, 1)
    learned = partial(log_density, plan.circuit, parameters)
    fixed = partial(log_density, flat.circuit, pool(flat, flat_fits))
    assert np.exp(learned(EVERY_ROW)).sum() == pytest.approx(1, abs=1e-4)
    assert_close(learned(EVERY_ROW), log_density(plan.circuit, pool(plan, fits), EVERY_ROW), 1e-3)
    assert_close(predict(learned, EVERY_ROW, 1, 3), predict(fixed, EVERY_ROW, 1, 3), 1e-3)
    unseen = copied_columns(500, SIZES, 9, 0.2)
    assert learned(unseen).mean() > fixed(unseen).mean() + 0.5
    assert validation.auc > 0.8


def passes(circuit, parameters):
    async def program(session, shares, _):
        try:
            await check_model(session, circuit, shares)
        except CorruptionError:
            return False
        return True

    (verdict,) = set(run(parameters, program))
    return verdict


@pytest.mark.parametrize("fault", [None, "overlap", "gap", "no bit", "scope", "leaf", "weight"])
def test_the_model_check_refuses_what_is_no_valid_network(model, fault):
    circuit, sound = model
    leaves, weights = sound.log_leaves.copy(), sound.log_weights.copy()
    structure = sound.structure.astype(int)
    scopes, wiring = np.split(structure, [len(SIZES)], axis=1)
    outside = np.flatnonzero(scopes[0, :-1] == 0)[0]
    if fault == "overlap":
        wiring[0, -1] = 1
    elif fault == "gap":
        wiring[0, wiring[0].argmax()] = 0
    elif fault == "no bit":  # in a node that covers no column, so that all else holds
        wiring[np.flatnonzero(~scopes.any(axis=1))[0], 0] = 2
    elif fault == "scope":
        scopes[0, outside] = 1
    elif fault == "leaf":  # its exponentials still add up to the column's size
        start = sum(SIZES[:outside])
        leaves[circuit.plain_components, start : start + 2] = np.log([0.5, 1.5])
    elif fault == "weight":
        weights[-16:] += 0.01
    damaged = replace(sound, log_leaves=leaves, log_weights=weights, structure=structure)
    assert passes(circuit, damaged) == (fault is None)


def test_a_query_notices_a_damaged_share_of_the_structure(model):
    circuit, parameters = model

    async def program(session, shares, rows):
        if session.me == 2:
            shares.structure.elements[0, 0] = shares.structure.elements[0, 1]
        with pytest.raises(CorruptionError, match="do not agree"):
            await answer_query(session, circuit, shares, rows)

    run(parameters, program)
