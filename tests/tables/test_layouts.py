"""No cell moves to another column, and no other table's row is a patient."""

import random
from collections import Counter

import pytest

from fedspn import InputError
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.tables.detect import data_rows
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.detect.units import units_agree
from fedspn.base.tables.formats.sources import file_grids
from fedspn.base.tables.read.mapping import ColumnMapping
from fedspn.base.tables.read.reader import TableReader
from spn.schema import Schema
from tests.tables.test_row_by_row import rows_of
from tests.tables.writing import as_text, file_of, saved, schema_of

FIELDS = [
    {"name": "age", "type": "number", "bins": [50, 70], "unit": "years"},
    {"name": "sbp", "type": "number", "bins": [120, 140], "unit": "mmHg"},
]
SCHEMA = Schema.model_validate({"fields": FIELDS})
HEADER = ["id", "age", "sbp"]
ROWS = [[f"P{n}", 41 + 6 * n, 155 - 7 * n] for n in range(8)]
CODES = [[(age >= 50) + (age >= 70), (sbp >= 120) + (sbp >= 140)] for _, age, sbp in ROWS]
FORMS = ["csv", "xlsx"]


def read(path, schema=SCHEMA, **options):
    """The codes, and the warnings as one text."""
    reader = TableReader.of_file(path, schema, **options)
    return reader.read().tolist(), "\n".join(reader.remarks())


def padded(rows):
    width = max(map(len, rows))
    return [[*row, *[None] * (width - len(row))] for row in rows]


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("ends", [(0, 0), (0, 1), (1, 1), (3, 3)])
def test_a_stray_delimiter_is_refused_even_if_the_last_cell_is_empty(tmp_path, delimiter, ends):
    def table(strays):
        lines = [f"id,why,bed,age,sbp,died{',' * ends[0]}"]
        for number, (name, age, sbp) in enumerate(ROWS):
            why = "pain, chest" if number in strays else "fall"
            lines.append(f"{name},{why},{number + 1},{age},{sbp},{',' * ends[1]}")
        return file_of(tmp_path, "\n".join(lines).replace(",", delimiter))

    assert read(table([]))[0] == CODES
    assert rows_of(table([]), SCHEMA) == Counter(map(tuple, CODES))
    for strays in ([0], [7], [1, 2, 3, 4, 5]):
        with pytest.raises(InputError, match=f"row {strays[0] + 2}: it has .* quotation marks"):
            read(table(strays), invalid_as_missing=True)
        kept = (tuple(codes) for number, codes in enumerate(CODES) if number not in strays)
        assert rows_of(table(strays), SCHEMA) == Counter(kept)


def test_a_stray_delimiter_far_down_a_long_table_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(data_rows, "_CHUNK_CELLS", 4000)
    lines = ["why,age,sbp,died", *["fall,60,130,"] * 6000]
    lines[3000] = "3,5,60,130,"
    with pytest.raises(InputError, match="row 3001: it has 5 columns"):
        read(file_of(tmp_path, "\n".join(lines)))


def test_a_noisy_job_leaves_out_a_longer_line_with_an_invalid_value(tmp_path):
    lines = ["why,age,sbp,died", "fall,60,130,", "hip,left,60,130,", "fall,old,130,", "cut,40,90,,"]
    assert rows_of(file_of(tmp_path, "\n".join(lines)), SCHEMA) == {
        (1, 1): 1,
        (-1, 1): 1,
        (0, 0): 1,
    }


@pytest.mark.parametrize("delimiter", " \t,")
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("first", ["id", "bed"])
def test_row_names_before_an_empty_last_column_never_shift_it(tmp_path, delimiter, quote, first):
    lines = [delimiter.join(f"{quote}{name}{quote}" for name in (first, "age", "sbp", "note"))]
    for number, (_, age, sbp) in enumerate(ROWS, 1):
        cells = (f"{quote}{number}{quote}", 100 + number, age, sbp, quote * 2)
        lines.append(delimiter.join(map(str, cells)))
    path = file_of(tmp_path, "\n".join(lines))
    if quote:
        assert read(path)[0] == CODES
        assert guess_layout(file_grids(path)).header == ("", first, "age", "sbp", "note")
        return
    with pytest.raises(InputError, match="row names"):
        read(path)
    with pytest.raises(InputError, match="row names"):
        guess_layout(file_grids(path))


@pytest.mark.parametrize("delimiter", " \t,")
def test_a_delimiter_after_each_row_is_not_taken_for_row_names(tmp_path, delimiter):
    rows = [[number, age, sbp, ""] for number, (_, age, sbp) in enumerate(ROWS, 1)]
    for body in (rows, [*rows[:-1], rows[-1][:-1]]):
        assert read(file_of(tmp_path, as_text([HEADER, *body], delimiter=delimiter)))[0] == CODES


