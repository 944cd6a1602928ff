"""What a file or a schema declares about a value wins over a guess. All rows are synthetic."""

import random
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fedspn import FedSpnWarning, InputError
from fedspn._sdk.frames import encode
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.schemas.redcap_dictionary import dictionary_entries, draft_from_dictionary
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.sources import file_grids, sql_grid
from fedspn.base.tables.numbers import without_noise
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.tables.read.mapping import ColumnMapping, expected_words
from fedspn.base.tables.read.ranges import Table
from fedspn.base.tables.read.reader import TableReader
from fedspn.base.tables.read.row_by_row import RowByRowReader
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from fedspn.base.tables.selection import Selection, Selector
from tests.tables.test_row_by_row import AWKWARD_CELLS, assert_adds_at_most_one, rows_of
from tests.tables.writing import file_of, saved, schema_of, values, with_members

AGE = "{name: age, type: number, bins: [50, 70]}"
SEX = "{name: v, type: integer, categories: [{value: 1, label: female}, {value: 2, label: male}]}"
WEIGHT = "{name: v, type: number, bins: [60, 90]}"


def read(path, schema, **options):
    """The rows and the warnings. A job with noise must read the same rows."""
    reader = TableReader.of_file(path, schema, **options)
    codes, settings = reader.read(), RowByRowSettings()
    grids = file_grids(path, expected_words(schema, {}), options.get("sheet"), None, settings)
    noisy = RowByRowReader(grids, schema, settings, mapping=options.get("mapping")).read()
    assert noisy.tolist() == codes[codes.max(axis=1) >= 0].tolist()
    return values(path, schema, **options), "\n".join(reader.remarks())


def labelled(folder, form, labels, codes=None):
    frame, path = pd.DataFrame({"v": codes or list(labels)}), folder / "table"
    getattr(pyreadstat, f"write_{form}")(frame, path, variable_value_labels={"v": labels})
    return path


@pytest.mark.parametrize("form", ["sav", "dta"])
@pytest.mark.parametrize(
    "labels",
    ["1. Male|2. Female", "[1] MALE|[2] FEMALE", "1=male|2=female", "Male (1)|Female (2)", "M|F"],
)
def test_labels_are_matched_without_their_codes(tmp_path, form, labels):
    path = labelled(tmp_path, form, dict(enumerate(labels.split("|"), 1)))
    rows, warnings = read(path, schema_of(tmp_path, f"[{SEX}]"))
    assert rows == ["2", "1"]
    assert "by their labels" in warnings


def test_labels_that_name_no_value_are_warned_of_or_refused(tmp_path):
    schema = schema_of(tmp_path, f"[{SEX}]")
    rows, warnings = read(labelled(tmp_path, "sav", {1: "Homme", 2: "Dame", 9: "Refused"}), schema)
    assert rows == ["1", "2", "_"]
    assert "labels 'Homme' and the schema 'female'" in warnings
    with pytest.raises(InputError, match=r"'2' \(Dame\) has a label that names no value"):
        values(labelled(tmp_path, "sav", {3: "Male", 2: "Dame"}), schema)
    assert read(labelled(tmp_path, "sav", {1: "1. Female", 2: "2. Male"}), schema) == (
        ["1", "2"],
        "",
    )


def test_a_label_is_matched_by_its_meaning_and_never_by_one_letter(tmp_path):
    flag = schema_of(tmp_path, "[{name: v, title: Male, type: boolean}]")
    assert read(labelled(tmp_path, "sav", {0: "Male", 1: "Female"}), flag)[0] == ["true", "false"]
    graded = schema_of(tmp_path, "[{name: v, type: boolean, trueValues: [1, 2]}]")
    path = labelled(tmp_path, "sav", {0: "No", 1: "Yes", 2: "Severe"})
    assert read(path, graded) == (["false", "true", "true"], "")
    smoking = schema_of(tmp_path, "[{name: v, categories: [never, current]}]")
    for labels in ({1: "Current smoker", 2: "Never smoked"}, {"C": "C: current", "N": "N: never"}):
        assert read(labelled(tmp_path, "sav", labels), smoking)[0] == ["current", "never"]
    arms = schema_of(tmp_path, "[{name: v, categories: [A, B]}]")
    for labels in ({1: "Bisoprolol", 2: "Amlodipine"}, {1: "A", 2: "Unknown primary"}):
        with pytest.raises(InputError, match="is not in the schema"):
            values(labelled(tmp_path, "sav", labels), arms)


