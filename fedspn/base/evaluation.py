"""The result of scoring a model on rows that the client has."""

from dataclasses import InitVar, dataclass, replace
from typing import Any

from fedspn.base.presentation.content import Presentation
from fedspn.base.presentation.result import Result
from fedspn.base.score_plots import calibration_table, slope_table
from fedspn.base.survival import evaluation as over_time
from spn.schema import Value


@dataclass(frozen=True)
class Evaluation(Result):
    """How well a model fits some rows, and predicts a target in them.

    For a survival model, the figures are those of the risk by the time `at`, and allow for
    censoring. A labelled row is one with a usable status and time.

    Attributes:
        rows: How many rows were scored.
        mean_log_density: The mean of their natural log-densities.
        target: The column that was predicted, if any.
        labelled_rows: How many rows have a value for the target.
        auc: The area under the ROC curve. If `event` is None, the mean over the target's values,
            each against the rest. None unless the rows have both outcomes.
        brier: The mean squared error of the risks.
        calibration: Up to ten groups of about equal size, by risk: `predicted`, `observed` and
            `rows`. If `event` is None, each value has its own groups, which name it as `value`.
        calibration_error: The mean gap between those two, weighted by the rows.
        event: The target's value that the figures are for. None if each of three or more is scored.
        event_text: The event, as in `status = 1 (died)`.
        warnings: Reasons not to rely on the figures.
        event_label: The event in the schema's titles and labels, as in `Vital status = died`.
        calibration_slope: Ideally 1. Below that, the risks are too extreme. None if `event` is, or
            if fewer than ten rows have the event or lack it.
        calibration_intercept: Ideally 0. Below that, the risks are too high on average.
        by_value: For each scored value: its `value` and `label`, the mean `predicted` and
            `observed`, its `calibration` groups, and its `slope` and `intercept`. Each of those two
            has a `value`, and the `low` and `high` ends of a 95% interval, or is None.
        at: For a survival model, the first of the times that were scored.
        c_index: Harrell's C-index of the risks by `at`, over the whole follow-up of the rows.
        c_index_low: The lower end of its 95% interval.
        c_index_high: The upper end.
        by_time: For each time, the keys of `Validation.by_time` without their rounding steps.
        status_text: For a survival model, which value was the event and which was censoring.

    Example:
        >>> result = model.evaluate(rows, "x1")
        >>> result.rows == len(rows)
        True
    """

    rows: int
    mean_log_density: float
    target: str | None = None
    labelled_rows: int = 0
    auc: float | None = None
    brier: float | None = None
    calibration: tuple[dict[str, Any], ...] = ()
    calibration_error: float | None = None
    event: Value | None = None
    event_text: str | None = None
    warnings: tuple[str, ...] = ()
    event_label: str | None = None
    calibration_slope: float | None = None
    calibration_intercept: float | None = None
    by_value: tuple[dict[str, Any], ...] = ()
    background: InitVar[Presentation | None] = None
    """The model's facts, and what is drawn from single rows. No field, so never in JSON."""
    at: float | None = None
    c_index: float | None = None
    c_index_low: float | None = None
    c_index_high: float | None = None
    by_time: tuple[dict[str, Any], ...] = ()
    status_text: str = ""

    def __post_init__(self, background: Presentation | None) -> None:
        object.__setattr__(self, "_background", background)

    def presentation(self) -> Presentation:
        background: Presentation = vars(self).get("_background") or Presentation("Evaluation")
        if self.by_time:
            return over_time.presentation(self, background)
        event = self.event_label or self.event_text or ""
        scores = {
            "Mean log-density": self.mean_log_density,
            f"AUC for {event}": self.auc,
            f"Brier score for {event}": self.brier,
            f"Calibration error for {event}": self.calibration_error,
        }
        figures = {name: f"{score:.4f}" for name, score in scores.items() if score is not None}
        counts, tables = {"Rows": f"{self.rows:,}"}, []
        if self.target and self.labelled_rows < self.rows:
            counts["Rows with a known outcome, on which the risks are scored"] = (
                f"{self.labelled_rows:,}"
            )
        if self.by_value:
            tables.append(slope_table({each["label"]: each for each in self.by_value}, 3))
            tables += [calibration_table(v["calibration"], v["label"], 3) for v in self.by_value]
        return replace(
            background,
            figures=counts | figures,
            tables=[*tables, *background.tables],
            warnings=self.warnings,
        )
