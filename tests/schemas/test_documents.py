"""The rules for every YAML or JSON file that a person writes, tried on each reader."""

import gzip
import json
from functools import partial

import pytest
import yaml

from fedspn import InputError
from fedspn.base.documents import MAX_BYTES, MAX_NODES, parse_yaml
from fedspn.base.files import load
from fedspn.base.model_file import read_model
from fedspn.base.profile import load_profile
from fedspn.base.schemas.load import load_schema
from fedspn.base.study.file import read_study
from fedspn.base.tables.formats.omop_mapping import OmopMapping
from fedspn.base.trust.roster import Card, load_roster
from services.coordinator.config import CoordinatorConfig
from services.gateway.config import GatewayConfig
from services.party.config import PartyConfig
from services.relay.config import RelayConfig
from tests.tables.writing import file_of, saved

SERVICE = "roster: r.yaml\nidentity: i\n"
KINDS = {
    "a schema": (load_schema, "fields: [{name: a, type: boolean}]"),
    "a study file": (read_study, "name: s\nsteps: [train]"),
    "a roster": (load_roster, "format: 1\nthreshold: 1\nmembers: []"),
    "a member's card": (partial(load, Card), "format: 1\nmember: {name: a}"),
    "an OMOP mapping": (partial(load, OmopMapping), "cohort: {id: 1}\ncolumns: {}"),
    "a client's profile": (load_profile, f"{SERVICE}gateway: hub"),
    "a party's config": (partial(load, PartyConfig), f"{SERVICE}state: s\npolicy: {{}}"),
    "the coordinator's config": (partial(load, CoordinatorConfig), f"{SERVICE}max_jobs: 2"),
    "a gateway's config": (partial(load, GatewayConfig), f"{SERVICE}max_queries: 2"),
    "a relay's config": (partial(load, RelayConfig), f"{SERVICE}plain_listen: a:1"),
}
READERS = {kind: read for kind, (read, _) in KINDS.items()} | {"an exported model": read_model}


@pytest.mark.parametrize("kind", KINDS)
def test_a_repeated_key_is_refused_by_every_reader(tmp_path, kind):
    read, text = KINDS[kind]
    key = text.partition(":")[0]
    as_json = json.dumps(yaml.safe_load(text), indent="\t")[:-1] + f', "{key}": 1}}'
    for content in (f"{text}\n{key}: 1", as_json.encode("utf-16")):
        with pytest.raises(InputError, match=f"'{key}' is given again at line .*already at line"):
            read(file_of(tmp_path, content))


@pytest.mark.parametrize(
    "text",
    [
        "a: {b: [{c: {d: {e: {f: 1, f: 2}}}}]}",
        "values: {1: male, '1': female}",
        "values: {1: male, 01: female}",
        "values: {1: male, 1.0: female}",
        "&k a: 1\n*k : 2",
        '{"a": 1, "\\u0061": 2}',
        '{"a": [\n' + '"x",\n' * 40 + '"y"], "a": 2}',
    ],
)
def test_a_key_is_repeated_at_any_depth_and_in_any_spelling(text):
    with pytest.raises(InputError, match="is given again"):
        parse_yaml(text.encode(), "f")


@pytest.mark.parametrize(
    "keys", ["true_values: [a], TrueValues: [b]", "required: true, constraints: {required: false}"]
)
def test_a_schemas_key_in_two_places_is_refused(tmp_path, keys):
    with pytest.raises(InputError, match="given twice"):
        load_schema(file_of(tmp_path, f"fields: [{{name: a, type: boolean, {keys}}}]"))


def test_a_merged_key_may_be_overridden():
    text = "a: &a {x: 1, y: 1}\nb: &b {<<: *a, x: 2}\nc: {<<: *b, y: 3, =: 4}"
    assert parse_yaml(text.encode(), "f") == yaml.safe_load(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_json_reads_as_its_writers_save_it(encoding):
    document = {"a": ["größe \U0001fa7a", "\\ud83e\\ude7a"]}
    assert parse_yaml(json.dumps(document, indent="\t").encode(encoding), "f") == document


@pytest.mark.parametrize("value", ["2021-02-30", "!!int x", "!!bool x", '"\\ud800"', "\0", "\xe9"])
def test_a_value_that_cannot_be_read_is_found_by_its_line(value):
    with pytest.raises(InputError, match="at line 2"):
        parse_yaml(f"a: 1\nb: {value}".encode("latin-1"), "f")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```yaml\na: 1\n```", "line 1: remove the ```"),
        ("a:\xa01\nb: 2", "line 1: it has a no-break space"),
        ("a:\n\xa0\xa0b: 2", "line 2: it has a no-break space"),
        ('// ours\n{\n"a": 1}', "line 1: a comment starts with #"),
    ],
)
def test_what_pasting_leaves_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_yaml(text.encode(), "f")


@pytest.mark.parametrize("found", KINDS)
def test_another_document_is_named_for_what_it_is(tmp_path, found):
    path = file_of(tmp_path, KINDS[found][1])
    for expected in READERS.keys() - {found}:
        with pytest.raises(InputError, match=f" {found}, not {expected}"):
            READERS[expected](path)


def test_another_format_is_named_and_no_cell_is_quoted(tmp_path):
    rows = [["name", "note"], *[["Aaaa", "seen: *today"]] * 3]
    forms = {"csv": "a table", "tsv": "a table", "xlsx": "a workbook", "ods": "a workbook"}
    forms |= {"sav": "an SPSS table", "dta": "a Stata table", "parquet": "a Parquet table"}
    files = {saved(tmp_path, form, rows): name for form, name in forms.items()}
    others = {
        "Export: 2024\n\ngröße;b\n1;2\n3;4\n".encode("cp1252"): "a table",
        b"Variable / Field Name,Form Name\nid,a\n": "a REDCap data dictionary",
        b"-----BEGIN CERTIFICATE-----\n": "a certificate",
        b"<!DOCTYPE html><p>Sign in": "a web page",
        gzip.compress(b"a: 1"): "a compressed file",
        b"apiVersion: v1\nkind: ConfigMap": "a Kubernetes manifest",
    }
    files |= {file_of(tmp_path, data, f"{i}.yaml"): n for i, (data, n) in enumerate(others.items())}
    for path, name in files.items():
        for expected, read in READERS.items():
            with pytest.raises(InputError, match=f"is {name}.*, not {expected}") as caught:
                read(path)
            assert "Aaaa" not in str(caught.value)


def doubling(first, form):
    lines = (f"k{i + 1}: &k{i + 1} {form.replace('@', f'*k{i}')}" for i in range(99))
    return "\n".join([f"k0: &k0 {first}", *lines])


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: "#" * (MAX_BYTES + 1), "size limit"),
        (lambda: "a: [" + "1," * MAX_NODES + "]", "size limit"),
        (lambda: doubling("[x]", "[@, @]"), "alias expansion limit"),
        (lambda: doubling("{x: 1}", "{<<: [@, @]}"), "alias expansion limit"),
        (lambda: f"a: &a {'x' * 10**6}\nb: [{'*a, ' * 20}]", "alias expansion limit"),
        (lambda: "a: &a [*a]", "refers to itself"),
        (lambda: '{"a":' * 100_000, "depth limit"),
        (lambda: "[" * 200_000, "depth limit"),
        (lambda: "- " * 100_000, "depth limit"),
        (lambda: doubling("[x]", "[@]"), "depth limit"),
    ],
)
def test_a_limit_is_named(tmp_path, make, limit):
    with pytest.raises(InputError, match=limit):
        load_profile(file_of(tmp_path, make()))
