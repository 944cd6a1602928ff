"""The plots and tables that show how good a model's risks are."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fedspn.base.calibration import estimate_text
from fedspn.base.presentation.content import Axis, Plot, Series, Table
from spn.encoding import Floats
from spn.learning.validation import AUC_STEP

Groups = Sequence[Mapping[str, float]]
"""Of calibration: each has `predicted`, `observed` and `rows`."""
_DIAGONAL = Series("guide", (0, 1), (0, 1))
_AXIS_ENDS = (0.05, 0.1, 0.2, 0.5)
_SLOPE_NOTE = (
    "With 95% intervals. The slope should be 1: below that, the risks are too extreme. The "
    "intercept should be 0: below that, they are too high on average. Both need ten rows with the "
    "outcome and ten without."
)
_BARS = 24
_CURVE_DECIMALS = 3


def roc_plot(curves: Iterable[tuple[str, Floats, Floats]], caption: str = "") -> Plot:
    """Each curve is its label, and its false and true positive rates."""
    series = [_DIAGONAL]
    for label, false, true in curves:
        points = np.unique(np.column_stack([false, true]).round(_CURVE_DECIMALS), axis=0)
        series.append(Series("line", points[:, 0].tolist(), points[:, 1].tolist(), label))
    return Plot(
        "ROC curve", Axis("False positive rate"), Axis("True positive rate"), series, caption
    )


def grouped_roc_plots(groups: Groups, event: str, auc: float | None) -> list[Plot]:
    """One point for each group, which has `events` too.

    Few or small groups give a curve whose area is not the `auc` beside it. Then there is no plot.
    """
    cases = np.array([min(group["events"], group["rows"]) for group in groups])[::-1]
    others = np.array([group["rows"] for group in groups])[::-1] - cases
    if auc is None or not cases.sum() or not others.sum():
        return []
    false, true = (np.cumsum([0, *side]) / side.sum() for side in (others, cases))
    if abs(np.trapezoid(true, false) - auc) > AUC_STEP:
        return []
    caption = f"For {event}. One point for each group of risks, as no finer figures are opened."
    return [roc_plot([("", false, true)], caption)]


def calibration_plot(tables: Mapping[str, Groups], event: str) -> Plot:
    """`tables` has the groups of each label. The axes end soon after the highest point."""
    series, highest = [], 0.0
    for label, groups in tables.items():
        predicted, observed, rows = (
            [group[key] for group in groups] for key in ("predicted", "observed", "rows")
        )
        name, highest = label if len(tables) > 1 else "", max([highest, *predicted, *observed])
        series.append(Series("line", predicted, observed, name))
        series.append(Series("points", predicted, observed, name, weights=rows))
    end = next((end for end in _AXIS_ENDS if highest <= end), 1)
    caption = (
        f"For {event}. Points on the dashed line are well calibrated. Larger ones hold more rows."
    )
    axes = Axis("Predicted probability", 0, end), Axis("Observed frequency", 0, end)
    return Plot("Calibration", *axes, [Series("guide", (0, end), (0, end)), *series], caption)


def slope_table(records: Mapping[str, Mapping[str, Any]], decimals: int) -> Table:
    """`records` has, for each label, what `Evaluation.by_value` has for a value."""
    rows = [
        [
            label,
            *(f"{record[key]:.{decimals}f}" for key in ("predicted", "observed")),
            *(estimate_text(record[key], decimals - 1) for key in ("slope", "intercept")),
        ]
        for label, record in records.items()
    ]
    header = ("Risk of", "Predicted", "Observed", "Slope", "Intercept")
    return Table("Calibration slope and intercept", header, rows, note=_SLOPE_NOTE)


def calibration_table(groups: Groups, event: str, decimals: int) -> Table:
    rows = [
        [f"{g['predicted']:.{decimals}f}", f"{g['observed']:.{decimals}f}", f"{g['rows']:,}"]
        for g in groups
    ]
    return Table(f"Calibration for {event}", ("Predicted", "Observed", "Rows"), rows, groups)


def density_plot(log_densities: Floats) -> Plot:
    high = float(np.ceil(log_densities.max()))
    low = min(high - 4, float(np.floor(log_densities.min())))
    counts, edges = np.histogram(log_densities, _BARS, (low, high))
    bars = Series("bars", ((edges[:-1] + edges[1:]) / 2).tolist(), counts.tolist())
    axes = Axis("Log-density", low, high), Axis("Rows", 0, max(5, int(counts.max())))
    caption = "Rows far to the left are unlike those that the model learned from."
    return Plot("Density", *axes, [bars], caption)
