"""For a noisy job, one row changes at most one row, and no row makes the reading fail."""

import gzip
import os
import random
import sqlite3
from collections import Counter
from contextlib import closing
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import yaml

from fedspn import InputError
from fedspn.base.tables.formats.grid import Grid
from fedspn.base.tables.read.row_by_row import RowByRowReader
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from fedspn.base.tables.selection import Selection
from services.party import datasets
from services.party.config import DatasetConfig, Policy
from services.party.datasets import Dataset
from spn.schema import Schema
from tests.federation import cli
from tests.tables import test_reader
from tests.tables.writing import LAID_OUT, TYPED, as_text, file_of, saved, schema_of

FIELDS = yaml.safe_load("""
    - {name: dose, type: number, bins: [1.2, 1.5, 900], constraints: {minimum: 0}}
    - {name: city, categories: [Zürich, Genève, Bern], constraints: {required: true}}
    - {name: smoker, type: boolean}
    """)
SCHEMA = Schema.model_validate({"fields": FIELDS})
HEADER = ["id", "dose", "city", "smoker", "note"]
AWKWARD_CELLS = [
    *("37,5", "1.234,5", "1,234", "-1", "1e999", "9" * 400, "<5", "mg/dl", "Total", "Mean (SD)"),
    *("", "dose", "city", "Łódź", '"', '"open', '5"', "a;b;c;d;e;f", "a\tb|c", "---", "=1+1"),
    *('mergeCell ref="B2:D9" ', "x" * 31 + "ASCII SPSS PORT"),
]
AWKWARD_LINES = [
    *(b"P90,1.3,Bern,1,M\xfcller", b"\x81\x8d\xff", b"P90,1.3,Bern,1,\x83", b"\0" * 3000, b"\x1a"),
    *(b'P90,1.3,"Bern,1,', b'P90,1.3,Bern,1,"', b"P90,1.3", b"P90,1,3,Bern,1,,more", b"", b",,,,"),
    *(b'P90,1.3,Bern,1,"37,5"', b"id;dose;city;smoker;note", b"smoker,city,dose,id,note"),
    *(b"Total,1.3,,1,", b"Key: 1 = yes", b",mg,,yes/no,", b'P90,1,Bern,1,"' + b"x" * 140_000),
    *(b"\x1b$B", b"x" * 15 + b"ASCII SPSS PORT"),
]


def patients(rng, count=12):
    cities, notes = ["Zürich", "Genève", "Bern"], ["", "seen, twice", '5"', "well"]
    return [
        [f"P{n}", rng.choice([1.125, 1.375, 1.625]), *map(rng.choice, (cities, [0, 1], notes))]
        for n in range(count)
    ]


def dataset(source, schema=SCHEMA, withheld=(), **settings):
    where = {"sql": source} if isinstance(source, dict) else {"file": source}
    return Dataset(DatasetConfig(schema="unused", **where, **settings), schema, frozenset(withheld))


def rows_of(source, schema=SCHEMA, **settings):
    return Counter(map(tuple, dataset(source, schema, **settings).read_row_by_row().tolist()))


def assert_adds_at_most_one(before, after, added):
    assert not before - after, f"other rows changed on adding {added!r:.100}"
    assert (after - before).total() <= 1, f"several rows came from {added!r:.100}"


def inserted(rng, rows, row):
    place = rng.choice([0, len(rows), rng.randrange(len(rows) + 1)])
    return [*rows[:place], row, *rows[place:]]


def in_sqlite(folder, rows):
    with closing(sqlite3.connect(path := folder / "site.db")) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        db.execute("DROP TABLE IF EXISTS patients")
        db.execute(f"CREATE TABLE patients ({', '.join(rows[0])})")
        db.executemany(f"INSERT INTO patients VALUES ({', '.join('?' * len(rows[0]))})", rows[1:])
    return {"url": f"sqlite:///{path}", "query": "SELECT * FROM patients"}


def source_of(folder, form, rows):
    """As in a real export, one text among a typed column's numbers makes text of them all."""
    if form == "sql":
        return in_sqlite(folder, rows)
    if form in TYPED:
        mixed = [any(isinstance(c, str) for c in cells) for cells in zip(*rows[1:], strict=True)]
        rows = [[str(c) if text else c for c, text in zip(r, mixed, strict=True)] for r in rows]
    return saved(folder, form, rows)


