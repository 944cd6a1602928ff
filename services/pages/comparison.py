"""The page of `fedspn site report`."""

from html import escape

from services.pages.frame import page, table
from services.pages.plots import calibration_plot, roc_plot
from services.steward.comparison import Comparison

HEADER = ("", "Federation's model", "This site's own", "Difference")
METHOD = (
    "Intervals are 95%, from resampling the rows. A higher AUC and a lower Brier score are better. "
    "The site's own model is a ridge logistic regression on its own rows."
)
_NAMES = {"auc": "AUC", "brier": "Brier score", "federation": HEADER[1], "own": HEADER[2]}


def figure_rows(comparison: Comparison) -> list[list[object]]:
    return [[_NAMES[name], *each.values()] for name, each in comparison.figures.items()]


def source_text(comparison: Comparison) -> str:
    trial = comparison.trial
    return f"Scored on {len(trial.rows):,} rows {trial.source}."


def comparison_page(title: str, comparison: Comparison) -> str:
    warning, scores = comparison.trial.warning, comparison.scores
    parts = [f'<p class="warning">{escape(warning)}</p>'] if warning else []
    parts.append(f"<h2>{escape(comparison.verdict)}</h2><p>{escape(source_text(comparison))}</p>")
    if comparison.figures:
        parts += [table(HEADER, figure_rows(comparison)), f"<p>{escape(METHOD)}</p>"]
    plots = []
    for pair in zip(*(own.discriminable for own in scores.values()), strict=True):
        labelled = zip(scores, pair, strict=True)
        plots.append(roc_plot((f"{_NAMES[n]}, {c[0]}", c[1], c[2]) for n, c in labelled))
    tables = {_NAMES[name]: own.summary().calibration for name, own in scores.items()}
    plots.append(calibration_plot(tables, comparison.event.text))
    parts.append(f'<div class="plots">{"".join(plots)}</div>')
    parts.append(
        "<p>This page describes this site's patients. Nothing on it has left the site.</p>"
    )
    return page(title, "\n".join(parts))