@pytest.mark.parametrize(
    ("code", "label", "expected", "warning"),
    [
        (500, "Not measured", "_", "taken as missing"),
        (0, "0. Don't know", "_", "taken as missing"),
        (-7, "Waage defekt", "_", "taken as missing"),
        (998, "Ei mitattu", "_", "taken as missing"),
        (0, "Not given", "<60", "read as that number"),
        (150, "Bariatric scale", ">=90", "read as that number"),
        (99, "99 kg", ">=90", ""),
        (120, "120 or more", ">=90", "by their labels"),
        (999, "<40 kg", "<60", "by their labels"),
        (2, "60-89 kg", "[60,90)", "by their labels"),
        (2, "60 to <90", "[60,90)", "by their labels"),
    ],
)
def test_a_label_says_what_a_number_stands_for(tmp_path, code, label, expected, warning):
    path = labelled(tmp_path, "dta", {code: label}, [code, 70])
    rows, warnings = read(path, schema_of(tmp_path, f"[{WEIGHT}]"))
    assert rows == [expected, "[60,90)"]
    assert warning in warnings
    assert bool(warning) == bool(warnings)


@pytest.mark.parametrize("label", ["80 or more", "50-69", "<70"])
def test_a_labelled_range_that_spans_an_edge_is_refused(tmp_path, label):
    with pytest.raises(InputError, match="more than one bin"):
        values(labelled(tmp_path, "sav", {80: label}), schema_of(tmp_path, f"[{WEIGHT}]"))


BOUNDS = {
    "<60": ["<60", "less than 60", "\uff1c60", "&lt;60", "under 55 kg", "59 or less", "LT 60"],
    ">=90": ["≧90", "90+ kg", "90 kg or more", "at least 90", ">95", "not less than 90"],
    None: ["<=60", "60 or less", "below 70 kg", ">80", "89+", "weight under 70", "70 (<)"],
}


@pytest.mark.parametrize("scale", [1, 10])
def test_a_bound_is_placed_only_where_its_whole_range_fits(tmp_path, scale):
    edges = f"[{60 * scale}, {90 * scale}]"
    schema = schema_of(tmp_path, f"[{{name: v, type: number, bins: {edges}, bareNumber: false}}]")
    options = {"mapping": {"v": ColumnMapping(scale=scale)}, "invalid_as_missing": True}
    for expected, texts in BOUNDS.items():
        texts = [text for text in texts if scale == 1 or "kg" not in text]
        path = file_of(tmp_path, "id,v\n" + "".join(f"P{n},{t}\n" for n, t in enumerate(texts)))
        codes = TableReader.of_file(path, schema, keep_empty=True, **options).read()
        assert codes[:, 0].tolist() == [{"<60": 0, ">=90": 2, None: -1}[expected]] * len(texts)


def test_a_sign_in_a_column_of_its_own_makes_a_bound_in_a_file_a_query_and_a_frame(tmp_path):
    schema = schema_of(tmp_path, f"[{WEIGHT}]")
    rows = [["v_operator", "v"], ["<", 60], ["=", 60], [None, 60], [">", 90]]
    found, warnings = read(saved(tmp_path, "xlsx", rows), schema)
    assert found == ["<60", "[60,90)", "[60,90)", ">=90"]
    assert "2 cells were read as bounds" in warnings
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        frame.to_sql("labs", database)
    grid = sql_grid(f"sqlite:///{tmp_path}/db", "SELECT * FROM labs")
    assert TableReader([grid], schema).read()[:, 0].tolist() == [0, 1, 1, 2]
    with pytest.warns(FedSpnWarning, match="read as bounds"):
        codes = encode(frame, schema, [CellReader(schema, schema.fields[0])])
    assert codes[:, 0].tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize("form", ["csv", "xls", "parquet", "dta", "xpt"])
