"""How conditions are read, on numbers, labels and dates."""

import sqlite3
from contextlib import closing
from datetime import date, datetime

import pandas as pd
import pyreadstat
import pytest

from fedspn import InputError
from fedspn.base.cohorts import Cohort, ruled_out_values
from fedspn.base.files import parse, yaml_text
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.schemas.load import load_schema, schema_document
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.sources import file_grids
from fedspn.base.tables.read.summary import summarise
from fedspn.base.tables.selection import Selection
from fedspn.v1.model_pb2 import TrainingOptions
from services.cli.data import check
from services.party.config import DatasetConfig, Policy
from services.party.consent import needs_a_person
from services.party.datasets import Dataset
from tests.cohorts.synthetic import FIELDS, patients, schema_in, write_schema


@pytest.fixture
def schema(tmp_path):
    return schema_in(tmp_path)


def with_date(**keys):
    return [*FIELDS[:-1], FIELDS[-1] | keys]


def site(folder, fields=FIELDS, **source):
    return Dataset.from_config(DatasetConfig(schema=write_schema(folder, fields), **source))


def kept(dataset, *where, **options):
    return dataset.select(Selection(where), **options).remaining[-1]


@pytest.mark.parametrize(
    ("given", "text", "words"),
    [
        ("AGE≥65.0", "age >= 65", "Age is at least 65 years"),
        ("sex == 'Female'", "sex = f", "sex is Female"),
        ('subtype != PACS, "TACS"', "subtype != TACS,PACS", "subtype is not TACS or PACS"),
        ("dead = yes", "dead = true", "dead is true"),
        ("admitted < 2021-03-01", "admitted < 2021-03-01", "Admission is before 2021-03-01"),
    ],
)
def test_a_condition_has_one_spelling_and_words_for_people(schema, given, text, words):
    cohort = Cohort.of(schema, [given])
    assert (cohort.texts, cohort.words) == ((text,), words)
    assert Cohort.of(schema, cohort.texts) == cohort


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (["age"], "not a condition"),
        (["age >="], "lacks a value"),
        (["age => 65"], "not a number.*write >=$"),
        (["age =< 65"], "not a number.*write <=$"),
        (["age > nan"], "not a number"),
        (["age > 1e999"], "not a number"),
        (["age > 1,000"], "takes one value"),
        (["60 < age < 70"], "no column '60'"),
        (["age > 60 and sex = f"], "each condition on its own"),
        (["sex > f"], "have no order"),
        (["sex = woman"], "'woman' is not a value of 'sex'; choose one of: f.*, m"),
        (["sex = NA"], "always left out"),
        (["admitted > 2021-02-30"], "not a date"),
        (["age > 0; DROP TABLE patients"], "not a number"),
        (["age > __import__('os').getpid()"], "not a number"),
        (["age > 1\n"], "not a condition"),
        (["age > " + "1" * 1000], "at most 1,000 characters"),
        (["age > 1"] * 21, "at most 20 conditions"),
    ],
)
def test_a_mistake_is_explained(schema, where, message):
    with pytest.raises(InputError, match=message):
        Cohort.of(schema, where)


def as_sqlite(frame, path):
    with closing(sqlite3.connect(path)) as database:
        frame.to_sql("patients", database, index=False)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "db": as_sqlite,
}


@pytest.mark.parametrize("kind", [date, datetime])
@pytest.mark.parametrize("suffix", WRITERS)
def test_dates_are_read_from_every_source(tmp_path, suffix, kind):
    frame = patients(40, 0).astype({"dead": int})
    frame.loc[:2, "admitted"] = ["2020-12-31", "2021-01-01", None]
    expected = (frame.admitted.dropna() <= "2020-12-31").sum()
    times = pd.to_datetime(frame.admitted) + pd.Timedelta(hours=23)
    frame["admitted"] = times if kind is datetime else times.dt.date.where(times.notna(), None)
    WRITERS[suffix](frame, path := tmp_path / f"site.{suffix}")
    sql = {"url": f"sqlite:///{path}", "query": "select * from patients"}
    dataset = site(tmp_path, **({"sql": sql} if suffix == "db" else {"file": path}))
    for row_by_row in (False, True):
        assert kept(dataset, "admitted <= 2020-12-31", row_by_row=row_by_row) == expected
        assert kept(dataset, "admitted > 2020-12-31", row_by_row=row_by_row) == 39 - expected


def test_the_order_of_day_and_month_is_never_guessed(tmp_path):
    (path := tmp_path / "site.csv").write_text("age,admitted\n70,03/04/2020\n71,25/04/2020\n")
    with pytest.raises(InputError, match=r"row 2, column 'admitted': .* give the column a format"):
        kept(site(tmp_path, file=path), "admitted >= 2020-04-01")
    assert kept(site(tmp_path, file=path), "age > 0") == 2
    warnings = summarise(site(tmp_path, file=path).reader(lenient=True))["warnings"]
    assert any("'03/04/2020' is not a date" in warning for warning in warnings)
    where = "admitted >= 2020-04-01"
    assert kept(site(tmp_path, with_date(format="%d/%m/%Y"), file=path), where) == 2
    assert kept(site(tmp_path, with_date(format="any"), file=path), where, row_by_row=True) == 1


