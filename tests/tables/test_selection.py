"""One step selects a job's rows, and gives their numbers beside their codes."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import yaml

from fedspn.base.errors import InputError
from fedspn.base.tables.selection import Selection
from services.party.config import DatasetConfig
from services.party.datasets import Dataset
from spn.encoding import MISSING

FIELDS = [
    {"name": "age", "type": "number", "bins": [60, 80], "missingValues": ["", "999"]},
    {"name": "sex", "categories": [{"value": "f", "label": "Female"}, "m"]},
    {"name": "stage", "type": "integer", "categories": [1, 2, 4]},
]
both_readers = pytest.mark.parametrize("row_by_row", [False, True])


def dataset(folder, text=None, fields=FIELDS, rules=None, **config):
    (folder / "schema.yaml").write_text(yaml.safe_dump({"fields": fields, **(rules or {})}))
    if text is not None:
        (folder / "site.csv").write_text(text)
        config["file"] = folder / "site.csv"
    return Dataset.from_config(DatasetConfig(schema=folder / "schema.yaml", **config))


def ages(site, *where, **options):
    return site.select(Selection(where, numbers=("age",)), **options).numbers[0]


@both_readers
def test_numbers_are_nan_where_a_cell_is_missing_or_only_a_range(tmp_path, row_by_row):
    text = 'age,sex,stage\n61.5,f,4\n<60,m,1\n999,f,\n"[60,80)",m,2\n90+,f,2\n,,\n80,m,1\n'
    site = dataset(tmp_path, text)
    rows = site.select(Selection(numbers=("age", "stage")), row_by_row=row_by_row)
    np.testing.assert_array_equal(rows.codes, site.read(0))
    np.testing.assert_array_equal(rows.numbers[0], [61.5, np.nan, np.nan, np.nan, np.nan, 80])
    np.testing.assert_array_equal(rows.numbers[2], [4, 1, np.nan, 2, 2, 1])


@both_readers
def test_numbers_are_in_the_schemas_unit(tmp_path, row_by_row):
    mapping = {"age": {"from": "months", "scale": 1 / 12}}
    site = dataset(tmp_path, "months,sex,stage\n780,f,1\n1080,m,2\n", mapping=mapping)
    assert ages(site, row_by_row=row_by_row).tolist() == [65, 90]


@both_readers
def test_a_redcap_records_number_comes_from_the_row_that_gave_its_code(tmp_path, row_by_row):
    text = "record_id,redcap_event_name,age,sex,stage\n1,a,61,f,1\n2,a,85,m,2\n1,b,63,,\n2,b,,,\n"
    site = dataset(tmp_path, text, rules={"redcap": {"repeats": "last"}})
    assert ages(site, row_by_row=row_by_row).tolist() == [63, 85]
    np.testing.assert_array_equal(
        ages(dataset(tmp_path, text), row_by_row=row_by_row), [np.nan, 85]
    )


@both_readers
@pytest.mark.parametrize("source", ["file", "sql"])
def test_conditions_keep_the_rows_that_pandas_keeps(tmp_path, source, row_by_row):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": random.integers(400, 950, 400) / 10,
            "sex": random.choice(["f", "m"], 400),
            "stage": random.choice([1, 2, 4], 400),
        }
    )
    frame.loc[::7, "age"] = frame.loc[::11, "sex"] = None
    if source == "file":
        site = dataset(tmp_path, frame.to_csv(index=False))
    else:
        with closing(sqlite3.connect(tmp_path / "site.db")) as database:
            frame.to_sql("patients", database, index=False)
        url = f"sqlite:///{tmp_path}/site.db"
        site = dataset(tmp_path, sql={"url": url, "query": "select * from patients"})
    where = ("age >= 65.5", "sex != Female", "stage < 4")
    rows = site.select(Selection(where, ("sex",), ("age",)), row_by_row=row_by_row)
    left = np.logical_and.accumulate([frame.age >= 65.5, frame.sex == "m", frame.stage < 4])
    assert rows.remaining == (400, *left.sum(axis=1))
    np.testing.assert_array_equal(rows.numbers[0], frame.age[left[-1]])
    assert (rows.codes[:, 1] == 1).all()
    assert (rows.codes[:, 2] == MISSING).all()


def test_a_range_meets_a_condition_only_if_all_its_numbers_do(tmp_path):
    site = dataset(tmp_path, "age,sex,stage\n<50,f,1\n90+,f,2\n>=80,f,4\n")
    for where, stages in [("age < 55", [0]), ("age >= 85", [1]), ("age != 85", [0, 1])]:
        assert site.select(Selection((where,))).codes[:, 2].tolist() == stages


def test_the_fewest_rows_are_counted_before_any_is_left_out(tmp_path):
    site = dataset(tmp_path, "age,sex,stage\n61,f,1\n62,m,2\n")
    assert len(ages(site, "age > 100", min_rows=2)) == 0
    with pytest.raises(InputError, match="has 2 rows, and at least 3"):
        ages(site, "age > 0", min_rows=3)