def test_a_computed_number_meets_edges_and_conditions_as_the_decimal_it_stands_for(tmp_path, form):
    in_32_bits = float(np.float32(1.3) - np.float32(1))
    numbers = [1.2 - 0.9, 100.3 - 100, 0.1 + 0.2, in_32_bits, 0.3 - 0.1 - 0.2, 0.7 - 0.2, 0.2999999]
    field = "{name: v, type: number, bins: [0, 0.3], missingValues: [99.9]}"
    schema = schema_of(tmp_path, f"[{field}]")
    path = saved(tmp_path, form, [["v"], *([n] for n in [*numbers, float(np.float32(99.9))])])
    assert read(path, schema)[0] == [*[">=0.3"] * 4, "[0,0.3)", ">=0.3", "[0,0.3)", "_"]
    (chunk,) = TableReader.of_file(path, schema, ranges=["v"]).chunks()

    def selected(*where):
        selector = Selector(schema, Selection(where, numbers=("v",)))
        return selector.select(Table(chunk.codes, chunk.ranges)).numbers[0].tolist()

    assert selected("v = 0.3") == [0.3] * 4
    assert selected("v >= 0.5") == [0.5]
    assert selected("v < 0.3") == [0, 0.2999999]


def test_only_noise_is_removed_from_a_number(tmp_path):
    rng = random.Random(0)
    for number in (rng.uniform(-1, 1) * 10 ** rng.randint(-20, 15) for _ in range(2000)):
        assert without_noise(number) == pytest.approx(number, rel=1e-7, abs=0)
    fields = "[{name: a, type: number, bins: [0, 1.0e-15]}, {name: b, type: integer, enum: [3]}]"
    with pytest.warns(FedSpnWarning):
        schema = schema_of(tmp_path, fields)
    path = file_of(tmp_path, f"a,b\n-5e-16,{0.3 / 0.1}\n")
    assert values(path, schema) == ["<0 3"]
    for minutes in range(5, 300, 5):  # between two times of a spreadsheet
        assert without_noise((45_000.3 + minutes / 1440 - 45_000.3) * 1440) == minutes
    assert without_noise(0.2999999999) == 0.2999999999


VISITS = [("A", 7, "entry_arm_1", 40), ("A", 7, "later_arm_1", 60), ("A", 8, "entry_arm_1", 80)]


@pytest.mark.parametrize(
    ("header", "order", "key"),
    [
        (",record_id,redcap_event_name,age", (4, 1, 2, 3), "record_id"),
        ("Unnamed: 0,study_no,redcap_event_name,age", (4, 1, 2, 3), None),
        ("batch_id,hospital_number,redcap_event_name,age", (0, 1, 2, 3), None),
        ("age,Event Name,Teilnehmer", (3, 2, 1), "who"),
        ("site_id,age,redcap_event_name,who", (0, 3, 2, 1), "who"),
        ("site_id,who,Event Name,age", (0, 1, 2, 3), "record_id"),
        ("redcap_event_name,age,site,who", (2, 3, 0, 1), "[site, who, redcap_event_name]"),
    ],
)
def test_a_redcap_record_is_found_by_its_key_wherever_that_is(tmp_path, header, order, key):
    lines = [",".join(str((*row, n)[i]) for i in order) for n, row in enumerate(VISITS, 1)]
    who = "{name: who, title: Teilnehmer}, " if key == "who" else ""
    document = f"fields: [{who}{AGE}]\nredcap: {{repeats: last}}\nprimaryKey: {key or '[]'}"
    path = file_of(tmp_path, "\n".join([header, *lines]))
    rows, warnings = read(path, schema_of(tmp_path, document))
    assert rows == ["[50,70)", ">=70"]
    assert "into 2 records" in warnings


