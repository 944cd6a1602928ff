"""Files as people save them give the codes of the clean file, or a message that names the cause."""

import csv
import gzip
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml

from fedspn import InputError
from fedspn._sdk.frames import encode
from fedspn.base.schemas.binary_default import schema_for
from fedspn.base.schemas.load import load_schema
from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.tables.read.reader import TableReader
from spn.schema import Schema
from tests.federation import real_data
from tests.tables.writing import file_of, schema_of, values

SCHEMA = Schema.model_validate(
    yaml.safe_load("""
    fields:
      - {name: admission_gfr, type: number, bins: [20, 30.5], missingValues: ["", "999"]}
      - {name: smoker, type: boolean, aliases: [raucher]}
      - {name: city, categories: [Zürich, Łódź, NA, "[masked]"]}
      - {name: grade, type: integer, categories: [{value: 1, label: low, aliases: [L]}, 2]}
    """)
)
HEADER = ["admission_gfr", "smoker", "city", "grade"]
ROWS = [["19.5", "true", "Zürich", "1"], ["20", "false", "NA", "2"], ["30.5", "", "[masked]", ""]]
CODES = [[0, 1, 0, 0], [1, 0, 2, 1], [2, -1, 3, -1]]


def text(rows=ROWS, header=HEADER, delimiter=",", ending="\n"):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator=ending).writerows([header, *rows])
    return buffer.getvalue()


