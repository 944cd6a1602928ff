"""Adjusted effects, and validations of stored models."""

from typing import Annotated

from flask import Blueprint, redirect, render_template
from werkzeug import Response

from fedspn.base.job_terms import DataTerms, ValidateTerms
from fedspn.base.presentation import csv
from services.console.downloads import download
from services.console.research.context import research_context
from services.console.research.job_form import job_form_page
from services.console.research.job_list import job_page
from services.console.research.jobs import find_job
from spn.options.declaration import Option, OptionGroup
from spn.options.regress import RegressOptions
from spn.options.validate import ValidateOptions

pages = Blueprint("analyses", __name__)
_EFFECTS = "How does each column go with the outcome, when the others are held fixed?"
_VALIDATION = "How well do a model's risks hold on other sites' patients?"


class _StoredModel(OptionGroup):
    name: Annotated[str, Option("Model", "Its name for the latest version, or NAME@VERSION.")]


class _NeededOutcome(OptionGroup):
    outcome: Annotated[str, Option("Outcome", "The column to explain.", refers_to="column")]


def _listing(kind: str, title: str, lead: str, action: str) -> str:
    page = job_page(kind)
    return render_template("research/jobs.html", title=title, lead=lead, action=action, page=page)


@pages.get("/effects")
def regressions() -> str:
    return _listing("regress", "Effects", _EFFECTS, "Estimate effects")


@pages.get("/validations")
def validations() -> str:
    return _listing("validate", "Validations", _VALIDATION, "Validate a model")


@pages.route("/effects/new", methods=["GET", "POST"])
def new_regression() -> Response | tuple[str, int]:
    start = research_context().client.start_regression
    groups = (_NeededOutcome, DataTerms, RegressOptions, _NeededOutcome)  # first, and needed
    return job_form_page("Estimate effects", _EFFECTS, groups, start, without=("epsilon", "delta"))


@pages.route("/validations/new", methods=["GET", "POST"])
def new_validation() -> Response | tuple[str, int]:
    start = research_context().client.start_validation
    groups = (_StoredModel, ValidateTerms, ValidateOptions)
    return job_form_page("Validate a model", _VALIDATION, groups, start)


@pages.get("/<any(effects, validations):section>/<job_id>")
@pages.get("/<any(effects, validations):section>/<job_id>/<any(csv):kind>")
def result(section: str, job_id: str, kind: str = "") -> Response | str:
    if (job := find_job(job_id)).state != "succeeded":
        return redirect(f"/jobs/{job.id}")
    client = research_context().client
    found = client.regression(job.id) if section == "effects" else client.validation(job.id)
    if kind:
        return download(f"{section}-{job.id[:8]}.csv", [csv.render(found.presentation())])
    return render_template(
        "research/analysis.html", section=section, job=job, shown=found.presentation()
    )