def test_a_redcap_key_that_is_filled_once_a_record_still_joins_its_rows(tmp_path):
    schema = schema_of(tmp_path, f"fields: [{AGE}]\nprimaryKey: mrn")
    path = file_of(tmp_path, "record_id,redcap_event_name,mrn,age\n1,a,X,\n1,b,,40\n2,a,Y,80\n")
    reader = TableReader.of_file(path, schema)
    assert reader.read().tolist() == [[0], [2]]
    assert "a job with noise leaves them out" in "".join(reader.remarks())
    with pytest.raises(InputError, match="name it as the schema's primaryKey"):
        values(file_of(tmp_path, "site,redcap_event_name,age\nA,a,40\n"), schema)


def test_a_draft_counts_records_and_not_row_numbers(tmp_path):
    lines = (f"{n},{n // 6},e{n % 6},{'rare' if n < 6 else 'usual'}\n" for n in range(60))
    path = file_of(tmp_path, ",record_id,redcap_event_name,kind\n" + "".join(lines))
    assert "rare" not in str(draft_schema(guess_layout(file_grids(path)))[0])


@pytest.mark.parametrize(
    "header",
    ["h___1,h___2,h___unk", "h___1,h___2,h___ni", "h___1,h___2,h____99", "LABELS"],
)
def test_an_unticked_choice_is_missing_beside_a_missing_data_code(tmp_path, header):
    rows = "1,1,0,0\n2,0,0,1\n3,0,0,0\n"
    if header == "LABELS":
        header = "H (choice=A),H (choice=B),H (choice=Not asked)"
        rows = rows.replace(",1", ",Checked").replace(",0", ",Unchecked")
    fields = [
        {"name": f"h___{code}", "type": "boolean", "aliases": [f"H (choice={label})"]}
        for code, label in ((1, "A"), (2, "B"))
    ]
    schema = schema_of(tmp_path, {"fields": fields, "missingValues": ["", "-99"]})
    found, warnings = read(file_of(tmp_path, f"id,{header}\n{rows}"), schema)
    assert found == ["true false", "_ _", "false false"]
    assert "missing-data code" in warnings


def test_with_noise_a_row_of_odd_signs_and_ticks_changes_no_other_row(tmp_path):
    schema = schema_of(tmp_path, f"[{WEIGHT}, {{name: h___1, type: boolean}}]")
    rows = [["v_op", "v", "h___1", "h___unk"], ["<", 60, 0, 0], ["", 60, 0, 1], ["", 95, 1, 0]]
    before, rng = rows_of(saved(tmp_path, "csv", rows), schema), random.Random(0)
    assert before == {(0, 0): 1, (1, -1): 1, (2, 1): 1}
    for _ in range(40):
        row = rng.choices([*AWKWARD_CELLS, *"<>01" * 5], k=rng.choice([1, 3, 4, 4, 4, 5]))
        after = rows_of(saved(tmp_path, "csv", [rows[0], row, *rows[1:]]), schema)
        assert_adds_at_most_one(before, after, row)


def test_a_draft_leaves_out_a_missing_data_code(tmp_path):
    path = file_of(tmp_path, "h___1,h___unk\n" + "1,0\n0,1\n0,0\n" * 9)
    document, _ = draft_schema(guess_layout(file_grids(path)))
    assert values(path, schema_of(tmp_path, document))[:3] == ["true", "_", "false"]


def test_a_negative_choice_is_not_the_positive_one(tmp_path):
    both = schema_of(tmp_path, "[{name: r___1, type: boolean}, {name: r____1, type: boolean}]")
    assert values(file_of(tmp_path, "r____1,r___1\n1,0\n"), both) == ["false true"]
    one = schema_of(tmp_path, f"[{{name: r___1, type: boolean}}, {AGE}]")
    assert values(file_of(tmp_path, "r____1,age\n1,40\n"), one) == ["_ <50"]


