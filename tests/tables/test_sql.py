import os

import pandas as pd
import pytest
import sqlalchemy

from fedspn import InputError
from services.party.config import DatasetConfig
from services.party.datasets import Dataset
from tests.tables.test_reader import CODES, HEADER, SCHEMA, TYPED


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    url = f"sqlite:///{tmp_path}/site.db"
    if request.param == "postgresql" and not (url := os.environ.get("FEDSPN_TEST_POSTGRES")):
        pytest.skip("set FEDSPN_TEST_POSTGRES to a scratch database, as .ci/run does")
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    types = {"admission_gfr": sqlalchemy.Numeric(5, 2), "smoker": sqlalchemy.Boolean()}
    frame = pd.DataFrame(TYPED, columns=HEADER)
    frame.to_sql("patients", engine, if_exists="replace", index=False, dtype=types)
    return url


def dataset(url, query, withheld=()):
    config = DatasetConfig(schema="unused", sql={"url": url, "query": query})
    return Dataset(config, SCHEMA, frozenset(withheld))


def test_a_query_reads_like_the_file(url):
    query = "SELECT * FROM patients WHERE city LIKE '%' AND city <> ':x' ORDER BY admission_gfr"
    assert dataset(url, query).read(1).tolist() == CODES
    assert dataset(url, query, [2]).read(1)[:, 2].tolist() == [-1] * 3


def test_the_fingerprint_follows_the_rows_and_not_their_order(url):
    def fingerprint(clause):
        return dataset(url, f"SELECT * FROM patients {clause}").fingerprint()

    assert fingerprint("ORDER BY admission_gfr") == fingerprint("ORDER BY admission_gfr DESC")
    assert fingerprint("") != fingerprint("WHERE admission_gfr < 30")


def test_a_failing_query_names_the_cause(url):
    with pytest.raises(InputError, match=r"the SQL query failed.*nowhere"):
        dataset(url, "SELECT * FROM nowhere").read(1)


def test_a_bad_url_is_not_quoted():
    with pytest.raises(InputError, match="not one that SQLAlchemy knows") as caught:
        dataset("nonsense://user:hunter2@db", "SELECT 1").read(1)
    assert "hunter2" not in str(caught.value)
