"""The plots and tables that show how good a model's risks are."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fedspn.base.presentation.content import Axis, Plot, Series, Table
from spn.encoding import Floats

Groups = Sequence[Mapping[str, float]]
"""Of calibration: each has `predicted`, `observed` and `rows`."""
_DIAGONAL = Series("guide", (0, 1), (0, 1))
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


def grouped_roc_plots(groups: Groups, event: str) -> list[Plot]:
    """One point for each group, which has `events` too. There is no plot without both outcomes."""
    cases = np.array([min(group["events"], group["rows"]) for group in groups])[::-1]
    others = np.array([group["rows"] for group in groups])[::-1] - cases
    if not cases.sum() or not others.sum():
        return []
    false, true = (np.cumsum([0, *side]) / side.sum() for side in (others, cases))
    caption = f"For {event}. One point for each group of risks, as no finer figures are opened."
    return [roc_plot([("", false, true)], caption)]


def calibration_plot(tables: Mapping[str, Groups], event: str) -> Plot:
    """`tables` has the groups of each label."""
    series = [_DIAGONAL]
    for label, groups in tables.items():
        predicted, observed, rows = (
            [group[key] for group in groups] for key in ("predicted", "observed", "rows")
        )
        series.append(Series("line", predicted, observed, label))
        series.append(Series("points", predicted, observed, label, weights=rows))
    caption = (
        f"For {event}. Points on the dashed line are well calibrated. Larger ones hold more rows."
    )
    return Plot(
        "Calibration", Axis("Predicted probability"), Axis("Observed frequency"), series, caption
    )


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