def test_labels_that_are_other_choices_codes_never_read_one_grade_off(tmp_path):
    dictionary = (
        "field_name,field_type,field_label,select_choices_or_calculations\n"
        'record_id,text,Record ID,\nkillip,radio,Killip,"0, 1 | 1, 2 | 2, 3"\n'
    )
    entries = dictionary_entries(file_grids(file_of(tmp_path, dictionary)))
    document, review = draft_from_dictionary(entries, "it")
    assert "killip: its labels are other choices' codes" in "".join(review)
    schema = schema_of(tmp_path, document)
    assert values(file_of(tmp_path, "record_id,killip\n1,1\n2,2\n"), schema) == ["1", "2"]
    for first in ("Record ID", "Nummer"):
        with pytest.raises(InputError, match="export the raw data"):
            values(file_of(tmp_path, f"{first},Killip\n1,1\n2,2\n"), schema)
    labels = {"killip": {0: "1", 1: "2", 2: "3"}}
    pyreadstat.write_sav(
        pd.DataFrame({"killip": [0, 1]}), tmp_path / "t", variable_value_labels=labels
    )
    assert values(tmp_path / "t", schema) == ["0", "1"]


@pytest.mark.parametrize("version", [5, 8])
def test_only_one_data_set_of_a_transport_file_is_read(tmp_path, version):
    doses, base = [["day"], [1], [2], [3]], [["age"], [40], [80]]
    schema = schema_of(tmp_path, f"[{AGE}]")
    path = with_members(tmp_path / "t", {"EX": doses, "DM": base, "AE": doses}, version)
    rows, warnings = read(path, schema)
    assert rows == ["<50", ">=70"]
    assert "DM was read, and not EX, AE" in warnings
    with_members(path, {"DM": base, "OLD": [["age"], [60]]}, version)
    with pytest.raises(InputError, match="several data sets: DM, OLD"):
        values(path, schema)
    assert read(path, schema, sheet="old")[0] == ["[50,70)"]


@pytest.mark.parametrize("form", ["xpt", "sav", "dta"])
@pytest.mark.parametrize(("word", "page"), [("Café", "cp1252"), ("Łódź", "cp1250")])
def test_a_statistics_file_is_read_in_the_code_page_that_spells_the_schema(
    tmp_path, form, word, page
):
    frame, path = pd.DataFrame({"town": ["QQQQ", "Zürich"], "note": ["WWW", ""]}), tmp_path / "t"
    write = getattr(pyreadstat, f"write_{form.replace('xpt', 'xport')}")
    write(frame, path, column_labels=["KKK", ""], **({"version": 12} if form == "dta" else {}))
    content = path.read_bytes().replace(b"QQQQ", word.encode(page))
    path.write_bytes(content.replace(b"WWW", b"n\x92t").replace(b"KKK", b"\xb5\x81g"))
    schema = schema_of(tmp_path, f"[{{name: town, categories: [{word}, Zürich]}}]")
    assert read(path, schema)[0] == [word, "Zürich"]


def test_a_pattern_keeps_its_meaning_and_a_costly_one_is_refused(tmp_path):
    def load(pattern, *texts):
        field = {"name": "v", "categories": list(texts), "constraints": {"pattern": pattern}}
        return schema_of(tmp_path, {"fields": [field]})

    with pytest.warns(FedSpnWarning, match="'C5x' breaks the constraints") as caught:
        load(r"(?!U)[A-Z]\d\d(\.\d+)*", "C50.1", "I10", "C5x")
    assert len(caught) == 1
    with pytest.raises(InputError, match=r"column 'v'.* the limit on a pattern's cost"):
        load("(a|aa)+", "a" * 200 + "!")
