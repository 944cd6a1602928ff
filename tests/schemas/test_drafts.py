"""Drafts are public, so no patient may show in one. All rows and names are synthetic."""

import os

import pandas as pd
import pyreadstat
import pytest
import yaml

from fedspn import InputError
from fedspn.base.schemas.draft import draft_schema
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.sources import file_grids
from tests.federation import cli
from tests.tables.writing import as_text, file_of, schema_of, values

NAMES = ["Aaa Bbbb", "Ccc Dddd", "Eee Ffff"]
ROWS = [[NAMES[i % 3], 31 + i * 7 % 50, "FM"[i % 2], ["AA", "Aa", "aa"][i % 3]] for i in range(60)]


def drafted(path):
    document, review = draft_schema(guess_layout(file_grids(path)))
    return {field["name"]: field for field in document["fields"]}, "\n".join(review)


def test_a_first_patient_is_not_a_header(tmp_path):
    with pytest.raises(InputError, match="no header row") as caught:
        drafted(file_of(tmp_path, as_text(ROWS)))
    assert "Bbbb" not in str(caught.value)


@pytest.mark.parametrize("header", [["seen", "age", "sex", "gene"], ["", "age", "", "gene"]])
def test_names_stay_out_however_often_they_occur(tmp_path, header):
    fields, review = drafted(file_of(tmp_path, as_text([header, *ROWS])))
    assert "Bbbb" not in f"{fields}{review}"
    assert fields["gene"]["categories"] == ["AA", "Aa", "aa"]


def test_missing_codes_and_columns_of_zeros(tmp_path):
    rows = [[999 if i % 9 == 0 else 50 + i % 40, -9 if i < 4 else i % 2, 0] for i in range(60)]
    fields, review = drafted(file_of(tmp_path, as_text([["weight", "ill", "chol"], *rows])))
    assert [field["missingValues"] for field in fields.values()] == [["", "999"], ["", "-9"]]
    assert "chol: left out, as it is 0 throughout" in review


def test_the_code_page_is_told_under_an_ascii_locale(tmp_path):
    path = file_of(tmp_path, ("größe,b\n" + "groß,1\nklein,0\n" * 9).encode("cp1252"))
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = cli("schema", "draft", path, env=plain, encoding="utf-8")
    assert "groß" in result.stdout
    assert "cp1252" in result.stderr


def test_a_packages_labels_reach_the_draft(tmp_path):
    frame, path = pd.DataFrame({"v1": [1, 2, 9] * 6}), tmp_path / "t.sav"
    labels = {"v1": {1: "Low", 2: "High", 9: "Refused"}}
    more = {"column_labels": ["Pain"], "missing_ranges": {"v1": [9]}}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, **more)
    (field,) = drafted(path)[0].values()
    assert (field["title"], [c["label"] for c in field["categories"]]) == ("Pain", ["Low", "High"])


DICTIONARY = """\
Variable / Field Name,Form Name,Field Type,Field Label,"Choices, Calculations, OR Slider Labels",\
Text Validation Type OR Show Slider Number,Text Validation Min,Text Validation Max,Identifier?
record_id,a,text,Record ID,,,,,
town,a,radio,Home town,"1, X | 2, Y",,,,y
sex,a,radio,<b>Sex</b>,"0, Female | 1, Male",,,,
drugs,a,checkbox,Drugs,"1, Aspirin | -2, None, at all",,,,
sbp,b,text,Systolic,,integer,100,160,
remark,b,notes,Remarks,,,,,
"""
RAW = """\
record_id,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,sex,drugs___1,\
drugs____2,sbp
1,entry_arm_1,,,0,1,0,
1,entry_arm_1,b,1,,,,101
1,later_arm_1,b,1,,,,155
2,entry_arm_1,,,1,0,1,
"""
LABELS = """\
Record ID,Event Name,Repeat Instrument,Repeat Instance,Sex,Drugs (choice=Aspirin),\
"Drugs (choice=None, at all)",Systolic
1,Entry,,,Female,Checked,Unchecked,
1,Entry,B,1,,,,101
1,Later,B,1,,,,155
2,Entry,,,Male,Unchecked,Checked,
"""


@pytest.mark.parametrize("export", [RAW, LABELS], ids=["raw", "labels"])
def test_a_dictionary_drafts_a_schema_for_both_kinds_of_export(tmp_path, export):
    document = yaml.safe_load(
        cli("schema", "draft", file_of(tmp_path, f"Study 7\n{DICTIONARY}")).stdout
    )
    path = file_of(tmp_path, export)

    def read(rule):
        return values(path, schema_of(tmp_path, document | {"redcap": rule}))

    assert read(document["redcap"]) == ["0 true false <120", "1 false true _"]
    assert read({"repeats": "last"})[0] == "0 true false >=140"
    assert read({"event": "later_arm_1"})[0] == "_ _ _ >=140"
    with pytest.raises(InputError, match="they differ in 'sbp'"):
        read({})
