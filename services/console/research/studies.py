"""A study's report."""

from flask import Blueprint, redirect, render_template
from werkzeug import Response

from fedspn.base.study.page import report_page
from services.console.downloads import download
from services.console.research.context import research_context
from services.console.research.jobs import find_job

pages = Blueprint("studies", __name__)


@pages.get("/studies/<job_id>")
@pages.get("/studies/<job_id>/<any(html):kind>")
def report(job_id: str, kind: str = "") -> Response | str:
    if not (job := find_job(job_id)).done:
        return redirect(f"/jobs/{job.id}")
    study = research_context().client.study(job.id)
    if kind:
        return download(f"{study.name}.html", [report_page(study.presentation())])
    return render_template("research/study.html", job=job, shown=study.presentation())
