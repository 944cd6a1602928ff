"""Listing jobs, starting a training, and following or cancelling a job."""

from contextlib import suppress
from typing import Annotated, Any

from flask import Blueprint, redirect, render_template, request
from werkzeug import Response

from fedspn import InputError, Job, NotFoundError
from fedspn.base.job_terms import JobTerms, TrainTerms
from fedspn.base.wire.manifests import check_model_name, check_terms
from fedspn.v1.job_pb2 import JobRequest
from services.console.research.context import research_context
from services.console.research.job_form import FieldError, job_form_page
from services.console.research.job_list import job_page
from spn.options.common import OutcomeOptions
from spn.options.declaration import Option, OptionGroup
from spn.options.train import UNUSED_WITH_NOISE, TrainOptions

pages = Blueprint("jobs", __name__)
_HOLDOUT = 0.15
_STAGES = {
    "check": "Approval, and each site's check of its data",
    "fit": "Each site works on its own rows",
    "leaves": "Pooling the components",
    "weights": "Pooling their weights",
    "em": "Fitting on all rows, on shares",
    "regression": "Pooling the regression",
    "fold": "Folding the regression into the model",
    "holdout": "Scoring the rows kept back",
    "validation": "Validating the risks",
    "measure": "Measuring, with noise",
    "cohort": "Checking that the cohort is large enough",
    "count": "Counting",
    "summarize": "Working out means and quartiles",
    "screen": "Finding the values that are too rare to estimate",
    "estimate": "Fitting, step by step",
    "score": "Scoring every row",
    "report": "Working out the figures",
    "reshare": "Dealing new shares",
    "store": "Storing the shares",
    "publish": "Publishing",
    "steps": "The steps, each as a job",
}


class _ModelName(OptionGroup):
    name: Annotated[
        str,
        Option("Name", "Letters, digits, dots and dashes. A name that exists gets a new version."),
    ]


class _Validation(OptionGroup):
    validate: Annotated[
        bool,
        Option(
            "Validate the risks",
            "With an outcome, each site keeps 15% of its rows back to score the model.",
            form="main",
        ),
    ] = True


@pages.get("/jobs")
def listing() -> str:
    return render_template(
        "research/jobs.html",
        title="Jobs",
        lead="A job starts once each of its sites has approved it.",
        action="Train a model",
        page=job_page(),
    )


def _start_training(name: str, validate: bool = False, **options: Any) -> Job:
    try:
        check_model_name(name)
    except InputError as error:
        raise FieldError("name", str(error)) from None
    try:
        check_terms(JobRequest(queriers=options.get("queriers")))
    except InputError as error:
        raise FieldError("queriers", str(error)) from None
    if validate and "outcome" in options:
        options["holdout"] = _HOLDOUT
    if "epsilon" in options:
        options = {key: value for key, value in options.items() if key not in UNUSED_WITH_NOISE}
    return research_context().client.train(name, wait=False, **options)


@pages.route("/jobs/new", methods=["GET", "POST"])
def new() -> Response | tuple[str, int]:
    groups = (_ModelName, JobTerms, OutcomeOptions, _Validation, TrainTerms, TrainOptions)
    lead = "Each site is shown these terms, and decides for itself."
    return job_form_page("Train a model", lead, groups, _start_training)


def find_job(job_id: str) -> Job:
    try:
        return research_context().client.job_info(job_id.strip().lower())
    except NotFoundError as error:
        raise NotFoundError(str(error).removesuffix("; see `fedspn jobs list`")) from None


@pages.get("/jobs/find")
def find() -> Response:
    return redirect(f"/jobs/{find_job(request.args.get('id', '')).id}")


def _versions(model: str) -> list[int]:
    """The versions of a model that can be queried today."""
    return [info.version for info in research_context().client.list_models() if info.name == model]


@pages.get("/jobs/<job_id>")
def follow(job_id: str) -> str:
    job = find_job(job_id)
    made_model = job.state == "succeeded" and job.kind in ("train", "reshare")
    versions = _versions(job.model) if made_model else None
    steps = []
    for step_id in job.steps:
        with suppress(NotFoundError):  # it has not begun
            steps.append(find_job(step_id))
    return render_template(
        "research/job.html", job=job, stages=_STAGES, versions=versions, steps=steps
    )


@pages.route("/jobs/<job_id>/cancel", methods=["GET", "POST"])
def cancel(job_id: str) -> Response | str:
    job = find_job(job_id)
    if request.method == "POST":
        research_context().client.cancel_job(job.id)
    elif not job.done:
        return render_template("research/cancel_job.html", job=job)
    return redirect(f"/jobs/{job.id}", 303)
