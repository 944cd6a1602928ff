"""Follow-up: what a job may ask for, how rows are read, and what a site refuses."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import yaml

from fedspn import InputError
from fedspn.base.schemas.load import load_schema
from fedspn.base.survival.request import follow_up_spec
from fedspn.base.survival.wording import event_sentence, event_warnings
from fedspn.base.tables.selection import Selection
from fedspn.v1.model_pb2 import TrainingOptions
from services.party.config import DatasetConfig
from services.party.datasets import Dataset
from spn.survival.follow_up import FollowUp, exposure
from tests.federation import cli

FIELDS = [
    {"name": "days", "type": "number", "bins": [0, 10, 20], "unit": "days"},
    {"name": "start", "type": "number", "bins": [5]},
    {"name": "weeks", "type": "number", "bins": [1, 2], "unit": "weeks"},
    {"name": "status", "type": "integer", "categories": [1, 2]},
    {"name": "CNSR", "type": "integer", "categories": [0, 1]},
    {"name": "end", "categories": ["relapse", "none", "death"]},
    {"name": "seen", "type": "date"},
]


@pytest.fixture
def schema(tmp_path):
    (tmp_path / "schema.yaml").write_text(yaml.safe_dump({"fields": FIELDS}))
    return load_schema(tmp_path / "schema.yaml")


@pytest.fixture
def site(schema, tmp_path):
    def with_rows(suffix=".csv", **cells):
        frame = pd.DataFrame({field["name"]: None for field in FIELDS} | {"status": 2} | cells)
        path = tmp_path / f"rows{suffix}"
        {".csv": frame.to_csv, ".parquet": frame.to_parquet}[suffix](path, index=False)
        config = {"file": path, "schema": tmp_path / "schema.yaml"}
        return Dataset.from_config(DatasetConfig.model_validate(config))

    return with_rows


def spec_of(schema, **options):
    return follow_up_spec(
        schema, TrainingOptions(**{"outcome": "status", "time": "days"} | options)
    )


def test_an_event_on_an_edge_ends_its_interval_and_follow_up_is_cut_at_the_last():
    exits, entries = np.array([0, 10, 10.5, 20, 25, 15]), np.array([0, 0, 0, 12, 4, 0])
    follow_up = FollowUp(entries, exits, np.array([1, 1, 1, 1, 1, 2]))
    events, time = exposure(follow_up, (0, 10, 20))
    assert events.tolist() == [[1, 0], [1, 0], [0, 1], [0, 1], [0, 0], [0, 0]]
    assert time.tolist() == [[0, 0], [10, 0], [10, 0.5], [0, 8], [6, 10], [10, 5]]


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({}, "The event is status = 2. Censored: status = 1."),
        ({"outcome": "CNSR", "event": "0"}, "The event is CNSR = 0. Censored: CNSR = 1."),
        ({"outcome": "CNSR", "censored": "1"}, "The event is CNSR = 0. Censored: CNSR = 1."),
        (
            {"outcome": "end", "censored": "none", "event": "death"},
            "The event is end = death. Competing: end = relapse. Censored: end = none.",
        ),
    ],
)
def test_the_event_is_named(schema, options, sentence):
    spec = spec_of(schema, **options)
    assert event_sentence(schema, spec) == sentence
    assert spec.edges == (0, 10, 20)
    assert not event_warnings(schema, spec)


def test_a_censoring_flag_that_is_taken_as_the_event_gets_a_warning(schema):
    (warning,) = event_warnings(schema, spec_of(schema, outcome="CNSR"))
    assert "with the event 0" in warning


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outcome": "end"}, "3 values.*--censored"),
        ({"outcome": "end", "event": "death"}, "3 values.*--censored"),
        ({"outcome": "end", "censored": "none"}, "name one with --event: relapse, death"),
        ({"censored": "0"}, "not a value of 'status'"),
        ({"censored": "2", "event": "2"}, "both the event and censored"),
        ({"time": "seen"}, "holds dates"),
        ({"entry": "seen"}, "holds dates"),
        ({"time": "CNSR"}, "no bins"),
        ({"entry": "days"}, "different columns"),
        ({"entry": "weeks"}, "same unit"),
    ],
)
def test_a_request_that_cannot_be_follow_up_is_refused(schema, options, cause):
    with pytest.raises(InputError, match=cause):
        spec_of(schema, **options)


@pytest.mark.parametrize(
    ("days", "start", "cause"),
    [
        ([3, -1], [0, 0], "negative time in 1 of"),
        ([3, 4], [0, -2], "'start' has a negative time"),
        ([3, 4], [0, 6], "entry is after exit in 1 of"),
        ([3, ">25"], [0, 0], "only a bound"),
        ([20240131, 20231201], [0, 0], "holds dates"),
        (["2024-01-31", "2023-12-01"], [0, 0], "but a date"),
        ([None, None], [0, 0], "no times at all"),
        ([3, 4], ["0 days", "2 days"], "time difference.*unit: days"),
    ],
)
def test_a_site_refuses_impossible_times_even_outside_the_cohort(site, days, start, cause):
    nobody = Selection(("status = 1",), follow_up=("days", "start"))
    with pytest.raises(InputError, match=cause):
        site(days=days, start=start).select(nobody)


def test_with_noise_only_the_impossible_rows_are_left_out(schema, site):
    dataset = site(days=[0, -1, 4, 4, ">25", None, 30], start=[0, 0, 6, 4, 0, 0, 2])
    rows = dataset.select(Selection(follow_up=("days", "start")), row_by_row=True)
    follow_up, usable = spec_of(schema, entry="start").read(rows.codes, rows.numbers)
    assert np.flatnonzero(usable).tolist() == [0, 6]
    assert (follow_up.entry.tolist(), follow_up.exit.tolist()) == ([0, 2], [0, 30])


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("row_by_row", [False, True])
def test_time_differences_are_read_in_the_columns_unit(site, suffix, row_by_row):
    lengths = [timedelta(0), timedelta(days=7), timedelta(days=10, hours=12)]
    rows = site(suffix, days=lengths, weeks=lengths).select(
        Selection(numbers=("weeks",), follow_up=("days",)), row_by_row=row_by_row
    )
    assert (rows.numbers[0].tolist(), rows.numbers[2].tolist()) == ([0, 7, 10.5], [0, 1, 1.5])


def test_a_draft_gives_time_differences_a_unit(tmp_path):
    days = pd.to_timedelta(np.random.default_rng(0).integers(0, 2000, 200), "D")
    pd.DataFrame({"followed": days, "dead": [0, 1] * 100}).to_parquet(tmp_path / "rows.parquet")
    followed, _ = yaml.safe_load(cli("schema", "draft", tmp_path / "rows.parquet").stdout)["fields"]
    assert (followed["type"], followed["unit"]) == ("number", "days")
    assert 300 <= followed["bins"][0] < followed["bins"][-1] <= 1700
