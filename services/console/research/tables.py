"""Table 1."""

from flask import Blueprint, redirect, render_template
from werkzeug import Response

from fedspn.base.job_terms import TabulateTerms
from fedspn.base.presentation import csv
from services.console.downloads import download
from services.console.research.context import research_context
from services.console.research.job_form import job_form_page
from services.console.research.job_list import job_page
from services.console.research.jobs import find_job
from spn.options.tabulate import TabulateOptions

pages = Blueprint("tables", __name__)
_LEAD = (
    "How many patients have the sites together, and what are they like? "
    "With an outcome and a time, it has survival curves too. No site's own count is shown."
)


@pages.get("/tables")
def listing() -> str:
    return render_template(
        "research/jobs.html",
        title="Table 1",
        lead=_LEAD,
        action="Ask for a table",
        page=job_page("tabulate"),
    )


@pages.route("/tables/new", methods=["GET", "POST"])
def new() -> Response | tuple[str, int]:
    start = research_context().client.start_tabulation
    return job_form_page("Ask for a table", _LEAD, (TabulateTerms, TabulateOptions), start)


@pages.get("/tables/<job_id>")
@pages.get("/tables/<job_id>/<any(csv):kind>")
def table(job_id: str, kind: str = "") -> Response | str:
    if (job := find_job(job_id)).state != "succeeded":
        return redirect(f"/jobs/{job.id}")
    result = research_context().client.tabulation(job.id)
    shown = result.presentation()
    if kind:
        return download("survival.csv" if result.survival else "table1.csv", [csv.render(shown)])
    return render_template("research/table.html", job=job, shown=shown)
