"""The list of models, and a model's card."""

from typing import Any

from flask import Blueprint, redirect, render_template
from markupsafe import Markup
from werkzeug import Response

from services.console.research.context import research_context
from services.pages.plots import calibration_plot, grouped_roc_plot

pages = Blueprint("models", __name__)


@pages.get("/")
def home() -> Response:
    return redirect("/models")


@pages.get("/models")
def listing() -> str:
    models = sorted(
        research_context().client.list_models(), key=lambda model: model.created, reverse=True
    )
    return render_template("research/models.html", models=models)


def _plots(validation: dict[str, Any] | None) -> list[Markup]:
    if not validation or not (groups := validation["calibration"]):
        return []
    event = validation["event_text"]
    plots = grouped_roc_plot(groups, event), calibration_plot({"": groups}, event)
    return [Markup(plot) for plot in plots if plot]


@pages.get("/models/<reference>")
def card(reference: str) -> str:
    info = research_context().client.model_info(reference)
    return render_template("research/card.html", info=info, plots=_plots(info.validation))
