"""The list of models, and a model's card."""

from flask import Blueprint, current_app, redirect, render_template
from werkzeug import Response

from fedspn import FedSpnError, Model
from fedspn.base.results import beside_newer
from services.console.research.context import research_context

pages = Blueprint("models", __name__)


def open_model(reference: str) -> Model:
    """The model, whose warnings its pages show. It is remembered for `last_opened`."""
    model = research_context().client.model(reference)
    opened = current_app.extensions.setdefault("opened_models", {})
    opened[reference] = opened[f"{model.info.name}@{model.info.version}"] = model
    return model


def last_opened(reference: str, error: FedSpnError) -> Model:
    """For showing a filled form again when its model cannot be opened. Otherwise it raises."""
    model: Model | None = current_app.extensions.get("opened_models", {}).get(reference)
    if model is None:
        raise error
    return model


@pages.get("/")
def home() -> Response:
    return redirect("/models")


@pages.get("/models")
def listing() -> str:
    models = sorted(
        research_context().client.list_models(), key=lambda model: model.created, reverse=True
    )
    return render_template("research/models.html", models=models)


@pages.get("/models/<reference>")
def card(reference: str) -> str:
    client = research_context().client
    info = beside_newer(client.model_info(reference), client.list_models())
    return render_template("research/card.html", info=info, shown=info.presentation())
