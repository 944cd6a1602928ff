"""Hazard regressions on synthetic tables: in the clear, on shares in memory, and by lifelines."""

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, CoxTimeVaryingFitter

from fedspn.base.effects.request import design_of
from spn.effects import reference
from spn.effects.rows import Rows
from spn.schema import Schema
from tests.effects.fitting import options_for

EDGES = [90, 180, 365, 550, 730, 1095]
COLUMNS = {"columns": ["age", "stage", "treated"], "linear": ["age"]}


def schema_with(edges=EDGES, status=None):
    return Schema.model_validate(
        {
            "fields": [
                {"name": "age", "type": "number", "bins": [50, 60, 70]},
                {"name": "stage", "title": "Stage", "categories": ["I", "II", "III"]},
                {"name": "treated", "type": "boolean"},
                {"name": "start", "type": "number", "bins": [100]},
                {"name": "days", "type": "number", "bins": edges, "unit": "days"},
                status or {"name": "dead", "type": "boolean"},
                {"name": "end", "categories": ["alive", "relapse", "died"]},
            ]
        }
    )


SCHEMA = schema_with()


def patients(count, seed=0, sites=3, treated=-0.5, step=1):
    """Synthetic, with a hazard that rises, and times in multiples of `step` days.

    The sites differ in their hazard and in how many they treat.
    """
    random = np.random.default_rng(seed)
    site = random.integers(sites, size=count)
    shift = np.linspace(-0.4, 0.4, sites)[site]
    table = pd.DataFrame(
        {
            "site": site,
            "age": random.normal(62, 11, count).round(),
            "stage": random.choice(["I", "II", "III"], count, p=[0.45, 0.35, 0.2]),
            "treated": random.random(count) < 0.4 + shift / 2,
        }
    )
    stage = table.stage.map({"I": 0, "II": 0.4, "III": 1})
    ratio = np.exp(0.03 * (table.age - 62) + stage + treated * table.treated + shift)
    death = 1200 * (random.exponential(size=count) / ratio) ** (1 / 1.2)
    last_seen = random.uniform(100, 1800, count)
    table["days"] = np.ceil(np.minimum(death, last_seen) / step) * step
    table["dead"] = death <= last_seen
    table["start"] = np.floor(random.uniform(-200, 400, count).clip(0) / step) * step
    relapsed = random.random(count) < np.where(table.treated, 0.4, 0.7)
    table["end"] = np.where(table.dead, np.where(relapsed, "relapse", "died"), "alive")
    return table


def rows_of(design, table, schema):
    codes, numbers = np.full((len(table), len(schema.fields)), -1, np.int16), {}
    for position, column in enumerate(schema.fields):
        cells = table[column.name]
        if column.bins:
            numbers[position] = cells.to_numpy(float)
            found = np.searchsorted(column.bins, numbers[position], side="right")
        else:
            found = cells.map({value: code for code, value in enumerate(column.values)})
        codes[:, position] = np.where(cells.isna(), -1, found)
    return Rows.of(design, codes, numbers)


def asked(**options):
    return options_for(**{"time": "days", **COLUMNS, **options})


def prepared(table, schema=SCHEMA, **options):
    design = design_of(schema, asked(**options))
    return design, [rows_of(design, own, schema) for _, own in table.groupby("site")]


def in_the_clear(table, schema=SCHEMA, **options):
    return reference.regress(*prepared(table, schema, **options))[0]


def dummies(table):
    stages = {stage: table.stage == stage for stage in ("II", "III")}
    return pd.DataFrame({"age": table.age, **stages, "treated": table.treated}).astype(float)


def by_lifelines(table, *, strata=False, entry=False):
    """The log hazard ratios of a Cox model, and their standard errors."""
    frame = dummies(table).assign(days=table.days, dead=table.dead)
    options = {"event_col": "dead", "fit_options": {"precision": 1e-9}}
    if strata:
        frame["site"], options["strata"] = table.site, ["site"]
    if entry:
        frame["start"] = table.start
        model = CoxTimeVaryingFitter().fit(frame, start_col="start", stop_col="days", **options)
    else:
        model = CoxPHFitter().fit(frame, "days", **options)
    return model.params_.to_numpy(), model.standard_errors_.to_numpy()


def split(table, edges=EDGES, *, entry=False):
    """One row for each patient and interval at risk. Its `start` and `days` are that span's."""
    parts = []
    for number, (low, high) in enumerate(zip([0, *edges], [*edges, np.inf], strict=True)):
        part = table.assign(
            interval=number,
            start=np.maximum(table.start if entry else 0, low),
            days=np.minimum(table.days, high),
            dead=table.dead & (table.days <= high),
        )
        parts.append(part[part.days > part.start])
    return pd.concat(parts, ignore_index=True)