@pytest.fixture
def reader(tmp_path):
    def make(content, schema=SCHEMA, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return TableReader.of_file(path, schema, **options)

    return make


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


TYPED = [[19.5, True, "Zürich", 1], [20, False, "NA", 2.0], [30.5, None, "[masked]", None]]
SAVED = {
    "clean": text(),
    **{
        name: text().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")
    },
    "gzip": gzip.compress(text().encode()),
    "tabs and CRLF": text(delimiter="\t", ending="\r\n"),
    "old Mac lines": text(ending="\r"),
    "semicolons and decimal commas": "sep=;\n" + text(delimiter=";").replace(".", ","),
    "quoted decimal commas": text([[r[0].replace(".", ","), *r[1:]] for r in ROWS]),
    "headings": text(header=[" Admission GFR", "RAUCHER", "City ", "Grade"]),
    "reordered and extra": text([["x", *r[::-1]] for r in ROWS], ["id", *HEADER[::-1]]),
    "spellings": text(
        [
            ["1.95e1", "YES", " zu\u0308rich", "1.0"],
            ["20.0", "0.0", "NA", " 2"],
            ["30.50", "n/a", "[MASKED]", "?"],
        ]
    ),
    "labels": text(
        [
            ["<20", "y", "Zürich", "Low"],
            ["25", "No", "NA", "2"],
            ["1,000.5", "NULL", "[masked]", "-"],
        ]
    ),
    "titles, gaps and notes": "Ward 4, export\n\n"
    + text([ROWS[0], [], ["", "", "", ""], *ROWS[1:]])
    + "\nSource: the ward book\nChecked twice,,,\n",
    "a total": text([["", *r] for r in ROWS] + [["Total", "70", "1", "", ""]], ["id", *HEADER]),
    "later sheet": workbook(
        About=[["Read me"]], Data=[["Title"], [], HEADER, *TYPED, [], ["The end"]]
    ),
    "parquet": pd.DataFrame(TYPED, columns=HEADER).to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_reads_like_the_clean_file(reader, form):
    assert reader(SAVED[form]).read().tolist() == CODES


def test_a_code_page_is_chosen_by_the_schemas_own_words(reader):
    assert reader(text([["1", "1", "Łódź", "1"]]).encode("cp1250")).read().tolist() == [
        [0, 1, 1, 0]
    ]


def test_a_missing_code_matches_however_the_number_is_written(reader):
    assert reader(text([["999.0", "1", "NA", "L"]])).read().tolist() == [[-1, 1, 2, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            text([ROWS[0], ["1", "1", "Zurich", "1"]]),
            "row 3, column 'city': 'Zurich'.*nearest.*Zürich",
        ),
        (text([["1", "1", "NA", "3"]]), "row 2, column 'grade': '3'.*nearest value is '2'"),
        (text([["high", "1", "NA", "1"]]), "'high' is not a number"),
        (text([["inf", "1", "NA", "1"]]), "'inf' is not a number"),
        (text([["1.234", "1", "NA", "1"]], delimiter=";"), "could be 1.234 or 1234"),
        (text([ROWS[0], ["1", "1"], ROWS[1]]), "row 3: it has 2 columns, but the table has 4"),
        (text([ROWS[0], ["1", "1"]]), "row 3: it has 2 columns"),
        (text([[*ROWS[0], "7"]]), "row 2: it has 5 columns"),
        (
            text([ROWS[0], ["see the note below", "", "", ""], ROWS[1]]),
            "row 3, column 'admission_gfr'",
        ),
        (text([[*r, "1"] for r in ROWS], [*HEADER, "Smoker"]), "columns 2 and 5 both stand for"),
        (text().replace("20,", '"20,'), "row 3: a quotation mark is never closed"),
        ("a,b\n1,2\n", "no header row"),
        ("", "is empty"),
        (gzip.compress(text().encode())[:-9], "damaged or incomplete"),
        (b"PK\x03\x04 not really", "not an xlsx workbook"),
        (b"PAR1 not really", "damaged Parquet"),
        (workbook(A=[HEADER, *TYPED], B=[HEADER, *TYPED]), "sheet 'A' and 'B'"),
        (workbook(A=[HEADER, ["=1+1", True, "NA", 1]]), r"'=1\+1' is not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_what_cannot_be_read_is_named(reader, content, message):
    with pytest.raises(InputError, match=message):
        reader(content).read()


def test_invalid_cells_can_be_taken_as_missing_but_never_silently(reader):
    table = reader(text([["1", "perhaps", "NA", "1"]]), invalid_as_missing=True)
    assert table.read().tolist() == [[0, -1, 2, 0]]
    assert "'perhaps'" in table.problems[0]
    assert "1 cells outside the schema" in table.remarks()[0]


def test_absent_columns_and_notes_are_remarked_on(reader):
    table = reader("city,grade\nNA,1\n\nTyped up on Friday\n")
    assert table.read().tolist() == [[-1, -1, 2, 0]]
    assert "admission_gfr, smoker" in table.remarks()[0]
    assert "row 4" in table.remarks()[1]


@pytest.mark.parametrize(
    ("content", "codes"), [("grade\n1\n\n2\n", [0, -1, 1]), ("grade\n\n1\n2\n\n", [-1, 0, 1, -1])]
)
def test_an_empty_line_in_a_query_of_one_column_is_a_row(reader, content, codes):
    assert reader(content, keep_empty=True).read()[:, 3].tolist() == codes


@pytest.mark.parametrize("place", [1, 2, 3])
def test_any_other_line_that_gets_no_answer_is_remarked_on(reader, place):
    lines = ["city,grade", "NA,1", "NA,2"]
    table = reader("\n".join([*lines[:place], "", *lines[place:]]) + "\n", keep_empty=True)
    assert len(table.read()) == 2
    assert any(f"the first is row {place + 1}" in remark for remark in table.remarks())


def test_what_a_frame_means_does_not_depend_on_earlier_ones():
    field = {"name": "x", "type": "boolean", "falseValues": ["1"], "trueValues": ["2"]}
    schema = Schema.model_validate({"fields": [field]})
    readers = [CellReader(schema, schema.fields[0])]
    assert [encode(pd.DataFrame({"x": [x]}), schema, readers).item() for x in (1, True)] == [0, 1]


def test_a_query_keeps_its_empty_rows(reader):
    content = "id,city,grade\np1,,\n,,\np3,NA,1\n\np4,,\n,,\n"
    assert reader(content, keep_empty=True).read()[:, 2].tolist() == [-1, -1, 2, -1, -1]


@pytest.mark.parametrize(
    "content", ["0 1 1\n1  0 1 \n", "0,1,1\n1,0,1", "x1\tx2\tx3\n0\t1\t1\n1\t0\t1\n"]
)
def test_tables_of_bits_need_no_schema(tmp_path, content):
    (path := tmp_path / "bits.in").write_text(content)
    schema = schema_for([path], None)
    assert schema.names == ("x1", "x2", "x3")
    assert TableReader.of_file(path, schema).read().tolist() == [[0, 1, 1], [1, 0, 1]]


def test_the_messy_workbook():
    schema = load_schema(real_data("messy/messy_aki.schema.yaml"))
    codes = TableReader.of_file(real_data("messy/messy_aki.xlsx"), schema).read()
    assert (len(codes), np.sum(codes[:, 0] == 0), np.sum(codes[:, 3] == 1)) == (20, 10, 2)


@pytest.mark.parametrize("form", ["clean", "gzip", "utf-16", "later sheet", "parquet"])
def test_mangled_files_are_read_or_refused_but_never_crash(reader, form):
    rng, refused = random.Random(form), 0
    for _ in range(150):
        data = bytearray(SAVED[form].encode() if form == "clean" else SAVED[form])
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(data))
            data[start : start + rng.randint(0, 3)] = rng.randbytes(rng.randint(0, 3))
        try:
            codes = reader(bytes(data)).read()
        except InputError:
            refused += 1
        else:
            assert np.all((codes >= -1) & (codes < SCHEMA.sizes))
    assert refused


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ("[{name: a, type: number}]", "needs either categories"),
        ("[{name: a, type: number, bins: [2, 1]}]", "ascending"),
        ("[{name: a, type: integer, categories: [x]}]", "whole numbers"),
        ("[{name: a, categories: [x, {value: y, aliases: [x]}]}]", "'x' for two categories"),
        ("[{name: a b, type: boolean}, {name: A_B, type: boolean}]", "two columns"),
        (f"[{{name: a, categories: {list(range(251))}}}]", "the limit is 250"),
        (str([{"name": f"c{i}", "type": "boolean"} for i in range(1001)]), "the limit is 1000"),
        ("[{name: a", "not valid YAML"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_schemas_are_refused(tmp_path, fields, message):
    (path := tmp_path / "schema.yaml").write_text(f"fields: {fields}")
    with pytest.raises(InputError, match=message):
        load_schema(path)


def test_yaml_does_not_reinterpret_categories(tmp_path):
    (path := tmp_path / "schema.yaml").write_text(
        "fields: [{name: no, categories: [no, 01, null]}]"
    )
    assert load_schema(path).fields[0].values == ("no", "01", "null")


def test_a_misspelt_heading_is_named(reader):
    table = reader("city,gradee,id\nNA,1,7\n")
    assert table.read().tolist() == [[-1, -1, 2, -1]]
    assert "'gradee' was not taken for 'grade'" in table.remarks()[1]


def test_an_unknown_word_is_not_called_near_to_true_or_false(reader):
    with pytest.raises(InputError, match=r"'male' .* list any other word in trueValues"):
        reader("city,smoker\nNA,male\nNA,1\n").read()


def test_a_word_unlike_every_value_is_told_them_all(tmp_path):
    schema = schema_of(tmp_path, "[{name: sex, categories: [F, M]}, {name: day, type: date}]")
    with pytest.raises(InputError, match="'female' is not in the schema; its values are 'F', 'M'"):
        values(file_of(tmp_path, "sex\nF\nfemale\n"), schema)
    with pytest.raises(InputError, match="'Day' holds dates"):
        column_position(schema, "Day")
