"""What a client learns by comparing models: in release 0.1, today without noise, and with it.

The models are the float twins. The attacks use only probabilities that queries give.
"""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from spn.dp.training import train
from spn.encoding import MISSING, column_starts
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool

SIZES = (4,) * 40
ROWS = (211, 147, 93)
_RELEASED = """
import json, sys
import numpy as np
from spn.plan import Options, Plan
from spn.pooling import pool
from spn.site import fit_site
tables = list(np.load(sys.argv[1]).values())
plan = Plan((4,) * 40, len(tables), Options.model_validate_json(sys.argv[2]))
model = pool(plan, [fit_site(plan, site, rows) for site, rows in enumerate(tables)])
np.savez(sys.argv[1], model.log_weights, model.log_leaves)
"""


def tables():
    rng = np.random.default_rng(0)
    return [rng.integers(4, size=(count, len(SIZES))).astype(np.int16) for count in ROWS]


@pytest.fixture
def trained(request, tmp_path):
    """Gives a model's weights and probabilities."""

    def model(sites, **options):
        if request.param == "released":
            np.savez(file := tmp_path / "exchange.npz", *sites)
            given = Options(**options).model_dump_json(exclude_defaults=True)
            command = [sys.executable, "-P", "-c", _RELEASED, file, given]
            subprocess.run(command, env=request.getfixturevalue("released"), check=True)
            return [np.exp(array) for array in np.load(file).values()]
        if request.param == "epsilon 1":
            plan = Plan(SIZES, len(sites), Options(epsilon=1, **options))
            fitted = train(plan, sites, np.random.bytes(16)).parameters
        else:
            plan = Plan(SIZES, len(sites), Options(**options))
            fitted = pool(plan, [fit_site(plan, site, rows) for site, rows in enumerate(sites)])
        return np.exp(fitted.log_weights), np.exp(fitted.log_leaves)

    return model


def attack(*works):
    kinds = ("released", "no noise", "epsilon 1")
    return pytest.mark.parametrize(
        ("trained", "works"), list(zip(kinds, works, strict=True)), indirect=["trained"]
    )


def recovers(more, fewer, rows, candidates):
    """Whether the marginals' difference has 32 of a patient's 40 cells. Guessing has about 10."""
    difference = rows * (more[0] @ more[1]) - (rows - 1) * (fewer[0] @ fewer[1])
    guess = difference.reshape(-1, 4).argmax(axis=1)
    return bool((candidates == guess).sum(axis=1).max() >= 32)


@attack(True, True, False)
def test_adding_a_patient_and_retraining(trained, works):
    after = tables()
    before = [after[0][1:], *after[1:]]
    models = (trained(sites, components=15, iterations=1) for sites in (after, before))
    assert recovers(*models, sum(ROWS), after[0][:1]) == works


@attack(True, False, False)
def test_two_holdouts_that_differ_by_one_row(trained, works):
    models = (trained(tables(), components=3, holdout=fraction) for fraction in (0.2, 0.201))
    assert recovers(*models, sum(ROWS) - 42 - 29 - 19, np.concatenate(tables())) == works


@attack(True, False, False)
def test_one_component_for_each_site(trained, works):
    weights, leaves = trained(tables(), components=3)
    fractions = [Fraction(float(weight)).limit_denominator(1000) for weight in weights]
    by_weights = fractions == [Fraction(rows, sum(ROWS)) for rows in ROWS]
    # A site's probabilities are its counts over its rows, give or take the smoothing.
    counts = (tables()[0][..., None] == np.arange(4)).sum(axis=0).ravel()
    by_leaves = bool((np.rint(leaves[0] * ROWS[0]) == counts).all())
    assert (by_weights, by_leaves) == (works, works)


@pytest.mark.parametrize("method", ["stack", "average", "joint"])
def test_a_value_or_a_column_of_one_patient_does_not_show(method):
    sites = [np.minimum(table[:, :4], 2) for table in tables()]
    for table in sites:
        table[:, 3] = MISSING
    sites[0][0] = 3, 1, 1, 2
    plan = Plan((5, 3, 3, 5), 3, Options(method=method, components=15, iterations=6))
    model = pool(plan, [fit_site(plan, site, rows) for site, rows in enumerate(sites)])
    leaves = np.exp(model.log_leaves)
    np.testing.assert_allclose(leaves[:, 3], leaves[:, 4], rtol=0.05)  # as one that nobody has
    np.testing.assert_allclose(leaves[:, column_starts(plan.sizes)[3] :], 0.2, rtol=0.05)


def test_a_leafs_floor_counts_only_rows_that_fill_the_column():
    rows = np.zeros((400, 12), np.int16)
    rows[:100, 1:], rows[:97, 0], rows[97:100, 0], rows[100::2, 0] = 1, MISSING, 1, 1
    plan = Plan((2,) * 12, 1, Options(components=8))
    model = pool(plan, [fit_site(plan, 0, rows)])
    unusual = np.exp(model.log_leaves[:, 3]) > 0.8
    assert unusual.any()
    np.testing.assert_allclose(np.exp(model.log_leaves[unusual, 1]), 0.5, atol=0.02)
