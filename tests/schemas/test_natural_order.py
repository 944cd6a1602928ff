"""Drafts list ordered values in their natural order. All rows are synthetic."""

import random

import pytest
import yaml

from fedspn.base.schemas.draft import draft_schema
from fedspn.base.schemas.load import proposal_text
from fedspn.base.schemas.merge import merge_schemas
from fedspn.base.schemas.natural_order import sorted_values
from fedspn.base.schemas.redcap_dictionary import draft_from_dictionary
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.sources import file_grids
from spn.schema import Schema

ORDERS = [
    "mild|moderate|severe|critical",
    "None|Mild|Mild to moderate|Moderate|Severe|Very severe|Other",
    "very low risk|low risk|intermediate risk|high risk|very high risk",
    "strongly disagree|disagree|neutral|agree|strongly agree",
    "<10|10-20|>20",
    "<=5|6-10|11-100|>100",
    "under 18|18 to 39|40 to 64|65 and over",
    "0|1|2|3+",
    "none|1-9|10-19|20+",
    "<-2|-2 to -1|-1 to 0|>0",
    "<500|500-999|1,000-1,999|2,000+",
    "<1 week|1-4 weeks|1-6 months|1-2 years|>2 years",
    "Stage I|Stage IIa|Stage IIb|Stage IV|Stage V|Stage IX",
    "T1|T2|T10",
    "A10|B2|C1",
    "negative|trace|+|++|+++",
    "never|former|current",
    "non-smoker|ex-smoker|current smoker",
    "No|Yes, once",
    "no stroke|ischaemic stroke",
    "not readmitted|Readmitted",
    "no stroke|haemorrhagic|ischaemic",
    "good|poor",
    "poor|fair|good|excellent",
    "unexposed|exposed",
    "survived|died",
    "Survivor|Non-survivor",
    "survived|did not survive",
    "alive|not alive",
    "alive without disease|dead",
    "home|hospice|died",
    "normal|abnormal",
    "control|case",
    "absent|present",
    "female|male",
    "F|M",
    "A|AB|B|O",
]


@pytest.mark.parametrize("order", ORDERS)
def test_values_are_put_in_their_natural_order(order):
    values = order.split("|")
    assert sorted_values(random.Random(0).sample(values, len(values))) == values
    assert sorted_values(values[::-1]) == values


def test_a_draft_orders_its_values_and_names_each_event_in_a_comment(tmp_path):
    grades, stays = ["mild", "moderate", "severe", "critical"], ["<10", "10-20", ">20"]
    rows = (
        f"{grades[i % 4]},{stays[i % 3]},{['died', 'survived'][i % 2]},{i % 2}" for i in range(60)
    )
    (path := tmp_path / "t.csv").write_text("\n".join(["grade,stay,status,smoker", *rows]))
    document, _ = draft_schema(guess_layout(file_grids(path)))
    listed = [field.get("categories") for field in document["fields"]]
    assert listed == [grades, stays, ["survived", "died"], None]
    lines = proposal_text(document).splitlines()
    assert yaml.safe_load("\n".join(lines)) == document
    comments = {line: lines[i + 1] for i, line in enumerate(lines) if line.startswith("#")}
    assert [line.split("would be ")[1] for line in comments] == ["status = died", "smoker = true"]
    assert all(
        name in line for name, line in zip(["status", "smoker"], comments.values(), strict=True)
    )


def test_a_dictionarys_codes_are_ordered_by_their_labels():
    entry = {"type": "radio", "label": "", "validation": "", "identifier": ""}
    choices = {"id": "", "dead": "1, Yes | 2, No", "ward": "2, West | 1, East"}
    entries = [entry | {"name": name, "choices": own} for name, own in choices.items()]
    document, _ = draft_from_dictionary(entries, "dictionary")
    labels = [[each["label"] for each in field["categories"]] for field in document["fields"]]
    assert labels == [["No", "Yes"], ["West", "East"]]


@pytest.mark.parametrize(
    ("first", "second", "merged"),
    [
        (["mild", "severe"], ["moderate", "critical"], ["mild", "moderate", "severe", "critical"]),
        (["died"], ["survived", "died"], ["survived", "died"]),
        (["died", "survived"], ["died", "survived"], ["died", "survived"]),
    ],
)
def test_a_merge_orders_values_unless_the_sites_agree_on_them(first, second, merged):
    schemas = {
        site: Schema.model_validate({"fields": [{"name": "x", "categories": own}]})
        for site, own in (("a", first), ("b", second))
    }
    assert merge_schemas(schemas)[0]["fields"][0]["categories"] == merged