@pytest.mark.parametrize("form", [*LAID_OUT, *TYPED, "sql"])
def test_one_awkward_row_leaves_the_other_rows_of_every_format_as_they_were(tmp_path, form):
    rng = random.Random(form)
    rows = patients(rng)
    schema = schema_of(tmp_path, {"fields": [{"name": "id"}, *FIELDS], "primaryKey": "id"})
    source = source_of(tmp_path, form, [HEADER, *rows])
    before = rows_of(source, schema)
    assert before == Counter(map(tuple, dataset(source, schema).read(12).tolist()))
    cells = rng.sample(AWKWARD_CELLS, len(AWKWARD_CELLS))
    for start in range(0, len(cells), 2):
        row = ["P90", 1.375, "Bern", 1, ""]
        for place, cell in zip(rng.sample(range(5), 2), cells[start:], strict=False):
            row[place] = cell
        source = source_of(tmp_path, form, [HEADER, *inserted(rng, rows, row)])
        assert_adds_at_most_one(before, rows_of(source, schema), row)


@pytest.mark.parametrize(
    ("encoding", "stated", "delimiter", "count"),
    [
        ("utf-8", None, ",", 12),
        ("utf-8", None, ",", 0),
        ("utf-8", "utf-8", "|", 12),
        ("utf-8-sig", None, ";", 12),
        ("cp1252", None, ";", 12),
        ("cp850", None, "\t", 12),
    ],
)
def test_one_awkward_line_leaves_the_other_lines_as_they_were(
    tmp_path, encoding, stated, delimiter, count
):
    rng = random.Random(f"{encoding}{delimiter}")
    rows = patients(rng, count)
    if delimiter == ";":
        rows = [[row[0], str(row[1]).replace(".", ","), *row[2:]] for row in rows]
    text = as_text([HEADER, *rows], delimiter=delimiter).replace('"5"""', '5"')
    header, *lines = text.encode(encoding).splitlines()
    top = [header] if encoding == "utf-8-sig" else [*rng.choice([[], [b"Ward 4", b""]]), header]

    def read(body):
        content = b"\n".join([*top, *body])
        return rows_of(
            file_of(tmp_path, rng.choice([bytes, gzip.compress])(content)), encoding=stated
        )

    before = read(lines)
    assert before.total() == count
    assert all(-1 not in row[1:] for row in before)
    for line in AWKWARD_LINES:
        for added in (line, line.replace(b",", delimiter.encode())):
            assert_adds_at_most_one(before, read(inserted(rng, lines, added)), added)


def test_an_awkward_first_line_leaves_a_table_with_no_header_as_it_was(tmp_path):
    schema, lines = Schema.binary(["a", "b", "c"]), [b"0,1,1", b"1,0,0", b"1,1,0"]
    before = rows_of(file_of(tmp_path, b"\n".join(lines)), schema)
    assert sorted(before) == [(0, 1, 1), (1, 0, 0), (1, 1, 0)]
    for added in (b"0,1", b"2,1,0", b"1;0;1", b'"0,1,1', b"Total", b"1,\xff,0"):
        after = rows_of(file_of(tmp_path, b"\n".join([added, *lines])), schema)
        assert_adds_at_most_one(before, after, added)
    with pytest.raises(InputError, match="no header row"):
        rows_of(file_of(tmp_path, b"\n".join([b"x,y,z", *lines])), schema)


def test_half_a_character_spoils_only_its_own_row_of_utf16(tmp_path):
    text = "dose,city\n1,Bern\ud800\n1,Genève\n"
    for encoding in ("utf-16", "utf-16-le", "utf-16-be"):
        path = file_of(tmp_path, text.encode(encoding, "surrogatepass"))
        assert rows_of(path) == {(0, -1, -1): 1, (0, 1, -1): 1}


@pytest.mark.parametrize("form", ["sav", "dta", "xpt"])
def test_a_byte_in_another_encoding_spoils_only_its_own_cell_of_a_statistics_file(tmp_path, form):
    path = saved(tmp_path, form, [HEADER, ["P1", 1, "Zürich", 1, "x"], ["P2", 2, "Bern", 0, "QQQ"]])
    path.write_bytes(path.read_bytes().replace(b"QQQ", b"Q\xfcQ"))
    assert dataset(path).read(0).tolist() == [[0, 0, 1], [2, 2, 0]]
    assert rows_of(path) == {(0, 0, 1): 1, (2, 2, 0): 1}


def test_value_labels_still_apply_beside_a_byte_in_another_encoding(tmp_path):
    frame, path = pd.DataFrame({"city": [1, 2], "note": ["QQQ", ""]}), tmp_path / "table.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels={"city": {1: "Genève", 2: "Zürich"}})
    path.write_bytes(path.read_bytes().replace(b"QQQ", b"Q\xfcQ"))
    assert rows_of(path) == {(-1, 1, -1): 1, (-1, 0, -1): 1}


