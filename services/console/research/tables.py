"""Table 1."""

from flask import Blueprint, redirect, render_template, request
from werkzeug import Response

from fedspn import FedSpnError
from fedspn.base.presentation import csv
from services.console.downloads import download
from services.console.research.context import job_terms, research_context, text
from services.console.research.jobs import find_job

pages = Blueprint("tables", __name__)


@pages.route("/tables", methods=["GET", "POST"])
def listing() -> Response | tuple[str, int]:
    client, error = research_context().client, None
    if request.method == "POST":
        try:
            return redirect(f"/jobs/{client.start_tabulation(text('by'), **job_terms()).id}", 303)
        except FedSpnError as raised:
            error = str(raised)
    jobs = [job for job in client.list_jobs() if job.kind == "tabulate"]
    return render_template("research/tables.html", jobs=jobs, error=error), 400 if error else 200


@pages.get("/tables/<job_id>")
@pages.get("/tables/<job_id>/<any(csv):kind>")
def table(job_id: str, kind: str = "") -> Response | str:
    if (job := find_job(job_id)).state != "succeeded":
        return redirect(f"/jobs/{job.id}")
    shown = research_context().client.tabulation(job.id).presentation()
    if kind:
        return download("table1.csv", [csv.render(shown)])
    return render_template("research/table.html", job=job, shown=shown)
