"""A site's own survival model beside the federation's. It is worked out at the site, and stays."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fedspn.base.asked import require_times
from fedspn.base.errors import InputError
from fedspn.base.model_times import time_label
from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.result import Result
from fedspn.base.results import ModelInfo, model_facts, model_warnings
from fedspn.base.survival import score_display
from fedspn.base.survival.evaluation import C_INDEX_NOTE, GROUPS_NOTE, REQUIREMENT
from fedspn.base.survival.score_records import record_of_rows, tied
from fedspn.base.validation.records import Record
from services.steward.comparison import MODELS, STAYS_HERE, Estimate, estimates, verdict_of
from services.steward.trial_rows import TrialRows, comparable
from spn.encoding import Codes, Floats, padded
from spn.hazard import regression
from spn.hazard.layout import SurvivalLayout
from spn.learning.validation import FEWEST_CASES
from spn.survival.follow_up import EVENT, FollowUp, Mask
from spn.validation import censored

_RESAMPLES = 400
_METHOD = (
    "Intervals are 95%, from resampling the rows. A higher C-index and AUC, and a lower Brier "
    "score, are better. The site's own model has proportional hazards, with a ridge penalty and "
    "the same intervals, on its own rows."
)


@dataclass(frozen=True, repr=False)
class Followed:
    """Rows, and what `FollowUpSpec.read` gives for them."""

    codes: Codes
    follow_up: FollowUp
    is_usable: Mask

    def patients(self, places: np.ndarray) -> regression.Patients:
        """The usable ones among these rows."""
        usable = places[self.is_usable[places]]
        among_usable = (np.cumsum(self.is_usable) - 1)[usable]
        return regression.Patients(self.codes[usable], self.follow_up[among_usable])


def _own_risks(
    layout: SurvivalLayout, table: Followed, rows: Codes, trial: TrialRows, time: float
) -> Floats:
    risks = np.empty(len(rows))
    for fitted, part in trial.folds:
        coefficients = regression.fit_alone(layout, table.patients(fitted))
        design, parts = layout.design(rows[part]), layout.parts_before([time]).T
        risks[part] = -np.expm1(
            -regression.expected_events(coefficients, design, parts).sum(axis=1)
        )
    return risks


@dataclass(frozen=True, repr=False)
class SurvivalComparison(Result):
    model: ModelInfo
    trial: TrialRows
    calibration: dict[str, Record]
    """For `federation` and `own`: as one of `Evaluation.by_time`."""
    figures: dict[str, dict[str, Estimate]]
    """For `c_index`, `auc` and `brier`, with rows enough: both models', and the `difference`."""

    @property
    def rows(self) -> int:
        return len(self.trial.scored)

    @property
    def verdict(self) -> str:
        if "c_index" not in self.figures:
            return f"There are too few rows to tell: that takes {FEWEST_CASES} with the event."
        return verdict_of(self.figures["c_index"]["difference"], "C-indices", self.trial.warning)

    def presentation(self) -> Presentation:
        model, trial = self.model, self.trial
        records = [own | {"label": MODELS[name]} for name, own in self.calibration.items()]
        when = records[0]["time_text"]
        titles = {"c_index": "C-index", "auc": f"AUC at {when}", "brier": f"Brier score at {when}"}
        rows = [[titles[name], *map(str, each.values())] for name, each in self.figures.items()]
        tables = [Table("", ("", *MODELS.values(), "Difference"), rows, note=_METHOD)]
        tables.append(score_display.summary_tables(records, "Model")[1])
        plots = [
            replace(plot, title=f"{plot.title}: {record['label'].lower()}")
            for record in records
            for plot in score_display.calibration([record], GROUPS_NOTE)[1]
        ]
        warnings = [*model_warnings(model), *score_display.warnings(records[:1], REQUIREMENT)]
        if trial.warning:
            warnings.append(trial.warning)
        scored = {"Scored on": f"{self.rows:,} rows {trial.source}", "Verdict": self.verdict}
        return Presentation(
            f"Predicting the time until {model.event_label}: {model.name}@{model.version} beside "
            "this site's own model",
            model_facts(model) | scored,
            tables=tables if self.figures else [],
            plots=plots if self.figures else [],
            notes=[C_INDEX_NOTE, score_display.HOW_CENSORED, STAYS_HERE],
            warnings=warnings,
        )


def compare(
    model: ModelInfo,
    layout: SurvivalLayout,
    table: Followed,
    scored: Followed,
    trial: TrialRows,
    time: float,
    predict: Callable[[Codes], Floats],
) -> SurvivalComparison:
    """`scored` is `table`, or a file's rows. `predict` gives the federation's risks by `time`."""
    patients = scored.patients(trial.scored)
    follow_up, count = patients.follow_up, len(patients)
    # Asked even if there is nothing to score, as silence would tell that too.
    asked = layout.at_entry(patients.codes)
    theirs = predict(padded(asked, trial.asked_rows))[:count]
    if not count:
        raise InputError("there are too few rows to tell: none has a usable status and time")
    own = _own_risks(layout, table, comparable(table.codes, patients.codes), trial, time)
    risks, when = (
        {"federation": tied(theirs, asked), "own": own},
        time_label(require_times(model), time),
    )
    records: dict[str, Record] = {
        n: record_of_rows(follow_up, r, time) | {"time_text": when} for n, r in risks.items()
    }
    if (follow_up.cause == EVENT).sum() < FEWEST_CASES or not censored.concordance(follow_up, own):
        return SurvivalComparison(model, trial, records, {})
    names = ["c_index"]
    if min(records["own"]["events"], records["own"]["non_events"]) >= FEWEST_CASES:
        names += ["auc", "brier"]

    def measure(rows: np.ndarray | slice) -> list[list[float | None]]:
        some = follow_up[rows]
        both = [
            censored.figures_at(some, each[rows], time, with_fits=False)
            | {"c_index": censored.concordance(some, each[rows])}
            for each in risks.values()
        ]
        return [[found[0] if (found := one[name]) else None for one in both] for name in names]

    return SurvivalComparison(model, trial, records, estimates(names, measure, count, _RESAMPLES))
