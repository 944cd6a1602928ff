"""Scoring a survival model on rows that the client has: the result, and how it is shown."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fedspn.base.model_times import ModelTimes, time_label
from fedspn.base.presentation.content import Presentation
from fedspn.base.survival import score_display
from fedspn.base.survival.score_records import figure_record, record_of_rows
from fedspn.base.validation.display import figure_text
from spn.encoding import Floats
from spn.survival.follow_up import FollowUp
from spn.validation import censored

if TYPE_CHECKING:
    from fedspn.base.evaluation import Evaluation

REQUIREMENT = (
    f"at least {censored.FEWEST_OF_EACH} patients with the event, and as many followed that long "
    "without it"
)
GROUPS_NOTE = "Each observed risk is the group's own Kaplan-Meier estimate."
C_INDEX_NOTE = (
    f"The C-index is Harrell's, over the whole follow-up of these rows. {score_display.C_INDEX}"
)


def evaluation_fields(
    follow_up: FollowUp, risks: Floats, times: Sequence[float], model: ModelTimes
) -> dict[str, Any]:
    """Those of an `Evaluation` that score the risks, which are rows by times."""
    by_time: tuple[dict[str, Any], ...] = tuple(
        record_of_rows(follow_up, own, time) | {"time_text": time_label(model, time)}
        for own, time in zip(risks.T, times, strict=True)
    )
    first, fields = by_time[0], dict[str, Any]()
    for name in ("auc", "brier", "calibration", "calibration_slope", "calibration_intercept"):
        fields[name] = first[name]
    if known := [group for group in first["calibration"] if group["observed"] is not None]:
        gaps = sum(abs(group["predicted"] - group["observed"]) * group["rows"] for group in known)
        fields["calibration_error"] = gaps / sum(group["rows"] for group in known)
    index = figure_record("c_index", censored.concordance(follow_up, risks[:, 0]))
    del index["c_index_se"]
    return fields | index | {"labelled_rows": len(follow_up), "at": times[0], "by_time": by_time}


def presentation(result: "Evaluation", background: Presentation) -> Presentation:
    figures = {"Rows": f"{result.rows:,}"}
    if result.labelled_rows < result.rows:
        figures["Rows with a usable status and time, on which the risks are scored"] = (
            f"{result.labelled_rows:,}"
        )
    figures["Mean log-density"] = f"{result.mean_log_density:.4f}"
    figures["C-index"] = figure_text(vars(result) | {"enough_rows": False}, "c_index")
    tables, plots = score_display.calibration(result.by_time, GROUPS_NOTE)
    return replace(
        background,
        facts={**background.facts, "Event": result.status_text},
        figures=figures | score_display.headline(result.by_time[0]),
        tables=[*score_display.summary_tables(result.by_time), *tables, *background.tables],
        plots=[*plots, *background.plots],
        notes=[
            "Ranges in brackets are 95% intervals.",
            C_INDEX_NOTE,
            score_display.HOW_TO_READ,
            score_display.HOW_CENSORED,
        ],
        warnings=result.warnings,
    )
