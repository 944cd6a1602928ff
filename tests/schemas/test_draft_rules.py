"""Each rule of a draft, on synthetic columns in several formats, read back under that draft."""

import datetime as dt
import random
from collections import Counter

import pandas as pd
import pyreadstat
import pytest

from fedspn import InputError
from fedspn.base.files import yaml_text
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.schemas.draft_missing import missing_codes
from fedspn.base.schemas.merge import merge_schemas
from fedspn.base.schemas.redcap_dictionary import dictionary_entries, draft_from_dictionary
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.sources import file_grids
from services.party.config import DatasetConfig
from services.party.datasets import Dataset
from tests.tables.writing import file_of, saved, schema_of, values

FORMS = ["csv", "xlsx", "parquet", "sav", "dta", "xpt"]
AGES = [30 + i * 7 % 50 for i in range(60)]
HEIGHTS = [150 + i * 11 % 40 for i in range(60)]


class Draft:
    """Of a table whose column x is under test."""

    def __init__(self, path):
        self.path = path
        self.document, review = draft_schema(guess_layout(file_grids(path)))
        self.field = next((f for f in self.document["fields"] if f["name"] != "age"), None)
        self.public = yaml_text(self.field)
        self.notes = "\n".join(line for line in review if not line.startswith("age"))

    def counts(self):
        rows = values(self.path, schema_of(self.path.parent, self.document))
        return Counter(row.split(" ", 1)[1] for row in rows)


def drafted(folder, cells, form="csv", name="x"):
    cells = random.Random(0).sample(cells, len(cells))
    return Draft(saved(folder, form, [["age", name], *map(list, zip(AGES, cells, strict=False))]))


def packaged(folder, cells, form, **declared):
    write = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta}.get(form)
    frame, path = pd.DataFrame({"age": AGES[: len(cells)], "x": cells}), folder / f"t.{form}"
    (write or pyreadstat.write_xport)(frame, path, **{k: {"x": v} for k, v in declared.items()})
    return Draft(path)


@pytest.mark.parametrize(
    ("form", "yes"),
    [*zip(FORMS, ["X", "Yes", True, 1, "Y", "Y"], strict=True), ("tsv", "ja"), ("gz", "1.0")],
)
def test_a_flag_that_is_yes_or_blank_has_a_no(tmp_path, form, yes):
    draft = drafted(tmp_path, [yes] * 8 + [None] * 32, form)
    assert draft.counts() == {"true": 8, "false": 32}
    assert "32 blank cells count as no" in draft.notes


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (["Dead"] * 8 + [None] * 32, "only one value"),
        (["N"] * 8 + [None] * 32, "only one value"),
        (["Y"] * 8 + ["NA"] * 32, "only ever yes"),
        (["Y"] * 7 + ["N"] + [None] * 32, ""),
    ],
)
def test_other_blanks_stay_missing(tmp_path, cells, note):
    draft = drafted(tmp_path, cells)
    assert draft.counts()["_"] == 32
    assert note in draft.notes


@pytest.mark.parametrize(("labels", "blank"), [({1: "Yes"}, "false"), ({0: "No", 1: "Yes"}, "_")])
def test_a_declared_code_for_no_wins_over_a_blank(tmp_path, labels, blank):
    draft = packaged(tmp_path, [1] * 9 + [None] * 30, "sav", variable_value_labels=labels)
    assert draft.counts()[blank] == 30


def test_a_note_under_a_table_of_flags_is_no_patient(tmp_path):
    rows = [f"P{i:03},{age},{'Y' * (i % 5 == 0)}" for i, age in enumerate(AGES)]
    path = file_of(tmp_path, "\n".join(["id,age,x", *rows, "Y = died in hospital,,", ",,"]))
    assert Draft(path).counts() == {"true": 12, "false": 48}


def test_a_row_of_blanks_is_no_patient_with_noise_either(tmp_path):
    draft = Draft(file_of(tmp_path, "age,x\n" + "40,Y\n50,\n" * 9 + ",\n"))
    schema_of(tmp_path, draft.document)
    site = Dataset.from_config(DatasetConfig(schema=tmp_path / "s.yaml", file=draft.path))
    assert len(site.read(1)) == len(site.read_row_by_row()) == 18


