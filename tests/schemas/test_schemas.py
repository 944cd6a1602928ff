"""Every key of a schema counts, and sites can agree on one."""

import json

import pytest
import yaml

from fedspn import FedSpnWarning, InputError
from fedspn.base.schemas.load import load_schema, schema_document
from fedspn.base.tables.read.mapping import ColumnMapping
from tests.documents import blocks
from tests.federation import Federation, cli, cli_json, editing
from tests.tables.writing import as_text, file_of, schema_of, values

NUMBER = "name: a, type: number, bins: [10]"
HONOURED = {
    "constraints: {exclusiveMinimum: 0}": ("0", None),
    "constraints: {exclusiveMaximum: 50}": ("50", None),
    "constraints: {required: true}": ("NA", None),
    "constraints: {enum: [5, 20]}": ("6", None),
    "bareNumber: false": ("EUR 95", ">=10"),
    "groupChar: ','": ("1,500", ">=10"),
    "decimalChar: ','": ("1,500", "<10"),
    "missingValues: [{value: '-99', label: refused}]": ("-99", "_"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("key", HONOURED)
def test_the_standards_keys_are_honoured(tmp_path, key):
    (cell, expected), schema = HONOURED[key], schema_of(tmp_path, f"[{{{NUMBER}, {key}}}]")
    path = file_of(tmp_path, as_text([["a", "id"], [20, "P1"], [cell, "P2"]]))
    if expected:
        assert values(path, schema)[1] == expected
    else:
        with pytest.raises(InputError, match="row 3"):
            values(path, schema)


@pytest.mark.parametrize(
    ("key", "warning"),
    [
        ("missing_values: ['9']", "was read as missingValues"),
        ("maximum: 9", "belongs under constraints"),
        ("bin: [3]", "is it bins"),
        ("trueValues: [x]", "has no effect"),
    ],
)
def test_a_key_that_the_release_ignored_is_warned_of(tmp_path, key, warning):
    with pytest.warns(FedSpnWarning, match=warning):
        schema_of(tmp_path, f"[{{{NUMBER}, {key}}}]")


def test_a_data_package_with_ids_dates_and_an_enum(tmp_path):
    fields = [
        {"name": "mrn", "type": "string"},
        {"name": "seen", "type": "date", "format": "%d/%m/%Y"},
        {"name": "arm", "type": "string", "constraints": {"enum": ["a", "b"]}},
    ]
    package = {"resources": [{"name": "t", "schema": {"fields": fields, "primaryKey": ["mrn"]}}]}
    schema = load_schema(file_of(tmp_path, json.dumps(package), "datapackage.json"))
    assert "mrn" not in schema.to_json()
    assert schema_of(tmp_path, schema_document(schema)).rules.primary_key == ("mrn",)
    assert values(file_of(tmp_path, "mrn,arm\nK71,a\nK72,b\n"), schema) == ["a", "b"]
    with pytest.raises(InputError, match="rows 2 and 4 have the same 'mrn'") as caught:
        values(file_of(tmp_path, "mrn,arm\nK71,a\nK72,b\nK71,b\n"), schema)
    assert "K71" not in str(caught.value)


@pytest.mark.parametrize("text", ["fields: " + "[" * 9000, "fields: &a [*a]"], ids=["deep", "loop"])
def test_a_hostile_schema_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"too deeply|itself|not valid"):
        schema_of(tmp_path, text)


def test_a_site_maps_its_own_names_codes_and_units(tmp_path):
    fields = (
        "[{name: creatinine, type: number, bins: [88.4]}, {name: sex, categories: [female, male]}]"
    )
    (given,) = (b for b in blocks("docs/data.md", "yaml") if b.startswith("mapping:"))
    mapping = {k: ColumnMapping(**v) for k, v in yaml.safe_load(given)["mapping"].items()}
    schema = schema_of(tmp_path, fields)
    path = file_of(tmp_path, "KREA,Geschlecht,sex\n1.0,1,x\n<0.5,2,x\n-1,9,x\n")
    assert values(path, schema, mapping=mapping) == [">=88.4 male", "<88.4 female", "_ _"]
    with pytest.raises(InputError, match="not among the values of this site's mapping"):
        values(file_of(tmp_path, "KREA,Geschlecht\n1,3\n"), schema, mapping=mapping)


def test_drafts_merge_into_a_schema_that_reads_every_site(tmp_path):
    tables, drafts = [], []
    for site, wards in enumerate((["east", "west"], ["West", "icu"], ["east", "icu"])):
        rows = [[20 + 9 * site + i * 7 % 50, wards[i % 2], i % 3 == 0] for i in range(60)]
        header = ["Age" if site else "age", "ward", "ill"]
        tables.append(file_of(tmp_path, as_text([header, *rows]), f"s{site}.csv"))
        cli("schema", "draft", tables[-1], "--out", draft := tmp_path / f"s{site}.yaml")
        drafts.append(draft)
    assert "ward: only" in cli("schema", "diff", *drafts[:2], "--check", expect=1).stdout
    cli("schema", "merge", *drafts, "--out", merged := tmp_path / "merged.yaml")
    assert load_schema(merged).fields[1].texts == ("east", "west", "icu")

    own = file_of(tmp_path, merged.read_text(), "own.yaml")
    with editing(own) as document:
        document["fields"][0]["title"] = "Alter"
    assert cli_json("schema", "diff", merged, own)["compatible"]
    federation = Federation(tmp_path, tables, merged)
    with federation.settings("s1") as config:
        next(iter(config["datasets"].values()))["schema"] = str(own)
    with federation:
        assert federation.client.train("m", components=3).state == "succeeded"
        with editing(own) as document:
            document["fields"][0]["bins"] = [1]
        federation.restart("s1")
        assert "age: its bin edges" in federation.cli("train", "m", expect=2).stderr
