"""Starting a training, and following a job."""

from flask import Blueprint, abort, redirect, render_template, request
from werkzeug import Response

from fedspn import FedSpnError, Job
from services.console.research.context import job_terms, names, number, research_context, text

pages = Blueprint("jobs", __name__)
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
    "count": "Counting",
    "reshare": "Dealing new shares",
    "store": "Storing the shares",
    "publish": "Publishing",
}


def find_job(job_id: str) -> Job:
    if not (found := [job for job in research_context().client.list_jobs() if job.id == job_id]):
        abort(404, "That job is not among the latest ones.")
    return found[0]


@pages.get("/jobs")
def listing() -> str:
    return render_template("research/jobs.html", jobs=research_context().client.list_jobs())


@pages.route("/jobs/new", methods=["GET", "POST"])
def new() -> Response | tuple[str, int]:
    if request.method != "POST":
        return render_template("research/new_job.html"), 200
    try:
        components = number("components")
        job = research_context().client.train(
            text("name") or "",
            outcome=text("outcome"),
            event=text("event"),
            method=None if text("epsilon") else text("method"),
            components=components,  # type: ignore[arg-type]
            holdout=0.15 if text("validate") else None,
            queriers=names("queriers"),
            wait=False,
            **job_terms(),
        )
    except FedSpnError as error:
        return render_template("research/new_job.html", error=str(error)), 400
    return redirect(f"/jobs/{job.id}", 303)


@pages.get("/jobs/<job_id>")
def follow(job_id: str) -> str:
    return render_template("research/job.html", job=find_job(job_id), stages=_STAGES)


@pages.post("/jobs/<job_id>/cancel")
def cancel(job_id: str) -> Response:
    return redirect(f"/jobs/{research_context().client.cancel_job(job_id).id}", 303)
