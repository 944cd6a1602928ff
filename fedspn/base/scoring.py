"""How well predicted probabilities match known outcomes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.evaluation import Evaluation
from fedspn.base.events import Event
from spn.encoding import MISSING, Codes, Floats
from spn.model import inference

_CALIBRATION_BINS = 10
_TIE_DECIMALS = 5
"""Equal rows get answers that differ by rounding, and should still tie."""


def roc_curve(scores: Floats, outcomes: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """False and true positive rates, as the threshold falls."""
    _, level = np.unique(-scores.round(_TIE_DECIMALS), return_inverse=True)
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
        return cls.of_risks(event, risks, codes[known, target], logs)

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

    def summary(self) -> Evaluation:
        rows, mean = len(self.log_densities), float(self.log_densities.mean())
        if self.event is None:
            return Evaluation(rows, mean)
        predicted = np.concatenate([entry[1] for entry in self.classes])
        occurred = np.concatenate([entry[2] for entry in self.classes])
        labelled = len(self.classes[0][1])
        bins = np.minimum((predicted * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
        calibration = tuple(
            {
                "predicted": float(predicted[bins == b].mean()),
                "observed": float(occurred[bins == b].mean()),
                "rows": int((bins == b).sum()),
            }
            for b in np.unique(bins)
        )
        gaps = sum(abs(b["predicted"] - b["observed"]) * b["rows"] for b in calibration)
        areas = [auc(scores, outcomes) for _, scores, outcomes in self.discriminable]
        return Evaluation(
            rows,
            mean,
            self.event.column.name,
            labelled,
            auc=float(np.mean(areas)) if areas else None,
            brier=float(((predicted - occurred) ** 2).sum() / labelled),
            calibration=calibration,
            calibration_error=gaps / len(predicted),
            event=self.event.value,
            event_text=self.event.text,
            event_label=self.event.label,
        )