def test_a_merge_keeps_blank_for_no_only_if_all_sites_mean_that(tmp_path):
    flag, plain = (
        schema_of(tmp_path, drafted(tmp_path, [other] * 30 + ["Y"] * 9).document)
        for other in (None, "N")
    )
    assert merge_schemas({"a": flag, "b": flag})[0]["fields"][1]["falseValues"] == ["", "0"]
    merged, review = merge_schemas({"a": flag, "b": plain})
    assert merged["fields"][1]["falseValues"] == ["0"]
    assert "only some sites" in "".join(review)


@pytest.mark.parametrize(
    ("form", "known", "codes"),
    [
        ("csv", HEIGHTS[:40], [-95, -96, -97, -98, -98, -99]),
        ("xlsx", HEIGHTS[:40], [996, 997, 997, 998, 999]),
        ("parquet", [n / 10 - 17 for n in HEIGHTS[:40]], [-95, -97, -97, -99, -99, *[999] * 5]),
        ("sav", [0, 1] * 20, [97, 98, 98, 99, 99]),
        ("dta", HEIGHTS[:40], [777, 888, 888, 999, 999]),
        ("xpt", HEIGHTS[:40], [-1, -2, -3, -3, -4, -4]),
        ("csv", HEIGHTS[:40], [9_999_999] * 5),
        ("csv", HEIGHTS[:40], ["Not done"] * 6 + [-99.9] * 5),
        ("csv", ["Y", "N"] * 20, [-99] * 5),
    ],
)
def test_several_missing_codes_do_not_hide_each_other(tmp_path, form, known, codes):
    assert drafted(tmp_path, known + codes, form).counts()["_"] == len(codes)


@pytest.mark.parametrize(
    "numbers",
    [
        [60, *[95, 96, 97, 98, 99] * 8],
        range(-3, 4),
        [-3, -2, -1, 1, 2, 3],
        range(-9, 30),
        range(18, 100),
        range(90, 100),
        [n - 100 for n in range(1, 40)],
    ],
)
def test_values_that_look_like_codes_stay(numbers):
    assert not missing_codes(list(map(float, numbers))).found


@pytest.mark.parametrize("form", FORMS)
def test_a_draft_is_the_same_whichever_rare_number_a_patient_has(tmp_path, form):
    for usual, rare in [([0, 1, 2] * 12, (13, 6)), ([10, 20, 40] * 12, (25, 3))]:
        one, other = (drafted(tmp_path, [*usual, number], form) for number in rare)
        assert one.public == other.public
        assert sorted(other.counts().values()) == [12, 12, 13]
        assert "rare" in other.notes


@pytest.mark.parametrize(
    ("cells", "secret"),
    [
        ([*HEIGHTS[:40], 997], "997"),
        ([*[1, 2] * 20, 9], "9"),
        ([*[1, 2] * 20, 88], "88"),
        ([*HEIGHTS[:40], ">137"], "137"),
        ([*HEIGHTS[:40], "refused: Aaaa"], "Aaaa"),
        ([*[None] * 40, 700, 700], "700"),
        ([*[3] * 40, 4], "4"),
    ],
)
def test_one_patients_value_is_not_shown_and_its_absence_is_told(tmp_path, cells, secret):
    draft = drafted(tmp_path, cells)
    assert secret not in draft.public
    assert "rare" in draft.notes or "fewer than" in draft.notes


def test_a_rare_code_between_two_common_ones_stays_apart(tmp_path):
    assert sorted(drafted(tmp_path, [0, 2] * 20 + [1]).counts().values()) == [1, 20, 20]


def test_one_patients_many_rows_count_once(tmp_path):
    rows = [[min(i, 40), AGES[i], 13 if i >= 40 else i % 3] for i in range(60)]
    assert "13" not in Draft(saved(tmp_path, "csv", [["pid", "age", "x"], *rows])).public


def test_labels_that_were_made_from_the_cells_are_cells(tmp_path):
    labels = {1: "asthma", 2: "gout", 3: "kuru"}
    draft = packaged(tmp_path, [1, 2] * 20 + [3], "dta", variable_value_labels=labels)
    assert "gout" in draft.public
    assert "kuru" not in draft.public


