"""Kinds of file that could be misread without a word. All rows are synthetic."""

import os

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from fedspn import InputError
from fedspn._sdk.frames import encode
from fedspn.base.tables.read import summary
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.tables.read.reader import TableReader
from tests.federation import cli, cli_json
from tests.tables.writing import file_of, schema_of, values

AGE = "{name: age, type: number, bins: [50, 70]}"
ILL = "{name: ill, type: boolean}"
BOTH, TWO = f"[{AGE}, {ILL}]", ["<50 true", ">=70 false"]
READ = {
    "a sign is a result": ("[{name: a, categories: ['-', '+', '++']}]", "a\n-\n++\n", ["-", "++"]),
    "codes keep zeros": ("[{name: a, categories: ['07', '007']}]", "a\n007\n07\n", ["007", "07"]),
    "so do versions": ("[{name: a, categories: ['2.1', '2.10']}]", "a\n2.10\n", ["2.10"]),
    "symbols in names": (
        "[{name: 'LYM#', type: boolean}, {name: 'LYM%', type: boolean}]",
        "LYM %,LYM #\n1,0\n",
        ["false true"],
    ),
    "statistics": (BOTH, "id,age,ill\nA1,40,1\nA2,80,0\nMean,60,0.5\nSD,28,0.7\nN,2,2\n", TWO),
    "units": (BOTH, "id,age,ill\n,(years),0/1\nA1,40,1\nA2,80,0\n", TWO),
    "a key": (BOTH, "id,age,ill\nA1,40,1\nA2,80,0\n,,\nCodes,,\nyes,,1\nno,,0\n", TWO),
    "row names": (BOTH, '"age" "ill"\n"1" 40 1\n"2" 80 0\n', TWO),
    "sqlcmd": (BOTH, "age,ill\n---,---\n40,1\n80,0\n\n(2 rows affected)\n", TWO),
    "bounds": (BOTH, "age,ill\n<18,1\n> 89,0\n", TWO),
    "full width": (BOTH, "age,ill\n\uff14\uff10,1\n80,0\n", TWO),
    "two lines": (BOTH, 'age,ill,note\n40,1,"fell,\nrose"\n80,0,\n', TWO),
    "tagged gaps": (BOTH, "age,ill\n.b,1\n80,.z\n", ["_ true", ">=70 _"]),
    "checkboxes": (BOTH, "age,ill\n40,Checked\n80,Unchecked\n", TWO),
    "three decimals": ("[{name: a, type: number, bins: [300]}]", "a\tb\n254.000\t1\n", ["<300"]),
}
REFUSED = {
    "could be a result": ("[{name: a, categories: ['+', '++']}]", "a\n+\n-\n"),
    "zeros count": ("[{name: a, categories: ['07', '08']}]", "a\n7\n"),
    "more than one bin": (BOTH, "age,ill\n>60,1\n"),
    "bareNumber": (BOTH, "age,ill\n60 y,1\n"),
}


@pytest.mark.parametrize("kind", READ)
def test_it_reads_like_a_clean_file(tmp_path, kind):
    fields, content, expected = READ[kind]
    assert values(file_of(tmp_path, content), schema_of(tmp_path, fields)) == expected


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, cause):
    fields, content = REFUSED[cause]
    with pytest.raises(InputError, match=cause):
        values(file_of(tmp_path, content), schema_of(tmp_path, fields))


def test_a_sheet_reads_as_its_owner_sees_it(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["ill", "age"], [1, 0.55], [None, 0.75], [0, 0.2]):
        sheet.append(row)
        sheet.cell(sheet.max_row, 2).number_format = "0%"
    sheet.merge_cells("A2:A3")
    book.save(path := tmp_path / "t.xlsx")
    assert values(path, schema_of(tmp_path, BOTH)) == ["[50,70) true", ">=70 true", "<50 false"]


def test_parquet_with_short_floats_and_a_time_out_of_range(tmp_path):
    columns = {"a": pa.array([0.7], pa.float32()), "when": pa.array([2**62], pa.timestamp("us"))}
    pq.write_table(pa.table(columns), path := tmp_path / "t.parquet")
    schema = schema_of(tmp_path, "[{name: a, type: number, bins: [0.7]}]")
    assert values(path, schema) == [">=0.7"]
    assert CellReader(schema, schema.fields[0]).read(float(np.float32(0.7))) == 1


def test_true_and_one_stay_apart_in_a_column(tmp_path):
    schema = schema_of(tmp_path, "[{name: a, type: boolean, falseValues: [1], trueValues: [2]}]")
    frame = pd.DataFrame({"a": [1, True, 2, -(2**31), None]}, dtype=object)
    codes = encode(frame, schema, [CellReader(schema, schema.fields[0])])
    assert codes[:, 0].tolist() == [0, 1, 1, -1, -1]
    assert (
        encode(frame[:4], schema, [CellReader(schema, schema.fields[0])]).tolist()
        == codes[:4].tolist()
    )


@pytest.mark.parametrize("form", ["sav", "dta"])
def test_labels_and_declared_missing_values(tmp_path, form):
    gap = 999 if form == "sav" else "a"
    frame = pd.DataFrame({"age": [40, gap, 80], "sex": [2, 1, 1]})
    declared = {"missing_ranges" if form == "sav" else "missing_user_values": {"age": [gap]}}
    labels = {"sex": {1: "Male", 2: "Female"}}
    write = getattr(pyreadstat, f"write_{form}")
    write(frame, path := tmp_path / "t", variable_value_labels=labels, **declared)
    by_label = schema_of(tmp_path, f"[{AGE}, {{name: sex, categories: [female, male]}}]")
    assert values(path, by_label) == ["<50 female", "_ male", ">=70 male"]
    swapped = "[{value: 1, label: female}, {value: 2, label: male}]"
    by_code = schema_of(tmp_path, f"[{{name: sex, type: integer, categories: {swapped}}}]")
    assert values(path, by_code) == ["1", "2", "2"]


def test_a_missing_reader_is_named_with_its_command(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"a": [1]}), path := tmp_path / "t.sav")
    file_of(tmp_path, "raise ImportError", "pyreadstat.py")
    refused = cli("schema", "draft", path, expect=2, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "pip install pyreadstat" in refused.stderr


def test_the_check_counts_every_skip_blank_and_guess(tmp_path, monkeypatch):
    lines = ["Ward 4", "id,age,ill", *(f"A{i},>89,maybe" for i in range(30)), "B1,NA,1", "Mean,9,1"]
    path, schema = file_of(tmp_path, "\n".join(lines)), schema_of(tmp_path, BOTH)
    found = cli_json("data", "check", path, "--schema", tmp_path / "s.yaml", expect=2)
    (problem,) = found["problems"]
    assert "'maybe'" in problem
    said = "\n".join([problem, *found["warnings"], *found["notes"]])
    for part in ("(30 cells)", "30 cells gave only a bound", "row 34 as stat", "above the", "'NA'"):
        assert part in said
    monkeypatch.setattr(summary, "MAX_SITE_ROWS", 30)
    large = summary.summarise(TableReader.of_file(path, schema, invalid_as_missing=True))
    assert "at most 30 rows" in large["warnings"][-1]