def test_a_byte_in_another_encoding_spoils_only_its_own_cell_of_parquet_or_sqlite(tmp_path):
    cities = pa.array([b"Bern", b"Z\xfcrich"]).view(pa.string())
    pq.write_table(pa.table({"city": cities, "smoker": [0, 1]}), path := tmp_path / "table")
    source = in_sqlite(tmp_path, [["city", "smoker"], [b"Bern", 0], [b"Z\xfcrich", 1]])
    source["query"] = "SELECT CAST(city AS TEXT) AS city, smoker FROM patients"
    assert rows_of(path) == rows_of(source) == {(-1, 2, 0): 1, (-1, -1, 1): 1}


def test_a_date_that_python_cannot_hold_does_not_fail_a_postgres_query():
    if not (url := os.environ.get("FEDSPN_TEST_POSTGRES")):
        pytest.skip("set FEDSPN_TEST_POSTGRES to a scratch database, as .ci/run does")
    query = "SELECT 'Bern' AS city, 'infinity'::date AS day, '{infinity}'::timestamp[] AS times"
    assert rows_of({"url": url, "query": query}) == {(-1, 2, -1): 1}


def test_a_merged_cell_gives_its_value_to_no_other_row(tmp_path):
    book = openpyxl.Workbook()
    for row in (HEADER, ["P1", 1, "Bern", 1], ["P2", 2, None, 0], ["P3", 1e12, "Bern", 0]):
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.active["B4"].number_format = "yyyy-mm-dd"
    book.save(path := tmp_path / "table.xlsx")
    assert rows_of(path) == {(0, 2, 1): 1, (2, -1, 0): 1, (-1, 2, 0): 1}


def test_equal_cells_of_different_types_read_alike_whichever_comes_first():
    schema = Schema.model_validate({"fields": [{"name": "code", "categories": ["1.0", "0", "x"]}]})

    def read(*cells):
        rows = list(enumerate([cell] for cell in ("code", *cells)))
        return RowByRowReader([Grid("t", lambda: iter(rows))], schema, RowByRowSettings()).read()

    for equal in ([1, 1.0, True, Decimal("1.00")], [0, -0.0, 0.0, False]):
        for first in equal:
            for second in equal:
                assert read(first, second).tolist() == [
                    *read(first).tolist(),
                    *read(second).tolist(),
                ]
    assert read(1.0, 10**400, Decimal("NaN"), float("inf")).tolist() == [[0]]


def test_rows_with_one_key_are_one_patient_and_a_row_with_none_is_left_out(tmp_path):
    schema = schema_of(tmp_path, {"fields": [{"name": "id"}, *FIELDS], "primaryKey": "id"})
    lines = ["P1,1,Bern,", "P2,2,Bern,0", "P1,2,Bern,1", ",1,Bern,1"]
    for order in (lines, lines[::-1]):
        path = file_of(tmp_path, "\n".join(["id,dose,city,smoker", *order]))
        assert rows_of(path, schema) == {(-1, 2, 1): 1, (2, 2, 0): 1}


@pytest.mark.parametrize("rule", [{}, {"repeats": "last"}, {"event": "baseline_arm_1"}])
def test_one_row_of_a_redcap_export_changes_only_its_own_record(tmp_path, rule):
    schema = schema_of(tmp_path, {"fields": FIELDS} | ({"redcap": rule} if rule else {}))

    def read(*lines):
        header = "record_id,redcap_event_name,dose,city,smoker"
        return rows_of(file_of(tmp_path, "\n".join([header, *lines])), schema)

    others = ["1,baseline_arm_1,1,Bern,", "1,visit_arm_1,,,1", "2,baseline_arm_1,2,Genève,0"]
    assert read(*others).total() == 2
    for added in (
        [",baseline_arm_1,1,Bern,1"],
        ["3,unheard_of,1,Bern,1"],
        ["3,baseline_arm_1,1,Bern,1", "3,baseline_arm_1,2,Bern,0"],
    ):
        assert read(*others, *added) == read(*others) + read(*added)
        assert read(*added).total() <= 1


def test_rows_of_statistics_are_not_patients_as_they_change_with_every_patient(tmp_path):
    lines = ["id,dose,city,smoker", "P1,1,Bern,0", "Mean (SD),1,,", "max,2,Bern,1", ",Total,,1"]
    assert rows_of(file_of(tmp_path, "\n".join(lines))) == {(0, 2, 0): 1}


