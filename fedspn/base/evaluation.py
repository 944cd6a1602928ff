"""The result of scoring a model on rows that the client has."""

from dataclasses import InitVar, dataclass, replace

from fedspn.base.presentation.content import Presentation
from fedspn.base.presentation.result import Result
from fedspn.base.score_plots import calibration_table
from spn.schema import Value


@dataclass(frozen=True)
class Evaluation(Result):
    """How well a model fits some rows, and predicts a target in them.

    Attributes:
        rows: How many rows were scored.
        mean_log_density: The mean of their natural log-densities.
        target: The column that was predicted, if any.
        labelled_rows: How many rows have a value for the target.
        auc: The area under the ROC curve. If `event` is None, the mean over the target's values,
            each against the rest. None unless the rows have both outcomes.
        brier: The mean squared error of the risks.
        calibration: For each tenth of predicted probability that has rows: `predicted`,
            `observed` and `rows`.
        calibration_error: The mean gap between those two, weighted by the rows.
        event: The target's value that the figures are for. None if each of three or more is scored.
        event_text: The event, as in `status = 1 (died)`.
        warnings: Reasons not to rely on the figures.
        event_label: The event in the schema's titles and labels, as in `Vital status = died`.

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
    calibration: tuple[dict[str, float], ...] = ()
    calibration_error: float | None = None
    event: Value | None = None
    event_text: str | None = None
    warnings: tuple[str, ...] = ()
    event_label: str | None = None
    background: InitVar[Presentation | None] = None
    """The model's facts, and what is drawn from single rows. No field, so never in JSON."""

    def __post_init__(self, background: Presentation | None) -> None:
        object.__setattr__(self, "_background", background)

    def presentation(self) -> Presentation:
        background: Presentation = vars(self).get("_background") or Presentation("Evaluation")
        event = self.event_label or self.event_text or ""
        scores = {
            "Mean log-density": self.mean_log_density,
            f"AUC for {event}": self.auc,
            f"Brier score for {event}": self.brier,
            f"Calibration error for {event}": self.calibration_error,
        }
        figures = {name: f"{score:.4f}" for name, score in scores.items() if score is not None}
        tables = [calibration_table(self.calibration, event, 3)] if self.calibration else []
        return replace(
            background,
            figures={"Rows": f"{self.rows:,}", **figures},
            tables=[*tables, *background.tables],
            warnings=self.warnings,
        )
