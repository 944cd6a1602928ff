"""The check of a model on shares, and each site's check of the model against its own rows."""

from dataclasses import replace

import numpy as np
import pytest

from smpc.algebra import field, shamir
from smpc.errors import CorruptionError
from smpc.in_process import run_parties
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from smpc.shares import Shared
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.model import inference
from spn.outcome import regression, site_check
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.model_check import check_model
from spn.secure.outcome import site_check as secure_site_check
from spn.secure.outcome.regression import Regression

SIZES = (2, 3, 4, 2, 3)


def rows_of(count, seed, classes=2, shift=0.0):
    """Synthetic. The first column depends on the next two, and is 0 in most rows."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(SIZES, size=(count, 5))
    score = 1.2 * rows[:, 1] + 0.6 * rows[:, 2] - 3.3 + shift + rng.logistic(size=count)
    rows[:, 0] = np.digitize(score, [0, 1.5][: classes - 1])
    return rows.astype(np.int16)


@pytest.fixture(scope="module", params=[None, [{"depth": 2, "sums": 2, "inputs": 2}]])
def model(request):
    options = Options(forest=request.param, components=None if request.param else 6, iterations=2)
    plan = Plan(SIZES, 3, options)
    return plan.circuit, pool(plan, [fit_site(plan, i, rows_of(200, i)) for i in range(3)])


def passes(circuit, parameters, part="log_leaves", place=0, error=0, only_share=None):
    shares = {}
    for name in ("log_leaves", "log_weights"):
        values = getattr(parameters, name)
        exact = field.from_floats(values, 32)
        errors = np.zeros(values.size, object)
        errors[place % values.size] = error if name == part else 0
        errors = field.from_integers(errors.reshape(values.shape))
        shares[name] = shamir.share(exact, [1, 2, 3], 1)
        for point in [only_share] if only_share else [1, 2, 3]:
            shares[name][point] = field.add(shares[name][point], errors)

    async def program(session):
        own = SharedParameters(*(Shared(each[session.me + 1]) for each in shares.values()))
        try:
            await check_model(replace(session, protocol=ProtocolVersion.V3), circuit, own)
        except CorruptionError:
            return False
        return True

    (verdict,) = set(run_parties(3, 1, program))
    return verdict


def test_a_sound_model_passes(model):
    assert passes(*model)


@pytest.mark.parametrize("part", ["log_leaves", "log_weights"])
def test_a_model_fails_if_a_parameter_is_off_by_any_large_power_of_two(model, part):
    rng = np.random.default_rng(0)
    likely = np.flatnonzero(getattr(model[1], part).ravel() > -3)
    for bit in range(27, 127, 5):
        error = int(rng.choice([-1, 1])) * 2**bit
        assert not passes(*model, part, rng.choice(likely), error), bit


@pytest.mark.parametrize(("log_probability", "sound"), [(-21, True), (-21.1, False), (-90, False)])
def test_a_model_fails_if_it_adds_up_but_is_too_small_for_a_querys_masks(
    model, log_probability, sound
):
    circuit, parameters = model
    leaves = parameters.log_leaves.copy()
    leaves[np.flatnonzero(circuit.scopes[:, 0])[0], :2] = 0, log_probability
    assert passes(circuit, replace(parameters, log_leaves=leaves)) == sound


def test_a_model_fails_if_one_share_is_off_by_its_last_bit(model):
    assert not passes(*model, error=1, only_share=2)


def verdicts(tables, classes=2, scale=1):
    """On shares and in the clear. The statistics of the last site are multiplied by `scale`."""
    plan = Plan((classes, *SIZES[1:]), len(tables), Options(outcome="y", components=12), 0)
    outcome, sampled = plan.outcome, plan.sampled_rows
    parabolas = [regression.parabola(outcome, rows, sampled, bool) for rows in tables]
    last = parabolas.pop()
    parabolas.append(replace(last, slope=last.slope * scale, curvature=last.curvature * abs(scale)))
    fitted = regression.pool(outcome, parabolas)
    shared = Regression(*map(Shared.fixed, vars(fitted).values()))

    async def program(session):
        own = site_check.prepare(outcome, tables[session.me], sampled, bool)
        session = replace(session, protocol=ProtocolVersion.V3)
        inputs = Inputs(session, secure_site_check.give(own))
        return await secure_site_check.check_sites(session, inputs, plan, outcome, shared)

    any_failed, own_failed = zip(*run_parties(len(tables), 1, program), strict=True)
    assert set(any_failed) == {any(own_failed)}
    logits = np.vstack([fitted.intercepts, fitted.effects.T])
    for table, failed in zip(tables, own_failed, strict=True):
        rows = site_check.checked_rows(outcome, table)
        assert site_check.fails(outcome, rows, outcome.design(rows) @ logits) == failed
    return list(own_failed)


def reversed_outcome(rows, classes=2):
    return np.column_stack([classes - 1 - rows[:, 0], rows[:, 1:]])


@pytest.mark.parametrize("classes", [2, 3])
def test_honest_sites_pass_however_small_or_unlike_the_others(classes):
    unlabelled = np.column_stack([np.full(40, -1, np.int16), rows_of(40, 5)[:, 1:]])
    sizes_and_shifts = [(3000, 0), (400, 1.5), (400, -1.5), (12, 0), (3, 0)]
    tables = [rows_of(n, n, classes, shift) for n, shift in sizes_and_shifts] + [unlabelled]
    assert verdicts(tables, classes) == [False] * 6


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("count", [80, 500])
def test_a_site_that_reverses_the_outcome_fails_its_own_check(classes, count):
    tables = [rows_of(900, seed, classes) for seed in range(3)]
    tables.append(reversed_outcome(rows_of(count, 9, classes), classes))
    assert verdicts(tables, classes) == [False, False, False, True]


def test_a_model_that_half_of_the_rows_cancel_out_fails():
    tables = [rows_of(900, seed, shift=1.2) for seed in range(4)]
    assert any(verdicts([*tables[:2], *map(reversed_outcome, tables[2:])]))


def test_honest_sites_notice_reversed_and_scaled_statistics():
    assert verdicts([rows_of(300, seed) for seed in range(4)], scale=-8)[:3] == [True] * 3


@pytest.mark.parametrize(("joint", "possible"), [(-1 + 1e-6, True), (-0.99, False)])
def test_a_conditional_probability_over_one_is_an_error_unless_it_is_rounding(joint, possible):
    def ask(codes):
        return np.array([joint, -1.0])

    if possible:
        assert inference.conditional_log_density(ask, rows_of(1, 0), [0]) == [0]
    else:
        with pytest.raises(inference.ImpossibleAnswerError):
            inference.conditional_log_density(ask, rows_of(1, 0), [0])
