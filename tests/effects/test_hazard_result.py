"""What `regress` with a time accepts, and what people and programs are told of its result."""

import json

import numpy as np
import pytest

from fedspn import InputError
from fedspn.base.effects.request import design_of
from fedspn.base.effects.result import regression_record
from fedspn.base.effects.wire import result_message
from fedspn.base.presentation import html, text
from fedspn.base.presentation.json import render as as_json
from fedspn.base.wire.options import options_message
from fedspn.v1 import job_pb2
from services.jobs.kinds.regression import Regression
from tests.effects.hazards import SCHEMA, asked, in_the_clear, patients, schema_with

TABLE = patients(900, seed=1)


def request_for(**options):
    message = options_message(asked(**options))
    return job_pb2.JobRequest(job_id="0" * 32, kind=job_pb2.JOB_KIND_REGRESS, options=message)


def result_for(table=TABLE, schema=SCHEMA, **options):
    message = result_message(in_the_clear(table, schema, **options), schema.to_json(), ("a", "b"))
    job = job_pb2.Job(request=request_for(**options), result=message.SerializeToString())
    return regression_record(job)


def shown(result):
    return " ".join(text.render(result.presentation()).split())


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"measure": "risk-ratio"}, "with a time, effects are hazard ratios"),
        ({"measure": "hazard-ratio", "time": None}, "needs the time to the event"),
        ({"entry": "start", "time": None}, "an entry goes with a time"),
        ({"outcome": "end", "event": "died"}, "--censored"),
        ({"outcome": "end", "censored": "alive"}, "name one with --event"),
        ({"time": "stage"}, "has no bins"),
        ({"linear": "days"}, "the outcome or its time"),
        ({"columns": "days", "linear": None}, "at least one column"),
        ({"epsilon": 1}, "no epsilon"),
    ],
)
def test_a_mistake_in_the_options_is_explained(options, complaint):
    with pytest.raises(InputError, match=complaint):
        design_of(SCHEMA, asked(**options))


def test_intervals_count_among_the_coefficients_unless_the_model_is_stratified():
    schema = schema_with(list(range(1, 99)))
    with pytest.raises(InputError, match="104 coefficients, 100 of them for the time's intervals"):
        design_of(schema, asked())
    assert design_of(schema, asked(strata="site")).coefficients == 5


def test_the_time_and_the_entry_are_not_among_the_default_columns():
    def columns(**options):
        design = design_of(SCHEMA, asked(entry="start", **options))
        return [SCHEMA.names[term.position] for term in design.terms]

    assert columns(columns=None) == ["age", "stage", "treated", "end"]
    assert columns(columns=["start", "days"]) == ["start", "age"]


def test_a_result_names_its_measure_its_event_and_its_periods():
    result = result_for()
    document = json.loads(as_json(result))
    assert (document["measure"], document["time"], document["event"]) == (
        "hazard-ratio",
        "days",
        "true",
    )
    assert document["periods"][-2:] == [{"start": 730, "end": 1095}, {"start": 1095, "end": 4380}]
    for words in (
        "Adjusted hazard ratios for",
        "Hazard ratio (95% CI)",
        "The event is dead = true",
        "Check of proportional hazards",
        "730 to 1095; 1095 to 4380",
        "Any follow-up beyond 4380 had 7 or fewer events",
    ):
        assert words in shown(result)
    assert "odds" not in shown(result).lower() + result.methods
    assert "piecewise exponential" in result.methods
    assert "Hazard ratio (log scale)" in html.render(result.presentation())
    checks = [check["p"] for check in result.proportional_hazards]
    assert list(result.to_frame()["proportional_hazards_p"]) == [checks[i] for i in (0, 1, 1, 2)]
    assert result.warnings == ()


def test_cause_specific_ratios_say_so_everywhere():
    result = result_for(
        outcome="end", event="relapse", censored="alive", strata="site", entry="start"
    )
    assert result.competing_events == ("died",)
    for words in (
        "cause-specific hazard ratios",
        "Cause-specific hazard ratio (95% CI)",
        "Competing: end = died",
    ):
        assert words in shown(result)
    assert "Cause-specific hazard ratio (log scale)" in html.render(result.presentation())
    for words in ("Cause-specific", "Cox regression", "Efron", "delayed entry", "end = died"):
        assert words in result.methods


@pytest.mark.parametrize("strata", [None, "site"])
def test_an_effect_that_wears_off_is_warned_of(strata):
    spared = TABLE.treated & (TABLE.days < 365) & (np.arange(len(TABLE)) % 8 > 0)
    (warning,) = result_for(TABLE.assign(dead=TABLE.dead & ~spared), strata=strata).warnings
    assert warning.startswith("Hazards do not look proportional for: treated.")


def test_bins_that_do_not_divide_the_events_are_warned_of():
    result = result_for(schema=schema_with([1, 5000]))
    assert result.proportional_hazards == ()
    assert "only one period" in result.warnings[0]


def test_no_events_are_explained_with_the_value_that_was_taken_for_the_event():
    result = result_for(TABLE.assign(dead=False), exact=True)
    assert all(effect["estimate"] is None for effect in result.effects)
    assert "has no events. Check that dead = Yes is the event" in shown(result)


def test_a_censoring_flag_that_is_taken_for_the_event_is_warned_of():
    schema = schema_with(status={"name": "CNSR", "type": "integer", "categories": [0, 1]})
    table = TABLE.assign(CNSR=1 - TABLE.dead)
    assert "means censored" in result_for(table, schema, outcome="CNSR").warnings[0]
    assert result_for(table, schema, outcome="CNSR", event=0).effects == result_for().effects


def test_approvers_are_told_of_baseline_hazards_only_where_they_are_opened():
    def opened(**options):
        return {each.name: each.value for each in Regression(request_for(**options)).openings}

    assert "rate of events" in opened()["periods"]
    assert "baseline hazard" in opened()["steps"]
    stratified = opened(strata="site")
    assert "rate" not in stratified["periods"]
    assert "baseline" not in stratified["steps"]
    assert "proportional hazards" in stratified
