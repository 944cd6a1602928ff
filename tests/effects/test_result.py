"""What a regression's options accept, and what people and programs are told of its result."""

import csv
import io
import json

import numpy as np
import pytest

from fedspn import InputError
from fedspn.base.effects.request import design_of
from fedspn.base.effects.result import regression_record
from fedspn.base.effects.wire import result_message
from fedspn.base.presentation import html, text
from fedspn.base.presentation.csv import render as as_csv
from fedspn.base.presentation.json import render as as_json
from fedspn.base.wire.options import options_message
from fedspn.v1 import job_pb2
from spn.schema import Schema
from tests.effects.fitting import SCHEMA, by_statsmodels, in_the_clear, options_for, patients

TABLE = patients(1200, seed=5)


def result_for(table=TABLE, **options):
    message = result_message(in_the_clear(table, **options), SCHEMA.to_json(), ("a", "b", "c"))
    request = job_pb2.JobRequest(job_id="0" * 32, options=options_message(options_for(**options)))
    return regression_record(job_pb2.Job(request=request, result=message.SerializeToString()))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"epsilon": 1}, "no epsilon for this job"),
        ({"outcome": None}, "an outcome is needed"),
        ({"outcome": "stage"}, "name one as the event"),
        ({"columns": "dead"}, "at least one column"),
        ({"columns": "agee"}, "the nearest is 'age'"),
        ({"linear": "sex"}, "holds no numbers"),
        ({"measure": "mean-difference"}, "holds no numbers"),
        ({"measure": "mean-difference", "outcome": "age", "event": "<50"}, "has no event"),
        ({"reference": {"stage": "V"}}, "choose one of: I, II, III, IV"),
        ({"reference": {"dead": True}}, "it is the outcome"),
        ({"reference": {"age": "<50"}, "linear": "age"}, "has no reference value"),
        ({"interaction": "sex"}, "two columns"),
        ({"interaction": "sex:sex"}, "two different columns"),
        ({"interaction": "sex:age", "linear": "age"}, "cannot be linear"),
    ],
)
def test_a_mistake_in_the_options_is_explained(options, complaint):
    with pytest.raises(InputError, match=complaint):
        design_of(SCHEMA, options_for(**options))


def test_too_many_coefficients_are_refused():
    with pytest.raises(InputError, match="101 coefficients, and the limit is 100"):
        design_of(Schema.binary(["dead", *map(str, range(100))]), options_for())


def test_intervals_and_p_values_are_those_of_statsmodels():
    result = result_for(columns=["sex", "stage"], linear="age", exact=True)
    model, frame = by_statsmodels(TABLE, "dead ~ sex + stage + age"), result.to_frame()
    assert frame.value.fillna("slope").tolist() == ["M", "II", "III", "IV", "slope"]
    assert frame[["low", "high"]].to_numpy() == pytest.approx(
        np.exp(model.conf_int().to_numpy()[1:]), rel=1e-3
    )
    assert frame.p.to_numpy() == pytest.approx(model.pvalues.to_numpy()[1:], rel=0.01)
    joint = model.wald_test_terms(scalar=True).table.pvalue
    assert frame.joint_p.to_numpy() == pytest.approx(joint[frame.column].astype(float), rel=0.01)
    assert (result.rows, result.events) == (len(TABLE), TABLE.dead.sum())


def test_people_see_labels_and_programs_see_values():
    result = result_for(columns=["sex", "stage"], reference={"sex": "M"})
    shown = text.render(result.presentation())
    assert "female" in shown
    assert "Left out: a rare value          7 or fewer" in shown
    document = json.loads(as_json(result))
    assert document["effects"][0]["value"] == "F"
    assert document["left_out"]["rare_value"] is None
    lines = list(csv.DictReader(io.StringIO(as_csv(result.presentation()))))
    assert [float(line["estimate"]) for line in lines] == [e["estimate"] for e in result.effects]
    assert html.render(result.presentation()).count("<circle") == 4


@pytest.mark.parametrize(
    ("changes", "options", "statement"),
    [
        ({"dead": TABLE.age > 65}, {"linear": "age"}, "did not converge for: age (years)."),
        ({"flag": TABLE.dead}, {"columns": "flag"}, "left out: flag = No; flag = Yes."),
        ({"flag": TABLE.treated}, {"columns": ["flag", "treated"]}, "flag = Yes; treated = Yes."),
        ({"year": 2019}, {"linear": "year"}, "nothing is adjusted for them: year."),
        ({"stage": TABLE.stage.replace("I", "II")}, {"columns": "stage"}, "II is the reference"),
        ({"sex": TABLE.sex.where(TABLE.site > 0)}, {}, "left out for missing cells"),
        ({"dead": TABLE.index % 50 == 0}, {"linear": ["age", "year"]}, "fewer than 10 events"),
        (
            {"pressure": 120},
            {"outcome": "pressure", "measure": "mean-difference"},
            "pressure is constant",
        ),
    ],
)
def test_a_hard_case_is_stated_in_plain_words(changes, options, statement):
    result = result_for(TABLE.assign(**changes), **{"columns": "sex", **options})
    assert statement in " ".join(result.warnings)
    assert statement in text.render(result.presentation())


def test_an_effect_under_an_interaction_says_for_whom_it_holds():
    result = result_for(columns=["sex"], interaction="treated:sex")
    assert [(effect["column"], effect["subgroup"]) for effect in result.effects] == [
        ("sex", "treated = No"),
        ("treated", "sex = female"),
        ("treated", "sex = M"),
    ]
    assert [test["interaction"] for test in result.tests] == [None, None, "sex"]


def test_a_subgroup_without_patients_shows_each_value_once_and_no_reference():
    result = result_for(columns=["sex"], interaction="treated:sex", missing="category")
    rows = result.presentation().tables[0].rows
    start = [row[0] for row in rows].index("treated, where sex = (missing)")
    assert [row[1:3] for row in rows[start:]] == [
        [label, "absent or too rare"] for label in ("No", "Yes", "(missing)")
    ]
    assert sum(row[2] == "reference" for row in rows) == 3


def test_the_methods_follow_the_options():
    plain = result_for(columns="sex").methods
    other = result_for(
        columns="sex", measure="risk-ratio", strata="site", exact=True, where="age >= 65"
    ).methods
    for words in ("logistic", "did not adjust for the site", "rounded", "7 or fewer"):
        assert (words in plain, words in other) == (True, False)
    for words in ("Poisson", "own intercept", "age >= 65"):
        assert (words in plain, words in other) == (False, True)
