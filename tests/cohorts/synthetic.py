"""Synthetic patients with a number, labels and a date, for the tests of cohorts."""

import numpy as np
import pandas as pd
import yaml

from fedspn.base.schemas.load import load_schema

FIELDS = [
    {"name": "age", "title": "Age", "type": "number", "unit": "years", "bins": [60, 70, 80]},
    {"name": "bp", "type": "number", "bins": [120, 160]},
    {
        "name": "sex",
        "categories": [{"value": "f", "label": "Female"}, {"value": "m", "label": "Male"}],
    },
    {"name": "subtype", "categories": ["TACS", "PACS", "LACS"]},
    {"name": "dead", "type": "boolean"},
    {"name": "admitted", "type": "date", "title": "Admission"},
]


def patients(count, seed, oldest=95):
    random = np.random.default_rng(seed)
    age = random.integers(40, oldest + 1, count)
    days = pd.to_timedelta(random.integers(0, 730, count), "D")
    return pd.DataFrame(
        {
            "age": age,
            "bp": 2 * random.integers(50, 100, count),
            "sex": random.choice(["f", "m"], count),
            "subtype": random.choice(["TACS", "PACS", "LACS"], count),
            "dead": random.random(count) < age / 150,
            "admitted": (pd.Timestamp("2020-01-01") + days).strftime("%Y-%m-%d"),
        }
    )


def write_schema(folder, fields=FIELDS):
    (folder / "schema.yaml").write_text(yaml.safe_dump({"fields": fields}))
    return folder / "schema.yaml"


def schema_in(folder, fields=FIELDS):
    return load_schema(write_schema(folder, fields))


def write_sites(folder, tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in tables]
