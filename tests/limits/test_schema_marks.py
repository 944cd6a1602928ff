"""Proposed limits, and how `predictor: false` reaches a job."""

import numpy as np
import pytest

from fedspn import InputError
from fedspn.base.schemas.draft_limits import proposed_limits
from fedspn.base.schemas.merge import merge_schemas
from fedspn.v1.dataset_pb2 import DatasetOffer
from fedspn.v1.job_pb2 import JobSpec
from services.jobs.column_marks import marked_schema, objections_to_marks
from services.jobs.participants import MAKES_CHECKS
from spn.schema import Schema
from spn.unused_columns import left_out, marked

PLAIN = Schema.binary(["a", "b", "c", "y"])
BARRED = marked(PLAIN, (), [1])


def test_proposed_limits_catch_a_wrong_unit_and_do_not_follow_an_extreme_patient():
    others = np.random.default_rng(0).normal(240, 40, 300).tolist()
    proposals = [proposed_limits([*others, extreme])[0] for extreme in (61, 123, 564, 871)]
    assert proposals == [{"minimum": 50, "maximum": 1000}] * 4


def test_a_limit_that_the_table_breaks_is_left_out():
    limits, note = proposed_limits([0, *np.random.default_rng(0).normal(240, 40, 300)])
    assert limits == {"maximum": 1000}
    assert "far from the rest" in note


def test_merging_keeps_the_widest_limits_and_any_sites_non_predictor():
    def schema(low, high, **more):
        limits = {"minimum": low, "maximum": high}
        field = {"name": "x", "type": "number", "bins": [50], "constraints": limits}
        return Schema.model_validate({"fields": [field | more]})

    (field,) = merge_schemas({"a": schema(10, 200), "b": schema(0, 100, predictor=False)})[0][
        "fields"
    ]
    assert (field["constraints"], field["predictor"]) == ({"minimum": 0, "maximum": 200}, False)


def test_a_column_is_left_out_if_all_sites_withhold_it_or_any_bars_it():
    offers = [
        DatasetOffer(schema_json=PLAIN.to_json(), withheld=["a", "c"]),
        DatasetOffer(schema_json=BARRED.to_json(), withheld=["c"]),
    ]
    schema = marked_schema(PLAIN, offers, "y")
    assert [left_out(schema, outcome) for outcome in ("y", "b", None)] == [[1, 2], [2], [2]]
    with pytest.raises(InputError, match="every site withholds the outcome"):
        marked_schema(PLAIN, offers, "c")


@pytest.mark.parametrize(
    ("own", "job", "revision", "refuses"),
    [
        (BARRED, BARRED, MAKES_CHECKS, False),
        (BARRED, PLAIN, MAKES_CHECKS, True),
        (PLAIN, BARRED, 0, True),
    ],
)
def test_a_site_refuses_a_job_that_could_overlook_a_non_predictor(own, job, revision, refuses):
    spec = JobSpec(schema_json=job.to_json(), revision=revision)
    assert any(objections_to_marks(own, spec)) == refuses
