"""Attempts to learn about one patient from all that a regression opens, on synthetic rows.

They use the cleartext reference, which opens the same values as the protocol. Each has a control in
which the attack works.
"""

from itertools import product

import numpy as np
import pytest
from scipy.special import expit

from fedspn.base.effects.request import design_of
from spn.effects import grids, reference
from spn.effects.rows import Rows
from spn.schema import Schema
from tests.effects.fitting import numbers, options_for


def cohort(rows, columns, seed):
    """The last column is the outcome."""
    random = np.random.default_rng(seed)
    x = random.random((rows, columns)) < np.linspace(0.3, 0.6, columns)
    risks = expit(x @ np.linspace(-0.8, 0.8, columns) - 0.7)
    return np.column_stack([x, random.random(rows) < risks]).astype(np.int16)


def run(codes, **options):
    schema = Schema.binary([*(f"x{i}" for i in range(codes.shape[1] - 1)), "dead"])
    design = design_of(schema, options_for(**options))
    return reference.regress(design, [Rows.of(design, codes.astype(np.int16), {})])


def seen_by_a_holder(codes, **options):
    return [{name: x.tolist() for name, x in part.items()} for part in run(codes, **options)[1]]


def records(columns):
    return np.array(list(product([0, 1], repeat=columns)))


def test_a_rare_value_shows_nothing_of_its_patient():
    """One patient alone has the first column's second value."""
    others = np.column_stack([np.zeros(600, int), cohort(600, 2, seed=0)])
    tables = [np.vstack([others, [1, *record]]) for record in records(3)]
    views = [seen_by_a_holder(table) for table in (others, *tables)]
    assert all(view == views[0] for view in views)
    assert seen_by_a_holder(tables[0], exact=True) != seen_by_a_holder(others, exact=True)


def test_two_columns_that_differ_in_a_few_patients_do_not_single_them_out():
    """The second column is a copy of the first, but for one patient who died and one who lived."""
    table = cohort(600, 3, seed=1)
    table[:, 1] = table[:, 0]
    table = np.vstack([table, [0, 1, 0, 0], [0, 1, 1, 1]])
    fit, history = run(table)
    assert [each.status for each in fit.estimates[:4]] == ["reference", "collinear"] * 2
    assert not any(part["coefficients"][2] for part in history if "coefficients" in part)
    assert run(table, exact=True)[0].estimates[3].status == "estimated"


def test_a_number_that_one_patient_dominates_gets_no_coefficient():
    schema = Schema.model_validate(
        {
            "fields": [
                {"name": "x", "type": "number", "bins": [1]},
                {"name": "dead", "type": "boolean"},
            ]
        }
    )
    codes, dose = cohort(600, 1, seed=2), np.random.default_rng(2).random(600)
    design = design_of(schema, options_for(linear="x"))

    def status(dose):
        fit, history = reference.regress(design, [Rows.of(design, codes, {0: dose})])
        return fit.estimates[0].status, history[-2]["coefficients"][1] != 0

    assert status(np.r_[9999, dose[1:]]) == ("flat", False)
    assert status(dose + codes[:, 1] / 2) == ("estimated", True)


def pinned_counts(table):
    """Of the joint counts of all columns: how many cannot change by one without a holder seeing it.

    One patient is moved into or out of each cell in turn.
    """
    seen, cells, pinned = seen_by_a_holder(table), records(table.shape[1]), 0
    for cell in cells:
        inside = (table == cell).all(axis=1)
        changed = [np.vstack([table, cell]), np.delete(table, inside.argmax(), axis=0)]
        for other in cells[(cells != cell).any(axis=1)]:
            changed.append(np.vstack([changed[1], other]))
            place = (table == other).all(axis=1).argmax()
            changed.append(np.delete(changed[0], place, axis=0))
        pinned += not any(seen_by_a_holder(each) == seen for each in changed)
    return pinned


def test_the_rounded_steps_do_not_pin_down_a_joint_count():
    assert pinned_counts(cohort(1500, 3, seed=3)) == 0


@pytest.mark.slow
def test_unrounded_steps_would_pin_down_every_joint_count(monkeypatch):
    monkeypatch.setattr(grids, "COARSE_STEP", 2.0**-24)
    assert pinned_counts(cohort(1500, 3, seed=3)) == 16


def recovered_by_subtraction(trials, rows=1000, columns=8, **options):
    """Of whole records, by an operator who has two results and a public sample of similar patients.

    One patient moves the coefficients by the inverse information times that patient's gradient.
    """
    candidates, sample, recovered = records(columns + 1), cohort(20 * rows, columns, seed=0), 0
    x, public = (np.column_stack([np.ones(len(t)), t[:, :-1]]) for t in (candidates, sample))
    coefficients = np.r_[-0.7, np.linspace(-0.8, 0.8, columns)]
    weights = expit(public @ coefficients) * expit(-public @ coefficients) / 20
    gradients = x * (candidates[:, -1] - expit(x @ coefficients))[:, None]
    moves = (gradients @ np.linalg.inv((public.T * weights) @ public))[:, 1:]
    for seed in range(1, trials + 1):
        table = cohort(rows + 1, columns, seed)
        after, before = (run(each, **options)[0] for each in (table, table[:-1]))
        moved = numbers(after)[0] - numbers(before)[0]
        errors = np.linalg.norm(moves - moved, axis=1)
        died = after.counts.events > before.counts.events
        if died or options.get("exact"):
            errors[candidates[:, -1] != died] = np.inf
        recovered += (candidates[errors.argmin()] == table[-1]).all()
    return recovered


@pytest.mark.parametrize("trials", [20, pytest.param(200, marks=pytest.mark.slow)])
def test_subtracting_two_results_gives_a_patients_record_only_if_they_are_exact(trials):
    assert recovered_by_subtraction(trials) <= 0.05 * trials
    assert recovered_by_subtraction(trials, exact=True) >= 0.8 * trials


def candidates_left(seed, rows=1000, columns=5):
    """For a holder that knows every other patient's record, and tries each record for the last."""
    table = cohort(rows + 1, columns, seed)
    seen = seen_by_a_holder(table)
    tables = (np.vstack([table[:-1], record]) for record in records(columns + 1))
    return sum(seen_by_a_holder(each) == seen for each in tables)


@pytest.mark.slow
def test_rounding_does_not_stop_a_holder_that_knows_all_other_patients():
    """The docs say so. Of 64 possible records, few are left."""
    assert np.median([candidates_left(seed) for seed in range(10)]) <= 16
