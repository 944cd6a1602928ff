"""What a file says beside its values, and rows that are no patients. All rows are synthetic."""

from statistics import fmean

import pandas as pd
import pyreadstat
import pytest

from fedspn import InputError
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.sources import file_grids
from fedspn.base.tables.read.reader import TableReader
from fedspn.base.tables.read.row_by_row import RowByRowReader
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from tests.tables.writing import as_text, file_of, saved, schema_of, values

FIELDS = "[{name: age, type: number, bins: [60]}, {name: hb, type: number, unit: g/L, bins: [120]}]"
ROWS = [[f"P{i}", 41 + 7 * i, 150 - i * i] for i in range(7)]
CODES = [[int(age >= 60), int(hb >= 120)] for _, age, hb in ROWS]
HEADER, BY_HAND = ["mrn", "age", "hb"], ["csv", "xlsx"]


def read(path, fields=FIELDS, **options):
    reader = TableReader.of_file(path, schema_of(path.parent, fields), **options)
    return reader.read().tolist(), "\n".join(reader.remarks())


def sav(folder, columns, **labels):
    pyreadstat.write_sav(pd.DataFrame(columns), path := folder / "table.sav", **labels)
    return path


@pytest.mark.parametrize("form", BY_HAND)
@pytest.mark.parametrize(("label", "statistic"), [("Keskiarvo", fmean), (None, sum)])
def test_totals_are_known_by_their_numbers(tmp_path, form, label, statistic):
    age, hb = (round(statistic([row[i] for row in ROWS]), 1) for i in (1, 2))
    codes, said = read(saved(tmp_path, form, [HEADER, *ROWS, [label, age, hb]]))
    assert codes == CODES
    assert "row 9 as statistics" in said
    assert len(read(saved(tmp_path, form, [HEADER, *ROWS, [label, age, hb + 2]]))[0]) == 8


@pytest.mark.parametrize("form", BY_HAND)
@pytest.mark.parametrize("on_the_left", [False, True])
def test_rows_of_a_table_that_touches_the_patients_are_no_patients(tmp_path, form, on_the_left):
    ours = [[*HEADER, "died"], *([*row, None] for row in ROWS), *[[None] * 4] * 3]
    theirs = [["code", "ward"], *([i, "abcdefghij"[i]] for i in range(10))]
    rows = [b + a if on_the_left else a + b for a, b in zip(ours, theirs, strict=True)]
    fields = FIELDS[:-1] + ", {name: died, type: boolean, falseValues: ['']}]"
    codes, said = read(saved(tmp_path, form, rows), fields)
    assert codes == [[*row, 0] for row in CODES]
    assert "3 rows from 9 to 11" in said


def test_a_patient_with_only_a_name_is_no_side_table(tmp_path):
    rows = [["mrn", "name", "bed no", "age"], *([r[0], "A", 1, r[1]] for r in ROWS)]
    path = saved(tmp_path, "csv", [*rows, ["P8", "B", None, None], ["P9", "C", None, None]])
    assert len(read(path, keep_empty=True)[0]) == 9


@pytest.mark.parametrize("form", BY_HAND)
def test_touching_tables_must_list_the_same_patients(tmp_path, form):
    def table(right, heading="mrn"):
        left = [row[:2] for row in ROWS] + [[None, None]] * (len(right) - len(ROWS))
        rows = [[*a, b[0], b[2]] for a, b in zip(left, right, strict=True)]
        return saved(tmp_path, form, [["mrn", "age", heading, "hb"], *rows])

    assert read(table(ROWS)) == (CODES, "")
    for arguments in ([ROWS[::-1]], [[*ROWS, ["P8", 0, 99], ["P9", 0, 98]], "lab no"]):
        with pytest.raises(InputError, match="side by side"):
            read(table(*arguments))


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_repeated_id_is_reported_without_a_key(tmp_path, form):
    _, said = read(saved(tmp_path, form, [HEADER, *ROWS, ROWS[2]]))
    assert "have the same 'mrn'" in said
    assert "P2" not in said


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_column_of_units_is_compared_with_the_schema(tmp_path, form):
    def said(last):
        rows = [*([*row, "g/l"] for row in ROWS), ["P9", 50, 12, last]]
        return read(saved(tmp_path, form, [[*HEADER, "hb_unit"], *rows]))[1]

    assert "g/dL and g/l, and the schema's unit is g/L" in said("g/dL")
    assert said("mg/mL") == ""


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("Haemoglobin, g/dL", "in g/dL"),
        ("Hb in mmol/l", "in mmol/l"),
        ("Hb (999 = not done)", "999 in 'hb' means 'not done'"),
        ("Hb; missing: -1", "-1 in 'hb' means 'missing'"),
        ("Hb on first day", ""),
        ("Hb, g/L", ""),
    ],
)
def test_a_columns_label_is_compared_with_the_schema(tmp_path, label, expected):
    _, said = read(sav(tmp_path, {"age": [50], "hb": [130]}, column_labels=["Age", label]))
    assert expected in said
    assert bool(said) == bool(expected)


def test_a_row_of_units_may_hold_one_that_is_not_known(tmp_path):
    _, said = read(saved(tmp_path, "csv", [HEADER, [None, "years", "Sahli"], *ROWS]))
    assert "in Sahli" in said