def test_a_schemas_dates_are_written_back_the_same(tmp_path):
    limits = {"exclusiveMinimum": "31/12/2019", "required": True}
    schema = schema_in(tmp_path, with_date(format="%d/%m/%Y", constraints=limits))
    assert schema.rules.dates[0].minimum == date(2020, 1, 1)
    (tmp_path / "again.yaml").write_text(yaml_text(schema_document(schema)))
    assert load_schema(tmp_path / "again.yaml") == schema


@pytest.mark.parametrize(
    "fields",
    [
        [FIELDS[0] | {"constraints": {"minimum": 65}}, *FIELDS[1:]],
        with_date(constraints={"minimum": "2021-01-01"}),
    ],
    ids=["number", "date"],
)
def test_a_constraint_that_was_meant_as_a_cohort_leads_to_where(tmp_path, fields, capsys):
    patients(40, 0).to_csv(path := tmp_path / "site.csv", index=False)
    with pytest.raises(InputError, match=r"leave no patient out.*--where") as error:
        check(path, write_schema(tmp_path, fields))
    assert "--invalid missing" not in str(error.value)
    check(path, write_schema(tmp_path, fields), "missing")
    assert "leave no patient out" in capsys.readouterr().err


def test_a_changed_number_in_a_database_changes_the_fingerprint_of_a_job_that_uses_it(tmp_path):
    as_sqlite(patients(40, 0).assign(age=61), path := tmp_path / "site.db")
    dataset = site(tmp_path, sql={"url": f"sqlite:///{path}", "query": "select * from patients"})
    selection = Selection(("age > 90",))
    before = dataset.fingerprint(selection)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("update patients set age = 62 where rowid = 1")
    assert dataset.fingerprint(selection) != before


@pytest.mark.parametrize(
    ("policy", "options", "waits"),
    [
        ({}, {}, False),
        ({}, {"columns": ["age"]}, False),
        ({}, {"where": ["age >= 65"]}, True),
        ({}, {"where": ["age >= 65"], "epsilon": 1}, False),
        ({"cohorts": ["*"]}, {"where": ["age >= 65"]}, False),
        ({"cohorts": ["*"], "approval": "manual"}, {"where": ["age >= 65"]}, True),
        ({"cohorts": [["age>=65", "sex=Male"]]}, {"where": ["sex = m", "Age >= 65.0"]}, False),
        ({"cohorts": [["age>=65", "sex=Male"]]}, {"where": ["sex = m"]}, True),
        ({"cohorts": ["age >= 65", "sex = m"]}, {"where": ["age >= 65", "sex = m"]}, True),
        ({"cohorts": ["weight > 1", []]}, {"where": ["age >= 65"]}, True),
        ({"cohorts": ["*"]}, {"exact": True}, True),
        ({}, {"at": [120, 160]}, False),
        ({}, {"at": [120, 121]}, True),
        ({"cohorts": ["*"]}, {"at": [120, 121]}, False),
        ({"exact": "automatic"}, {"exact": True}, False),
        ({"exact": "automatic"}, {"exact": True, "where": ["age >= 65"]}, True),
    ],
)
def test_which_jobs_wait_for_a_person(schema, policy, options, waits):
    settings = parse(Policy, {"approval": "automatic"} | policy, "policy")
    assert needs_a_person(settings, TrainingOptions(**options), schema) is waits


def test_a_draft_warns_of_a_column_that_names_the_centre(tmp_path):
    frame = patients(60, 0).assign(Hospital=["x", "y"] * 30, place="north")
    frame.assign(tumour_site=["lung", "skin"] * 30).to_csv(tmp_path / "site.csv", index=False)
    _, review = draft_schema(guess_layout(file_grids(tmp_path / "site.csv")))
    warned = [line.partition(":")[0] for line in review if "the centre" in line]
    assert warned == ["hospital", "place"]


@pytest.mark.parametrize(
    ("where", "values"),
    [
        (["age >= 65"], {("age", 0)}),
        (["age >= 70"], {("age", 0), ("age", 1)}),
        (["age <= 70"], {("age", 3)}),
        (["age < 70", "sex = Male"], {("age", 2), ("age", 3), ("sex", 0)}),
        (["age != 65", "admitted > 2020-01-01", "absent = 1"], set()),
        (["subtype != TACS,LACS"], {("subtype", 0), ("subtype", 2)}),
    ],
)
def test_a_value_is_ruled_out_only_if_none_of_its_patients_can_be_in_the_cohort(
    schema, where, values
):
    found = ruled_out_values(schema, where)
    assert {(schema.names[position], code) for position, code in found} == values
