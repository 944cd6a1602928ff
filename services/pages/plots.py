"""Square plots as SVG markup. Marks are placed by fractions of the axes."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np
from numpy.typing import NDArray

from fedspn.base.scoring import auc, roc_curve
from spn.encoding import Floats

COLOURS = ("#0b6fa4", "#c2571a", "#2c8a4b", "#8a4fa8", "#a8862c", "#555555")
_LEFT, _TOP, SIDE = 52, 10, 250


def across(fraction: float) -> float:
    return round(_LEFT + SIDE * float(fraction), 1)


def up(fraction: float) -> float:
    return round(_TOP + SIDE * (1 - float(fraction)), 1)


def line(xs: Iterable[float], ys: Iterable[float], colour: str, extra: str = "") -> str:
    points = dict.fromkeys(f"{across(x)},{up(y)}" for x, y in zip(xs, ys, strict=True))
    return f'<polyline points="{" ".join(points)}" fill="none" stroke="{colour}" {extra}/>'


_DIAGONAL = line((0, 1), (0, 1), "#9aa4b1", 'stroke-dasharray="4"')


def plot(
    title: str, caption: str, marks: str, x: tuple[str, float, float], y: tuple[str, float, float]
) -> str:
    """Each axis is its label and its range. `caption` and `marks` are markup."""
    parts = []
    for step in np.linspace(0, 1, 5):
        x_text, y_text = (f"{low + step * (high - low):.4g}" for _, low, high in (x, y))
        parts += [
            line((0, 1), (step, step), "#e5e9ee"),
            f'<text x="{across(step)}" y="{up(0) + 16}" text-anchor="middle">{x_text}</text>',
            f'<text x="{across(0) - 6}" y="{up(step) + 4}" text-anchor="end">{y_text}</text>',
        ]
    parts += [
        f'<text x="{across(0.5)}" y="{up(0) + 35}" text-anchor="middle">{x[0]}</text>',
        f'<text transform="translate(12 {up(0.5)}) rotate(-90)" text-anchor="middle">{y[0]}</text>',
    ]
    svg = (
        f'<svg viewBox="0 0 320 302" role="img" aria-label="{title}">{"".join(parts)}{marks}</svg>'
    )
    return f"<figure><h3>{title}</h3>{svg}<figcaption>{caption}</figcaption></figure>"


def _key(label: str, colour: str) -> str:
    return f'<span style="color:{colour}">{escape(label)}</span>'


def roc_plot(curves: Iterable[tuple[str, Floats, NDArray[np.bool_]]]) -> str:
    """Each curve is its label, the predicted risks, and where the outcome occurred."""
    marks, legend = [_DIAGONAL], []
    for (label, predicted, occurred), colour in zip(curves, COLOURS, strict=False):
        marks.append(line(*roc_curve(predicted, occurred), colour, 'stroke-width="2"'))
        legend.append(f"{_key(label, colour)}: AUC {auc(predicted, occurred):.3f}")
    axes = ("False positive rate", 0, 1), ("True positive rate", 0, 1)
    return plot("ROC curve", "<br>".join(legend), "".join(marks), *axes)


def grouped_roc_plot(groups: Sequence[Mapping[str, float]], event_text: str) -> str:
    """From a calibration table, which gives one point for each group. Empty without both kinds."""
    cases = np.array([min(group["events"], group["rows"]) for group in groups])[::-1]
    others = np.array([group["rows"] for group in groups])[::-1] - cases
    if not cases.sum() or not others.sum():
        return ""
    xs, ys = (np.cumsum([0, *side]) / side.sum() for side in (others, cases))
    marks = _DIAGONAL + line(xs, ys, COLOURS[0], 'stroke-width="2"')
    axes = ("False positive rate", 0, 1), ("True positive rate", 0, 1)
    caption = (
        f"For {escape(event_text)}.<br>"
        "One point for each group of risks, as no finer figures are opened."
    )
    return plot("ROC curve", caption, marks, *axes)


def calibration_plot(tables: Mapping[str, Sequence[Mapping[str, float]]], event_text: str) -> str:
    """By label: groups with `predicted`, `observed` and `rows`."""
    marks, legend = [_DIAGONAL], [f"For {escape(event_text)}."]
    most = max(group["rows"] for groups in tables.values() for group in groups)
    for (label, groups), colour in zip(tables.items(), COLOURS, strict=False):
        marks.append(
            line((g["predicted"] for g in groups), (g["observed"] for g in groups), colour)
        )
        for group in groups:
            centre = f'cx="{across(group["predicted"])}" cy="{up(group["observed"])}"'
            radius = 2 + 5 * (group["rows"] / most) ** 0.5
            marks.append(f'<circle {centre} r="{radius:.1f}" fill="{colour}"/>')
        legend += [_key(label, colour)] * bool(label)
    legend.append("Points on the dashed line are well calibrated. Larger ones hold more rows.")
    axes = ("Predicted probability", 0, 1), ("Observed frequency", 0, 1)
    return plot("Calibration", "<br>".join(legend), "".join(marks), *axes)
