"""Survival models that are trained in memory, from tables of synthetic or public patients."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fedspn._sdk.frames import encode
from fedspn.base.schemas.load import load_schema
from fedspn.base.survival.request import follow_up_spec
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.wire.manifests import checked_plan
from spn.dp import training as noisy
from spn.hazard.layout import block_log_densities
from spn.learning.options import Options
from spn.learning.training import fit_survival_site
from spn.schema import Schema
from tests.federation import real_data

FIELDS = [
    {"name": "stage", "categories": ["I", "II", "III"]},
    {"name": "smoker", "type": "boolean"},
    {"name": "marker", "type": "boolean"},
    {"name": "start", "type": "number", "bins": [1]},
    {"name": "years", "type": "number", "bins": [1, 2, 4], "unit": "years"},
    {"name": "status", "type": "integer", "categories": [1, 2]},
]
SCHEMA = Schema.model_validate({"fields": FIELDS})
EXPORTED = Path(__file__).with_name("exported") / "version-3.json"
"""A model of such patients. Every later release must open it, so it is never written again."""
PREDICTORS = ["stage", "smoker", "marker"]


def true_rates(rows):
    stage = rows["stage"].map({"I": 0, "II": 0.7, "III": 1.4}).astype(float)
    return 0.08 * np.exp(stage + 0.6 * rows["smoker"] + 1.2 * rows["marker"]).to_numpy(float)


def synthetic_patients(count, seed, longest=6.0):
    """Status 2 is the event. Smokers are lost to follow-up sooner, which a model must allow for."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"stage": rng.choice(["I", "II", "III"], count)})
    rows["smoker"], rows["marker"] = rng.random(count) < 0.4, rng.random(count) < 0.2
    times = rng.exponential(1 / true_rates(rows))
    lost = np.minimum(rng.exponential(np.where(rows["smoker"], 3, 15)), longest)
    return rows.assign(start=0.0, years=np.minimum(times, lost), status=1 + (times <= lost))


@dataclass
class Training:
    """One training's plan and tables."""

    schema: Schema
    tables: list
    options: Options

    @classmethod
    def synthetic(cls, tables, **options):
        usual = {"outcome": "status", "time": "years", "entry": "start", "components": 12}
        return cls(SCHEMA, tables, Options(**usual | options))

    @property
    def plan(self):
        return checked_plan(self.schema, len(self.tables), self.options)

    def codes(self, rows):
        readers = [CellReader(self.schema, column) for column in self.schema.fields]
        return encode(rows.reindex(columns=self.schema.names), self.schema, readers, ())

    def follow_up(self, rows):
        spec = follow_up_spec(self.schema, self.options)
        numbers = {at: rows[self.schema.names[at]].to_numpy(float) for at in spec.columns[1:]}
        return spec.read(self.codes(rows), numbers)

    def prepared(self):
        return [
            fit_survival_site(self.plan, site, self.codes(rows), self.follow_up(rows))
            for site, rows in enumerate(self.tables)
        ]

    def with_noise(self):
        codes, follow_ups = map(self.codes, self.tables), map(self.follow_up, self.tables)
        return noisy.train(self.plan, list(codes), b"key", follow_ups=list(follow_ups))

    def survival(self, model, rows, times):
        layout = self.plan.survival
        return layout.survival(block_log_densities(layout, model, self.codes(rows)), times)


def public_case(name, **options):
    """The training, and the rows to score."""
    trained, scored, site, time, outcome = {
        "brca": ("train", "test", "region", "days", "dead"),
        "rotterdam": ("rotterdam", "gbsg", "period", "rfstime", "status"),
    }[name]
    folder = real_data(name)
    tables = [rows for _, rows in pd.read_csv(folder / f"{trained}.csv").groupby(site)]
    given = Options(outcome=outcome, time=time, **options)
    training = Training(load_schema(folder / "schema.yaml"), tables, given)
    return training, pd.read_csv(folder / f"{scored}.csv")
