"""A site's own model beside the federation's. It is worked out at the site, and stays there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.result import Result
from fedspn.base.results import ModelInfo, model_facts, model_warnings
from fedspn.base.row_warnings import used_cells
from fedspn.base.score_plots import calibration_plot, roc_plot, slope_table
from fedspn.base.scoring import Scores
from services.party.state.data_provenance import DataUse
from services.steward.trial_rows import TrialRows, comparable, rows_of_file, rows_of_table
from spn.encoding import MISSING, Codes, Floats, padded
from spn.learning.validation import FEWEST_CASES
from spn.outcome.regression import Outcome, fit_alone, risks_alone

STAYS_HERE = "This describes this site's patients. Nothing of it has left the site."
_RESAMPLES = 1000
MODELS = {"federation": "Federation's model", "own": "This site's own"}
_FIGURES = {"auc": "AUC", "brier": "Brier score"}
_METHOD = (
    "Intervals are 95%, from resampling the rows. A higher AUC and a lower Brier score are better. "
    "The site's own model is a ridge logistic regression on its own rows."
)


@dataclass(frozen=True, repr=False)
class Trial:
    """Rows with a known outcome to score on, and the risks that the site's own model gives them."""

    rows: Codes
    own_risks: Floats
    asked_rows: int
    """Queries are padded to this many rows, as their number is public."""
    source: str
    warning: str | None = None
    """Why the federation's figures may be too good."""


def _trial(outcome: Outcome, table: Codes, rows: Codes, chosen: TrialRows) -> Trial:
    rows = rows[chosen.scored]
    own, risks = comparable(table, rows), np.empty((len(rows), outcome.classes))
    for fitted, part in chosen.folds:
        risks[part] = risks_alone(outcome, fit_alone(outcome, table[fitted]), own[part])
    return Trial(rows, risks, chosen.asked_rows, chosen.source, chosen.warning)


def trial_of_table(
    outcome: Outcome, table: Codes, model: ModelInfo, site: str, use: DataUse | None
) -> Trial:
    """`table` is as the training read it. Both models get the same columns of it."""
    usable = used_cells(model, table, outcome.column)
    chosen = rows_of_table(table, usable[:, outcome.column] != MISSING, model, site, use)
    return _trial(outcome, usable, usable, chosen)


def trial_of_file(outcome: Outcome, table: Codes, rows: Codes, name: str) -> Trial:
    chosen = rows_of_file(table, rows, rows[:, outcome.column] != MISSING, name)
    return _trial(outcome, table, rows, chosen)


@dataclass(frozen=True)
class Estimate:
    """With a 95% interval, from resampling the rows."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ({self.low:.3f} to {self.high:.3f})"


def estimates(
    names: Sequence[str],
    measure: Callable[[Any], list[list[float | None]]],
    count: int,
    resamples: int,
) -> dict[str, dict[str, Estimate]]:
    """`measure` takes some of `count` rows, and gives each named figure for each of MODELS."""
    rng = np.random.default_rng(0)
    samples = [slice(None), *(rng.integers(count, size=count) for _ in range(resamples))]
    drawn = np.array(list(map(measure, samples)), float)
    drawn = np.dstack([drawn, drawn[..., 0] - drawn[..., 1]])
    bounds = np.dstack([drawn[0], *np.nanquantile(drawn[1:], [0.025, 0.975], axis=0)])
    return {
        figure: {n: Estimate(*b) for n, b in zip([*MODELS, "difference"], own, strict=True)}
        for figure, own in zip(names, bounds.tolist(), strict=True)
    }


def verdict_of(gain: Estimate, figures: str, warning: str | None) -> str:
    if gain.low <= 0 <= gain.high:
        return f"There are too few rows to tell which is better: the {figures}' gap may be zero."
    better = "The federation's" if gain.low > 0 else "This site's own"
    caveat = ", but see the warning" if warning else ""
    return f"{better} model ranks this site's patients better{caveat}."


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    model: ModelInfo
    trial: Trial
    event: Event
    scores: dict[str, Scores]
    """Of `federation` and `own`."""
    figures: dict[str, dict[str, Estimate]]
    """For `auc` and `brier`, where there are rows enough: both models', and the `difference`."""

    @property
    def rows(self) -> int:
        return len(self.trial.rows)

    @property
    def verdict(self) -> str:
        if "auc" not in self.figures:
            cases = "one value" if self.event.value is None else self.event.label
            return (
                f"There are too few rows to tell: that takes at least {FEWEST_CASES} with "
                f"{cases} and {FEWEST_CASES} without."
            )
        return verdict_of(self.figures["auc"]["difference"], "AUCs", self.trial.warning)

    @property
    def calibration(self) -> dict[str, tuple[dict[str, Any], ...]]:
        """For `federation` and `own`: as `Evaluation.by_value`."""
        return {name: scores.by_value() for name, scores in self.scores.items()}

    @property
    def table(self) -> Table:
        rows = [[_FIGURES[name], *map(str, each.values())] for name, each in self.figures.items()]
        return Table("", ("", *MODELS.values(), "Difference"), rows, note=_METHOD)

    def presentation(self) -> Presentation:
        model, event, trial = self.model, self.event.label, self.trial
        plots = [
            roc_plot(
                (f"{name}, {label}", false, true)
                for name, (label, false, true) in zip(MODELS.values(), pair, strict=True)
            )
            for pair in zip(*(own.roc_curves() for own in self.scores.values()), strict=True)
        ]
        slopes = dict[str, dict[str, Any]]()
        for pair in zip(*self.calibration.values(), strict=True):
            label, by_model = pair[0]["label"], dict(zip(MODELS.values(), pair, strict=True))
            plots.append(
                calibration_plot({n: e["calibration"] for n, e in by_model.items()}, label)
            )
            slopes |= {f"{label}, by {name.lower()}": each for name, each in by_model.items()}
        warnings = model_warnings(model)
        if trial.warning:
            warnings.append(trial.warning)
        scored = {"Scored on": f"{len(trial.rows):,} rows {trial.source}", "Verdict": self.verdict}
        return Presentation(
            f"Predicting {event}: {model.name}@{model.version} beside this site's own model",
            model_facts(model) | scored,
            tables=[self.table, slope_table(slopes, 3)] if self.figures else [],
            plots=plots,
            notes=[STAYS_HERE],
            warnings=warnings,
        )


def compare(
    model: ModelInfo, trial: Trial, event: Event, predict: Callable[[Codes], Floats]
) -> Comparison:
    """`predict` gives the federation's risks, rows by the outcome's values."""
    count, labels = len(trial.rows), trial.rows[:, event.position]
    # Asked even if there is nothing to score, as silence would tell that too.
    theirs = predict(padded(trial.rows, trial.asked_rows))[:count]
    if not count:
        raise InputError(
            f"there are too few rows to tell: none has a value for {event.column.name!r}"
        )
    risks = {"federation": theirs, "own": trial.own_risks}
    scores = {name: Scores.of_risks(event, own, labels) for name, own in risks.items()}
    sides = labels if event.value is None else labels == event.codes[0]
    if np.sort(np.bincount(sides, minlength=2))[-2] < FEWEST_CASES:
        return Comparison(model, trial, event, scores, {})

    def measure(rows: Any) -> list[list[float | None]]:
        both = [Scores.of_risks(event, own[rows], labels[rows]) for own in risks.values()]
        return [[each.mean_auc for each in both], [each.brier for each in both]]

    figures = estimates(("auc", "brier"), measure, count, _RESAMPLES)
    return Comparison(model, trial, event, scores, figures)
