"""The page of `fedspn evaluate`."""

from collections.abc import Sequence
from html import escape

import numpy as np

from fedspn.base.results import ModelInfo
from fedspn.base.scoring import Scores
from services.pages.frame import page, table
from services.pages.plots import COLOURS, SIDE, across, calibration_plot, plot, roc_plot, up
from spn.encoding import MISSING, Codes
from spn.schema import Schema

_LEAST_LIKELY = 10


def _histogram(scores: Scores) -> str:
    high = float(np.ceil(scores.log_densities.max()))
    low = high - 4 * max(1.0, float(np.ceil((high - scores.log_densities.min()) / 4)))
    counts, _ = np.histogram(scores.log_densities, 24, (low, high))
    top = 4 * float(np.ceil(counts.max() / 4))
    bars = (
        f'<rect x="{across(i / 24)}" y="{up(count / top)}" width="{SIDE / 24 - 1:.1f}" '
        f'height="{SIDE * count / top:.1f}" fill="{COLOURS[0]}"/>'
        for i, count in enumerate(counts)
    )
    caption = "Rows far to the left are unlike those that the model learned from."
    return plot("Density", caption, "".join(bars), ("Log-density", low, high), ("Rows", 0, top))


def _least_likely(scores: Scores, schema: Schema, codes: Codes, numbers: Sequence[int]) -> str:
    lines = []
    for row in np.argsort(scores.log_densities)[:_LEAST_LIKELY]:
        values = zip(schema.fields, codes[row], strict=True)
        texts = ["" if code == MISSING else column.texts[code] for column, code in values]
        lines.append([numbers[row], f"{scores.log_densities[row]:.2f}", *texts])
    return table(["Row", "Log-density", *schema.names], lines)


def report_page(
    model: ModelInfo,
    file: str,
    scores: Scores,
    schema: Schema,
    codes: Codes,
    numbers: Sequence[int],
) -> str:
    result = scores.summary()
    figures = {
        "Mean log-density": result.mean_log_density,
        f"AUC for {result.event_text}": result.auc,
        f"Brier score for {result.event_text}": result.brier,
        f"Calibration error for {result.event_text}": result.calibration_error,
    }
    headline = "".join(
        f"<div><dt>{escape(label)}</dt><dd>{value:.3f}</dd></div>"
        for label, value in figures.items()
        if value is not None
    )
    curves = scores.discriminable
    plots = roc_plot(curves) if curves else ""
    if scores.event:
        plots += calibration_plot({"": result.calibration}, scores.event.text)
    plots += _histogram(scores)
    warnings = "".join(f'<p class="warning">Warning: {escape(w)}</p>' for w in model.warnings)
    source = escape(f"{result.rows:,} rows of {file}. Trained by {', '.join(model.trained_by)}.")
    body = f"""{warnings}<p>{source}</p>
<dl>{headline}</dl><div class="plots">{plots}</div>
<h2>Least likely rows</h2>
<p>These may be rare cases or recording errors. Rows with fewer known cells score higher.
This table holds patient data: look after the page as you would the file.</p>
{_least_likely(scores, schema, codes, numbers)}"""
    return page(f"Evaluation of {model.name}@{model.version}", body)
