"""The cohorts of the survival benchmark, and what lifelines makes of their pooled rows."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.utils import concordance_index
from sklearn.metrics import brier_score_loss, roc_auc_score

from benchmarks.needs import data_folder
from fedspn import Client
from fedspn.base.schemas.load import load_schema
from services.local import processes, setup
from spn.encoding import Floats
from spn.hazard.regression import RIDGE
from spn.schema import Schema

SITE = "site"
_PUBLIC = {
    "brca": ("train.csv", "test.csv", "region", "days", "dead"),
    "rotterdam": ("rotterdam.csv", "gbsg.csv", "period", "rfstime", "status"),
}


@dataclass(frozen=True)
class Cohort:
    name: str
    schema: Schema
    rows: pd.DataFrame
    """All sites' rows, with a column SITE."""
    scored: pd.DataFrame
    time: str
    outcome: str

    @property
    def follow_up(self) -> dict[str, Any]:
        return {"outcome": self.outcome, "time": self.time}

    @property
    def edges(self) -> list[float]:
        return list(self.schema.fields[self.schema.names.index(self.time)].bins or ())

    def indicators(self, rows: pd.DataFrame) -> pd.DataFrame:
        """One column for each value of each predictor, named `COLUMN=VALUE`."""
        columns = {}
        for field in self.schema.fields:
            if field.name not in (self.time, self.outcome):
                cells = rows[field.name].to_numpy()
                for code, text in enumerate(field.texts):
                    if field.bins:
                        has_it = np.searchsorted(field.bins, cells, side="right") == code
                    else:
                        has_it = cells == field.values[code]
                    columns[f"{field.name}={text}"] = has_it.astype(float)
        return pd.DataFrame(columns, index=rows.index)

    def cox_risks(self, rows: pd.DataFrame, time: float) -> tuple[Floats, Floats]:
        """For the scored rows: the hazard ratios and risks of a Cox model with fedspn's ridge."""
        design = self.indicators(rows)
        design = design.loc[:, design.var() > 0]
        ridge = RIDGE / len(rows) / design.var().to_numpy()  # lifelines standardises the columns
        fitted = design.join(rows[[self.time, self.outcome]])
        cox = CoxPHFitter(penalizer=ridge).fit(fitted, self.time, self.outcome)
        scored = self.indicators(self.scored)[design.columns]
        survival = cox.predict_survival_function(scored, [time]).to_numpy()[0]
        return cox.predict_partial_hazard(scored).to_numpy(), 1 - survival

    def c_index(self, risks: Floats) -> float:
        return float(concordance_index(self.scored[self.time], -risks, self.scored[self.outcome]))

    def library_scores(self, risks: Floats, time: float) -> dict[str, float]:
        """For the scored rows: scikit-learn's, with censoring weights from lifelines."""
        exits, events = self.scored[self.time].to_numpy(), self.scored[self.outcome].to_numpy() == 1
        uncensored = KaplanMeierFitter().fit(exits + 1e-6 * ~events, ~events)  # events come first
        had_event = events & (exits <= time)
        known = had_event | (exits >= time)
        weights = 1 / uncensored.predict(np.minimum(exits, time)[known]).to_numpy()
        compared = had_event[known], risks[known]
        return {
            "auc": roc_auc_score(*compared, sample_weight=weights),
            "brier": brier_score_loss(*compared, sample_weight=weights),
            "observed": 1 - KaplanMeierFitter().fit(exits, events).predict(time),
            "predicted": float(risks.mean()),
        }

    @contextmanager
    def running(self, latency_ms: float = 0) -> Iterator[tuple[Client, list[str]]]:
        """A federation and its training sites, which all hold shares.

        The scored rows are at one more site, `scored`, which only gives data.
        """
        with tempfile.TemporaryDirectory() as path:
            tables = {f"part-{name}": rows for name, rows in self.rows.groupby(SITE)}
            sites, files = list(tables), []
            for name, rows in (tables | {"scored": self.scored}).items():
                files.append(Path(path, f"{name}.csv"))
                rows[list(self.schema.names)].to_csv(files[-1], index=False)
            (schema := Path(path, "schema.json")).write_text(self.schema.to_json())
            recipe = setup.make_recipe(files, schema, None, latency_ms, "refuse", len(sites))
            with (
                processes.temporary_federation(recipe, self.schema) as folder,
                Client.from_profile(folder.profile) as client,
            ):
                yield client, sites


def public_cohort(name: str) -> Cohort:
    trained, scored, site, time, outcome = _PUBLIC[name]
    folder = data_folder() / name
    rows = pd.read_csv(folder / trained).rename(columns={site: SITE})
    schema = load_schema(folder / "schema.yaml")
    return Cohort(name, schema, rows, pd.read_csv(folder / scored), time, outcome)


def competing_cohort(count: int = 5000) -> Cohort:
    """Synthetic patients, whose follow-up ends in relapse (1), death (2) or censoring (0)."""
    rng = np.random.default_rng(0)
    ends = rng.uniform(0, 12, count), 9 * rng.weibull(1.3, count), 5 * rng.weibull(1.5, count)
    rows = pd.DataFrame({"years": np.min(ends, axis=0), "end": np.argmin(ends, axis=0)})
    fields = [
        {"name": "years", "type": "number", "bins": [1, 2, 3, 5, 7]},
        {"name": "end", "type": "integer", "categories": [0, 1, 2]},
    ]
    schema = Schema.model_validate({"fields": fields})
    return Cohort("synthetic", schema, rows.assign(site=rows.index % 3), rows, "years", "end")