@pytest.mark.parametrize(
    ("label", "code"), [("997. Device broke", -1), ("997 Device broke", -1), ("997 g/L", 1)]
)
def test_a_label_that_repeats_its_code_is_no_measurement(tmp_path, label, code):
    path = sav(tmp_path, {"age": [50], "hb": [997]}, variable_value_labels={"hb": {997: label}})
    assert read(path)[0] == [[0, code]]


@pytest.mark.parametrize(
    ("label", "warns"),
    [("Stage 0", True), ("NYHA II", True), ("G2", True), ("Grade I", False), ("mild", False)],
)
def test_a_label_with_another_number_than_its_code_is_reported(tmp_path, label, warns):
    path = sav(tmp_path, {"x": [1]}, variable_value_labels={"x": {1: label}})
    _, said = read(path, "[{name: x, type: integer, categories: [0, 1, 2]}]")
    assert (label in said) == warns


def test_a_cell_with_a_code_and_a_label_goes_by_the_label(tmp_path):
    fields = "[{name: x, categories: [{value: 1, label: day}, {value: 2, label: week}]}]"
    codes, said = read(file_of(tmp_path, "x\n1. Week\nDay (2)\n"), fields)
    assert codes == [[1], [0]]
    assert "the codes differ" in said
    with pytest.raises(InputError, match="not in the schema"):
        read(file_of(tmp_path, "x,y\n1 week,0\n"), fields)


@pytest.mark.parametrize("header", ["meds_1,meds_unk", "Meds 1,Meds Unk"])
def test_a_checkbox_is_known_under_tidied_names(tmp_path, header):
    path = file_of(tmp_path, f"{header}\n1,0\n0,1\n0,0\n")
    assert read(path, "[{name: meds___1, type: boolean}]")[0] == [[1], [-1], [0]]


def test_nuls_pad_a_cell_of_any_format(tmp_path):
    path = saved(tmp_path, "parquet", [["age", "hb"], ["70\0\0", "\0"]])
    assert read(path)[0] == [[1, -1]]


@pytest.mark.parametrize("note", [r'"said \"no, never\" twice"', r'"5 ft 2\""', '"C:\\scans\\"'])
@pytest.mark.parametrize("delimiter", " ,\t")
def test_escaped_quotation_marks_move_no_cell(tmp_path, note, delimiter):
    rows = [["note", "age", "hb"], *([note, *row[1:]] for row in ROWS)]
    path = file_of(tmp_path, "".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    assert read(path)[0] == CODES
    grids, schema = file_grids(path, row_by_row=RowByRowSettings()), schema_of(tmp_path, FIELDS)
    assert RowByRowReader(grids, schema, RowByRowSettings()).read().tolist() == CODES


def test_what_other_programs_leave_around_a_table(tmp_path):
    rows = [["age", "hb"], *(row[1:] for row in ROWS)]
    spooled = as_text(rows, delimiter=" ") + "\n7 rows selected.\n"
    for text in (spooled, "\ufeff".encode().decode("cp1252") + as_text(rows)):
        assert read(file_of(tmp_path, text))[0] == CODES
    with pytest.raises(InputError, match="HTML"):
        read(file_of(tmp_path, "Patients<br>\n<table><tr><th>age</th></tr></table>", "list.xls"))


def test_a_field_may_share_anothers_keys(tmp_path):
    text = "fields:\n- &n {name: age, type: number, bins: [9]}\n- {<<: *n, name: hb, bins: [120]}"
    assert values(file_of(tmp_path, "age,hb\n50,50\n"), schema_of(tmp_path, text)) == [">=9 <120"]


def drafted(path):
    return draft_schema(guess_layout(file_grids(path)))[0]


@pytest.mark.parametrize(("yes", "no"), [("x", None), ("Ja", "Nein"), ("oui", None)])
def test_a_draft_keeps_a_flag_that_few_patients_have(tmp_path, yes, no):
    rows = [[i, yes if i < 3 else no] for i in range(12)]
    path = saved(tmp_path, "csv", [["mrn", "died"], *rows])
    assert values(path, schema_of(tmp_path, drafted(path))) == ["true"] * 3 + ["false"] * 9


def test_a_draft_knows_dates_by_their_label_and_codes_with_decimals(tmp_path):
    days = [3000 + i * 577 % 9000 for i in range(24)]
    columns = {"a": days, "b": days, "c": [150 + 3 * i for i in range(14)] + [888.8, 999.9] * 5}
    labels = ["Date of birth", "Leukocytes on admission date", "Height"]
    fields = drafted(sav(tmp_path, columns, column_labels=labels))["fields"]
    assert [field["name"] for field in fields] == ["b", "c"]
    assert fields[1]["missingValues"] == ["", "888.8", "999.9"]


def test_a_very_wide_table_is_refused_only_for_the_columns_to_model(tmp_path):
    def table(filled):
        rows = [[i % 2] * filled + [None] * (8000 - filled) for i in range(2)]
        return saved(tmp_path, "csv", [[f"g{i}" for i in range(8000)], *rows])

    assert len(drafted(table(5))["fields"]) == 5
    with pytest.raises(InputError, match="limit of 1,000 columns"):
        drafted(table(8000))