def test_row_names_in_another_order_never_shift_a_column(tmp_path):
    def table(quote):
        rows = ([f"{quote}{n * 3 % 8 + 1}{quote}", 60 + n, *ROWS[n][1:], ""] for n in range(8))
        return file_of(
            tmp_path, "\n".join(["dbp,age,sbp,note", *(",".join(map(str, r)) for r in rows)])
        )

    assert read(table('"'))[0] == CODES
    with pytest.raises(InputError, match="row names"):
        guess_layout(file_grids(table("")))


def test_a_cell_after_a_sheets_last_heading_is_reported(tmp_path):
    rows = [HEADER, *ROWS[:3], [*ROWS[3], 7], *ROWS[4:]]
    assert "the first is row 5" in read(saved(tmp_path, "xlsx", rows))[1]


BELOW = {
    "visits": [[], ["id", "day", "pulse"], ["P1", 30, 80], ["P2", 60, 90]],
    "no gap": [["id", "day", "pulse"], ["P1", 30, 80], ["P2", 60, 90]],
    "a title": [[], ["Wards"], ["ward", "beds", "nurses"], ["W1", 30, 12], ["W2", 60, 25]],
    "another order": [["id", "sbp", "age"], ["P9", 130, 60]],
    "years": [[], ["ward", 2023, "so far", "share"], ["W1", 30, 12, 1]],
    "only years": [[], ["month", 2022, 2023], ["M1", 30, 12]],
    "a digit": [[], ["visit1", "hb", "wbc"], ["P1", 30, 12]],
    "wider": [[], ["drug", "dose", "days", "route"], ["B12", 30, 80, "oral"]],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("below", BELOW)
def test_a_table_below_is_refused_even_where_invalid_cells_are_let_pass(tmp_path, form, below):
    path = saved(tmp_path, form, [HEADER, *ROWS, *BELOW[below]])
    for is_query in (False, True):
        with pytest.raises(InputError, match="second table"):
            read(path, invalid_as_missing=True, keep_empty=is_query)


def test_a_table_below_is_found_without_ids_or_a_schema(tmp_path):
    rows = [row[1:] for row in (HEADER, *ROWS, *BELOW["visits"])]
    with pytest.raises(InputError, match=r"row 11: .* second table"):
        read(path := saved(tmp_path, "csv", rows), invalid_as_missing=True)
    with pytest.raises(InputError, match="second table"):
        draft_schema(guess_layout(file_grids(path)))


def test_a_table_above_or_with_the_same_header_is_reported(tmp_path):
    codes, warnings = read(saved(tmp_path, "csv", [HEADER, *ROWS[:4], [], HEADER, *ROWS[4:]]))
    assert codes == CODES
    assert "row 7 starts a second table" in warnings
    above = [row[:2] for row in (HEADER, *ROWS)]
    assert "rows 2 to 9, above" in read(saved(tmp_path, "csv", [*above, HEADER, *ROWS]))[1]


def test_a_patient_with_words_for_numbers_starts_no_table(tmp_path):
    path = saved(tmp_path, "csv", [HEADER, *ROWS[:4], [], ["P9", "old", "refused"], *ROWS[4:]])
    assert read(path, invalid_as_missing=True)[0] == [*CODES[:4], [-1, -1], *CODES[4:]]
    with pytest.raises(InputError, match="'old' is not a number"):
        read(saved(tmp_path, "csv", [row[1:] for row in (HEADER, *ROWS, ["P9", "old", "high"])]))


def side_by_side(left, right):
    height, (left, right) = max(len(left), len(right)), map(padded, (left, right))
    left, right = (own + [[None] * len(own[0])] * (height - len(own)) for own in (left, right))
    return [[*ours, None, *theirs] for ours, theirs in zip(left, right, strict=True)]


BESIDE = {
    "longer": [["drug", "dose"], *([f"D{n}", n] for n in range(12))],
    "a key": [["code", "age"], [1, "young"], [2, "old"]],
    "statistics": [["what", "value"], ["Mean", 60], ["Total", 8]],
    "visits": [["id", "day"], *([f"P{n // 2}", n] for n in range(8))],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("beside", BESIDE)
def test_a_table_beside_the_patients_is_skipped_and_reported(tmp_path, form, beside):
    schema = schema_of(tmp_path, {"fields": [{"name": "id"}, *FIELDS], "primaryKey": "id"})
    for tables in ([[HEADER, *ROWS], BESIDE[beside]], [BESIDE[beside], [HEADER, *ROWS]]):
        codes, warnings = read(saved(tmp_path, form, side_by_side(*tables)), schema)
        assert codes == CODES
        assert "as another table" in warnings


@pytest.mark.parametrize("form", FORMS)
def test_cells_in_the_margin_are_no_patients(tmp_path, form):
    rows = side_by_side([HEADER, *ROWS], [[None, None]] * 6 + [["bed", 4]] * 6)
    codes, warnings = read(saved(tmp_path, form, rows))
    assert codes == CODES
    assert "beside the table" in warnings


@pytest.mark.parametrize("form", FORMS)
def test_columns_of_two_tables_are_joined_only_if_their_rows_match(tmp_path, form):
    left, right = ([[row[0], row[place]] for row in (HEADER, *ROWS)] for place in (1, 2))
    codes, warnings = read(saved(tmp_path, form, side_by_side(left, right)))
    assert codes == CODES
    assert "side by side" in warnings
    shuffled = random.Random(0).sample(right[1:], 8)
    for other in ([right[0], *shuffled], [["who", "sbp"], *shuffled], right[:5], left):
        with pytest.raises(InputError, match="side by side"):
            read(saved(tmp_path, form, side_by_side(left, other)))


@pytest.mark.parametrize("dashes", ["-", "--", "-----", "\N{EM DASH}", "==="])
@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_row_of_dashes_is_no_patient(tmp_path, form, dashes):
    signs = {"name": "urine", "categories": ["-", "+"]}
    schema = schema_of(tmp_path, {"fields": [{"name": "id"}, *FIELDS, signs], "primaryKey": "id"})
    rule, rows = [f" {dashes}"] * 4, [[*row, "-"] for row in ROWS]
    path = saved(tmp_path, form, [[*HEADER, "urine"], rule, *rows[:4], rule, *rows[4:], rule])
    codes, warnings = read(path, schema)
    assert codes == [[*row, 0] for row in CODES]
    assert "3 rows from 2 to 12 as a rule" in warnings


@pytest.mark.parametrize(
    ("ours", "theirs", "agree"),
    [
        *(("years", theirs, True) for theirs in ("(yrs)", "in years", "Jahre", "y")),
        ("µmol/L", "[umol/l]", True),
        ("ng/mL", "mcg/L", True),
        ("10^9/L", "x10³/µL", True),
        ("10^9/L", "G/L", True),
        ("bpm", "beats/min", True),
        ("kg/m2", "kg/m²", True),
        ("IU/L", "U/l", True),
        ("mg/dL", "umol/L", False),
        ("g/dL", "g/L", False),
        ("years", "months", False),
        ("%", "mmol/mol", False),
        ("kg", "lbs", False),
        ("°C", "°F", False),
        ("mm Hg", "kPa", False),
        ("mmol/L", "mEq/L", None),
        ("points", "kg", None),
    ],
)
def test_units_are_compared_by_meaning(ours, theirs, agree):
    assert units_agree(ours, theirs) is agree


@pytest.mark.parametrize("form", FORMS)
def test_a_row_of_units_must_agree_with_the_schema(tmp_path, form):
    assert read(saved(tmp_path, form, [HEADER, [None, "(yrs)", "mm Hg"], *ROWS]))[0] == CODES
    for top in (
        [HEADER, [None, "years", "kPa"]],
        [[None, "years", "kPa"], HEADER],
        [HEADER, ["Patient", "Age", "Pressure"], ["-", None, "[kPa]"]],
        [HEADER, ["Patient", "Age (years)", "Pressure (kPa)"]],
    ):
        path = saved(tmp_path, form, [*top, *ROWS])
        with pytest.raises(InputError, match=r"'sbp' in \[?kPa\]?, but the schema's unit is mmHg"):
            read(path, invalid_as_missing=True, keep_empty=True)
    assert "kPa" not in read(path, mapping={"sbp": ColumnMapping(scale=7.5)})[1]
    assert "kPa" not in read(path, unread=[1])[1]
    assert (
        "mapping converts"
        in read(path, mapping={"age": ColumnMapping(scale=2), "sbp": ColumnMapping(scale=7.5)})[1]
    )


def test_a_doubtful_unit_gets_a_warning(tmp_path):
    path = saved(tmp_path, "csv", [["id", "age", "BP (kPa)"], ["", "moons/12", ""], *ROWS])
    warnings = read(path, mapping={"sbp": ColumnMapping(**{"from": "BP (kPa)"})})[1]
    assert "row 2 gives 'age' in moons/12" in warnings
    assert "its heading gives 'sbp' in kPa" in warnings