@pytest.mark.parametrize("form", ["sav", "dta"])
@pytest.mark.parametrize(
    ("known", "labels", "codes"),
    [
        (HEIGHTS[:40], {999: "Not measured", 996: "Too tall"}, [999, 996]),
        (HEIGHTS[:40], {0: "0. not done", 189: "189 or more"}, [0, 0]),
        ([1, 2] * 20, {1: "Low", 2: "High", 8: "Don't know", 9: "Refused"}, [8, 9, 9]),
        ([0, 1] * 20, {-1: "Not asked", 7: "Refused", 9: "Unknown"}, [-1, 7, 9]),
        ([*range(11)] * 4, {0: "No pain", 10: "Worst", 99: "Asleep"}, [99]),
        ([1, 2] * 20, {1: "Low", 2: "High"}, [99] * 5),
    ],
)
def test_a_labelled_missing_code_is_listed_as_missing(tmp_path, form, known, labels, codes):
    draft = packaged(tmp_path, known + codes, form, variable_value_labels=labels)
    assert set(draft.field["missingValues"]) == {"", *map(str, codes)}
    assert draft.counts()["_"] == len(codes)


@pytest.mark.parametrize(
    ("form", "display"),
    [
        *(("xpt", each) for each in ("DATE9.", "MONYY7.", "DATETIME20.", "YYMMDD10.")),
        *(("dta", each) for each in ("%td", "%tm", "%tc")),
        *(("sav", each) for each in ("ADATE10", "MOYR8")),
    ],
)
def test_a_declared_date_is_left_out(tmp_path, form, display):
    draft = packaged(tmp_path, [n + 0.0 for n in HEIGHTS], form, variable_format=display)
    assert (draft.field, "dates" in draft.notes) == (None, True)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x", lambda day: int(f"{day:%Y%m%d}")),
        ("x", lambda day: int(f"{day:%d%m%Y}")),
        ("x", lambda day: f"{day:%Y-%m}"),
        ("x", lambda day: f"{day:%B %d, %Y}"),
        ("TRTSDT", lambda day: (day - dt.date(1960, 1, 1)).days),
        ("birth", lambda day: (day - dt.date(1899, 12, 30)).days),
    ],
)
def test_an_undeclared_date_is_left_out(tmp_path, name, write):
    days = [dt.date(1980, 1, 1) + dt.timedelta(400 * (i % 10)) for i in range(60)]
    assert drafted(tmp_path, list(map(write, days)), name=name).field is None


def test_a_weight_at_birth_is_no_date(tmp_path):
    assert drafted(tmp_path, [n * 20 for n in HEIGHTS], name="birth_weight").field


def test_a_checkboxs_missing_data_code_is_no_choice(tmp_path):
    rows = [[i, AGES[i], int(i % 4 == 1), int(i % 4 == 0)] for i in range(40)]
    path = saved(tmp_path, "csv", [["record_id", "age", "x___1", "x___unk"], *rows])
    assert Draft(path).counts() == {"true": 10, "false": 20, "_": 10}


def test_a_dictionarys_negative_numeric_and_unknown_choices(tmp_path):
    text = """field_name,field_type,field_label,select_choices_or_calculations
record_id,text,Record ID,
race,checkbox,Race,"1, White | -1, Unknown"
rass,radio,Sedation,"-1, Drowsy | 0, Calm | 1, Restless | 99, Not assessed"
shift,checkbox,Shift,"1, -1 | 2, 1"
dose,dropdown,Dose,"1, 10 | 2, 20"
"""
    document, review = draft_from_dictionary(
        dictionary_entries(file_grids(file_of(tmp_path, text))), "d"
    )
    schema = schema_of(tmp_path, document)
    raw = "record_id,race____1,race___1,rass,shift___1,shift___2,dose\n1,0,1,-1,1,0,2\n"
    labelled = (
        "Record ID,Race (choice=White),Race (choice=Unknown),Sedation,Shift (choice=1),"
        "Shift (choice=-1),Dose\n1,Checked,Unchecked,Drowsy,Unchecked,Checked,20\n"
    )
    for export in (raw, labelled):
        assert values(file_of(tmp_path, export), schema) == ["true false -1 true false 2"]
    assert "race____1: where this choice (Unknown) is ticked" in "\n".join(review)
    assert "99 (Not assessed) is kept as a value" in "\n".join(review)


def test_a_table_with_too_many_columns_names_the_limit(tmp_path):
    rows = [[f"c{i}" for i in range(1001)], [0] * 1001, [1] * 1001]
    with pytest.raises(InputError, match="limit of 1,000 columns"):
        Draft(saved(tmp_path, "csv", rows))