def test_the_row_limit_does_not_fail_a_noisy_job(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "MAX_SITE_ROWS", 5)
    table = dataset(saved(tmp_path, "csv", [HEADER, *patients(random.Random(0))]))
    assert len(table.read_row_by_row()) == 12
    with pytest.raises(InputError, match="limit"):
        table.snapshot(Selection(), 0, 100)


@pytest.mark.parametrize("form", test_reader.SAVED)
def test_ordinary_files_read_as_they_do_without_noise(tmp_path, form):
    table = dataset(file_of(tmp_path, test_reader.SAVED[form]), test_reader.SCHEMA)
    assert table.read_row_by_row().tolist() == test_reader.CODES


def warning_for(table):
    return table.row_by_row_warning(reader := table.reader(), table.read(0, reader))


@pytest.mark.parametrize(
    ("content", "setting"),
    [
        ("dose;city\n1,375;Bern\n1,5;Bern\n", '{decimal: ","}'),
        ('dose,city,note\n1,Bern,"one\ntwo"\n2,Bern,\n', "{multiline: true}"),
        ("Sorted by,city\ndose,city\n1,Bern\n", "{header_row: 2}"),
        ('"dose" "city"\n"1" 1 "Bern"\n"2" 2 "Bern"\n', "{row_names: true}"),
    ],
)
def test_the_setting_that_a_warning_advises_mends_the_difference(tmp_path, content, setting):
    path = file_of(tmp_path, content)
    assert f"Set `row_by_row: {setting}`" in warning_for(dataset(path))
    assert warning_for(dataset(path, row_by_row=yaml.safe_load(setting))) is None


def test_site_check_says_what_a_noisy_job_would_read_differently(tmp_path):
    schema_of(tmp_path, {"fields": FIELDS})
    entry = {"schema": "s.yaml", "file": "table.csv"}
    party = {"roster": "r", "identity": "i", "state": "s", "policy": {"min_rows": 1}}
    config = file_of(tmp_path, yaml.safe_dump(party | {"datasets": {"d": entry}}), "party.yaml")

    def check(content, expect=0):
        file_of(tmp_path, content)
        return cli("site", "check", "--config", config, expect=expect).stderr

    assert "noise" not in check("dose;city\n1,5;Bern\n")
    assert 'Set `row_by_row: {decimal: ","}`' in check("dose;city\n1,375;Bern\n1,5;Bern\n")
    assert "noise would not fail" in check("dose;city\n1;Bern\n1\n1;Bern\n", expect=2)


def test_with_multiline_a_quotation_that_is_never_closed_loses_only_its_own_line(tmp_path):
    path = file_of(tmp_path, 'dose,city,note\n1,Bern,"open\n2,Bern,\n2,Genève,"a\n1,Bern,b"\n')
    assert rows_of(path, row_by_row={"multiline": True}) == {(2, 2, -1): 1, (2, 1, -1): 1}


@pytest.mark.parametrize("form", ["csv", "sql"])
def test_no_row_decides_whether_a_data_set_that_requires_privacy_passes(tmp_path, form):
    required = Policy(privacy={"required": True})
    for rows in ([], [["P1", "high", "", 7, ""]]):
        source = source_of(tmp_path, form, [HEADER, *rows])
        assert dataset(source, require_privacy=True).passes(Policy())
        assert dataset(source).passes(required)
        assert not dataset(source).passes(Policy(min_rows=1))
    assert not dataset(source_of(tmp_path, form, [["a", "b"], [1, 2]])).passes(required)


@pytest.mark.parametrize("form", ["csv", "sql"])
def test_the_fingerprint_changes_with_every_reading_setting(tmp_path, form):
    source = source_of(tmp_path, form, [HEADER, *patients(random.Random(0))])
    changes = [
        {},
        {"mapping": {"dose": {"missing": ["99"]}}},
        {"columns": ["dose", "city"]},
        {"invalid": "missing"},
        {"encoding": "utf-8"},
        {"row_by_row": {"decimal": "."}},
        {"schema": SCHEMA.model_copy(update={"missing_values": ("", "99")})},
    ]
    fingerprints = [dataset(source, **each).fingerprint() for each in changes]
    assert len(set(fingerprints)) == len(changes)
    assert len({fingerprint[:32] for fingerprint in fingerprints}) == 1
    assert dataset(source, require_privacy=True).snapshot(Selection(), 0, 100)[1] == fingerprints[0]
