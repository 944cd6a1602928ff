"""The evaluation report: one HTML page with inline plots, no scripts, and nothing to fetch."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from fedspn.base.records import Evaluation, ModelInfo
from fedspn.base.scoring import Scores, auc, roc_curve
from spn.encoding import MISSING, Codes
from spn.schema import Schema

_LEAST_LIKELY = 10
_COLOURS = ("#0b6fa4", "#c2571a", "#2c8a4b", "#8a4fa8", "#a8862c", "#555555")
_LEFT, _TOP, _SIDE = 52, 10, 250
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1060px; margin: 2em auto;
  padding: 0 1em } h1 { margin-bottom: 0 } p, figcaption, dt { color: #4a5565 }
dl, .plots { display: flex; flex-wrap: wrap; gap: 1em 2.5em } .plots { gap: 1.5em }
dd { margin: 0; font-size: 1.6em } figure { margin: 0; width: 320px } figcaption { font-size: .9em }
svg text { font-size: 12px; fill: #4a5565 } .wide { overflow-x: auto }
table { border-collapse: collapse; font-size: .88em; white-space: nowrap }
th, td { padding: .3em .6em; border-bottom: 1px solid #dde2e8; text-align: left }
"""


def _x(fraction: float) -> float:
    return round(_LEFT + _SIDE * float(fraction), 1)


def _y(fraction: float) -> float:
    return round(_TOP + _SIDE * (1 - float(fraction)), 1)


def _line(xs: Iterable[float], ys: Iterable[float], colour: str, extra: str = "") -> str:
    points = dict.fromkeys(f"{_x(x)},{_y(y)}" for x, y in zip(xs, ys, strict=True))
    return f'<polyline points="{" ".join(points)}" fill="none" stroke="{colour}" {extra}/>'


_DIAGONAL = _line((0, 1), (0, 1), "#9aa4b1", 'stroke-dasharray="4"')


def _plot(
    title: str, caption: str, marks: str, x: tuple[str, float, float], y: tuple[str, float, float]
) -> str:
    """Each axis is its label and its range. `caption` and `marks` are markup."""
    parts = []
    for step in np.linspace(0, 1, 5):
        across, up = (f"{low + step * (high - low):.4g}" for _, low, high in (x, y))
        parts += [
            _line((0, 1), (step, step), "#e5e9ee"),
            f'<text x="{_x(step)}" y="{_y(0) + 16}" text-anchor="middle">{across}</text>',
            f'<text x="{_x(0) - 6}" y="{_y(step) + 4}" text-anchor="end">{up}</text>',
        ]
    parts += [
        f'<text x="{_x(0.5)}" y="{_y(0) + 35}" text-anchor="middle">{x[0]}</text>',
        f'<text transform="translate(12 {_y(0.5)}) rotate(-90)" text-anchor="middle">{y[0]}</text>',
    ]
    svg = (
        f'<svg viewBox="0 0 320 302" role="img" aria-label="{title}">{"".join(parts)}{marks}</svg>'
    )
    return f"<figure><h3>{title}</h3>{svg}<figcaption>{caption}</figcaption></figure>"


def _roc(scores: Scores) -> str:
    marks, legend = [_DIAGONAL], []
    for (name, predicted, occurred), colour in zip(scores.discriminable, _COLOURS, strict=False):
        marks.append(_line(*roc_curve(predicted, occurred), colour, 'stroke-width="2"'))
        label = escape(f"{scores.target} = {name}")
        legend.append(
            f'<span style="color:{colour}">{label}</span>: AUC {auc(predicted, occurred):.3f}'
        )
    axes = ("False positive rate", 0, 1), ("True positive rate", 0, 1)
    return _plot("ROC curve", "<br>".join(legend), "".join(marks), *axes)


def _calibration(result: Evaluation) -> str:
    bins, most = result.calibration, max(b["rows"] for b in result.calibration)
    marks = [
        _DIAGONAL,
        _line((b["predicted"] for b in bins), (b["observed"] for b in bins), _COLOURS[0]),
    ]
    for b in bins:
        centre = f'cx="{_x(b["predicted"])}" cy="{_y(b["observed"])}"'
        radius = 2 + 5 * (b["rows"] / most) ** 0.5
        marks.append(f'<circle {centre} r="{radius:.1f}" fill="{_COLOURS[0]}"/>')
    caption = "Points on the dashed line are well calibrated. Larger ones hold more rows."
    axes = ("Predicted probability", 0, 1), ("Observed frequency", 0, 1)
    return _plot("Calibration", caption, "".join(marks), *axes)


def _histogram(scores: Scores) -> str:
    high = float(np.ceil(scores.log_densities.max()))
    low = high - 4 * max(1.0, float(np.ceil((high - scores.log_densities.min()) / 4)))
    counts, _ = np.histogram(scores.log_densities, 24, (low, high))
    top = 4 * float(np.ceil(counts.max() / 4))
    bars = (
        f'<rect x="{_x(i / 24)}" y="{_y(count / top)}" width="{_SIDE / 24 - 1:.1f}" '
        f'height="{_SIDE * count / top:.1f}" fill="{_COLOURS[0]}"/>'
        for i, count in enumerate(counts)
    )
    caption = "Rows far to the left are unlike those that the model learned from."
    return _plot("Density", caption, "".join(bars), ("Log-density", low, high), ("Rows", 0, top))


def _least_likely(scores: Scores, schema: Schema, codes: Codes, numbers: Sequence[int]) -> str:
    def cells(tag: str, texts: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(text))}</{tag}>" for text in texts) + "</tr>"

    lines = [cells("th", ["Row", "Log-density", *schema.names])]
    for row in np.argsort(scores.log_densities)[:_LEAST_LIKELY]:
        values = zip(schema.fields, codes[row], strict=True)
        texts = ["" if code == MISSING else column.texts[code] for column, code in values]
        lines.append(cells("td", [numbers[row], f"{scores.log_densities[row]:.2f}", *texts]))
    return f'<div class="wide"><table>{"".join(lines)}</table></div>'


def report_page(
    model: ModelInfo,
    file: str,
    scores: Scores,
    schema: Schema,
    codes: Codes,
    numbers: Sequence[int],
) -> str:
    result, title = scores.summary(), escape(f"Evaluation of {model.name}@{model.version}")
    figures = {
        "Mean log-density": result.mean_log_density,
        f"AUC for {result.target}": result.auc,
        "Brier score": result.brier,
        "Calibration error": result.calibration_error,
    }
    headline = "".join(
        f"<div><dt>{escape(label)}</dt><dd>{value:.3f}</dd></div>"
        for label, value in figures.items()
        if value is not None
    )
    plots = _roc(scores) if scores.discriminable else ""
    plots += (_calibration(result) if result.calibration else "") + _histogram(scores)
    source = escape(f"{result.rows:,} rows of {file}. Trained by {', '.join(model.trained_by)}.")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1><p>{source}</p>
<dl>{headline}</dl><div class="plots">{plots}</div>
<h2>Least likely rows</h2>
<p>These may be rare cases or recording errors. Rows with fewer known cells score higher.
This table holds patient data: look after the page as you would the file.</p>
{_least_likely(scores, schema, codes, numbers)}
</body></html>
"""
