"""How well predicted probabilities match known outcomes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedspn.base.calibration import TIE_DECIMALS, calibration_groups, slope_and_intercept
from fedspn.base.errors import InputError
from fedspn.base.evaluation import Evaluation
from fedspn.base.events import Event
from spn.encoding import MISSING, Codes, Floats
from spn.model import inference


def roc_curve(scores: Floats, outcomes: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """False and true positive rates, as the threshold falls."""
    _, level = np.unique(-scores.round(TIE_DECIMALS), return_inverse=True)
    false, true = (np.cumsum([0, *np.bincount(level, side)]) for side in (~outcomes, outcomes))
    return false / false[-1], true / true[-1]


def auc(scores: Floats, outcomes: NDArray[np.bool_]) -> float:
    false, true = roc_curve(scores, outcomes)
    return float(np.trapezoid(true, false))


def scored_rows(codes: Codes, event: Event | None) -> int:
    """How many private rows `Scores.measure` asks."""
    if event is None:
        return len(codes)
    labelled = int((codes[:, event.position] != MISSING).sum())
    return len(codes) + labelled * (len(event.column.values) - 1)


@dataclass(frozen=True, repr=False)
class Scores:
    log_densities: Floats
    event: Event | None = None
    classes: tuple[tuple[str, Floats, NDArray[np.bool_]], ...] = ()
    """For each scored value: its name, its predicted probabilities, and where it occurred."""
    evidence_log_densities: Floats | None = None
    """Of each row without its cell in the predicted column."""

    @classmethod
    def measure(cls, ask: inference.Ask, codes: Codes, event: Event | None) -> "Scores":
        if not len(codes):
            raise InputError("there are no rows to evaluate")
        if event is None:
            return cls(ask(codes))
        column, target = event.column, event.position
        known = codes[:, target] != MISSING
        if not known.any():
            raise InputError(f"no row has a value for {column.name!r}, so it cannot be scored")
        logs, size = np.zeros(len(codes)), len(column.values)
        logs[known], risks = inference.density_and_prediction(ask, codes[known], target, size)
        if not known.all():
            logs[~known] = ask(codes[~known])
        labels, evidence = codes[known, target], logs.copy()
        evidence[known] = inference.evidence_log_density(logs[known], risks, labels)
        return replace(cls.of_risks(event, risks, labels, logs), evidence_log_densities=evidence)

    @classmethod
    def of_risks(
        cls, event: Event, risks: Floats, labels: Codes, log_densities: Floats | None = None
    ) -> "Scores":
        """`risks` is rows by the column's values."""
        classes = tuple((event.label_of(c), risks[:, c], labels == c) for c in event.codes)
        densities = np.full(len(labels), np.nan) if log_densities is None else log_densities
        return cls(densities, event, classes)

    @property
    def discriminable(self) -> list[tuple[str, Floats, NDArray[np.bool_]]]:
        return [entry for entry in self.classes if 0 < entry[2].sum() < len(entry[2])]

    def roc_curves(self) -> list[tuple[str, Floats, Floats]]:
        """For `score_plots.roc_plot`."""
        return [
            (f"{name}: AUC {auc(risks, occurred):.3f}", *roc_curve(risks, occurred))
            for name, risks, occurred in self.discriminable
        ]

    @property
    def mean_auc(self) -> float | None:
        areas = [auc(risks, occurred) for _, risks, occurred in self.discriminable]
        return float(np.mean(areas)) if areas else None

    @property
    def brier(self) -> float:
        return float(sum(((risks - occurred) ** 2).mean() for _, risks, occurred in self.classes))

    def by_value(self) -> tuple[dict[str, Any], ...]:
        """As `Evaluation.by_value`."""
        assert self.event is not None
        records = []
        for code, (label, risks, occurred) in zip(self.event.codes, self.classes, strict=True):
            value, groups = self.event.column.values[code], calibration_groups(risks, occurred)
            if len(self.classes) > 1:
                groups = [group | {"value": value} for group in groups]
            record = {
                "value": value,
                "label": label,
                "predicted": float(risks.mean()),
                "observed": float(occurred.mean()),
                "calibration": groups,
            }
            records.append(record | slope_and_intercept(risks, occurred * 1.0, np.ones(len(risks))))
        return tuple(records)

    def summary(self) -> Evaluation:
        rows, mean = len(self.log_densities), float(self.log_densities.mean())
        if self.event is None:
            return Evaluation(rows, mean)
        by_value, labelled = self.by_value(), len(self.classes[0][1])
        groups = tuple(group for each in by_value for group in each["calibration"])
        gaps = sum(abs(group["predicted"] - group["observed"]) * group["rows"] for group in groups)
        slope, intercept = (
            by_value[0][key]["value"] if len(by_value) == 1 and by_value[0][key] else None
            for key in ("slope", "intercept")
        )
        return Evaluation(
            rows,
            mean,
            self.event.column.name,
            labelled,
            auc=self.mean_auc,
            brier=self.brier,
            calibration=groups,
            calibration_error=gaps / (labelled * len(by_value)),
            event=self.event.value,
            event_text=self.event.text,
            event_label=self.event.label,
            calibration_slope=slope,
            calibration_intercept=intercept,
            by_value=by_value,
        )
