"""The pages of `fedspn site console`."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from flask import (
    Blueprint,
    Flask,
    Response,
    abort,
    current_app,
    g,
    redirect,
    render_template,
    request,
)
from werkzeug import Response as Redirect

from fedspn.base.errors import FedSpnError
from fedspn.base.files import load
from fedspn.base.tables.read.summary import summarise
from fedspn.base.trust.credential import Credential
from services.console.app import new_app
from services.console.downloads import csv_parts, download
from services.console.guard import Guard
from services.party.config import PartyConfig
from services.party.datasets import Dataset
from services.party.state.audit import verified_entries
from services.steward import decisions, exporting, wording
from services.steward.approval import Approvals
from services.steward.diagnosis import examine
from services.steward.models import add_queriers, site_models
from services.steward.party_handle import (
    PartyHandle,
    administrator,
    on_loop,
    open_party,
    own_profile,
)
from services.steward.privacy import summary as privacy_summary

pages = Blueprint("site", __name__)
_SECTIONS = {
    "/jobs": "Jobs",
    "/data": "Data sets",
    "/models": "Models",
    "/privacy": "Privacy",
    "/audit": "Audit log",
    "/links": "Links",
}
_LISTED = 100


def _handle() -> PartyHandle:
    if "desk" not in g:
        g.stack = ExitStack()
        g.handle = g.stack.enter_context(open_party(current_app.config["PARTY"]))
    handle: PartyHandle = g.handle
    return handle


def _who() -> str:
    return f"approver {g.user}" if g.user else f"{administrator()}, in the console"


@pages.teardown_request
def _close(_: object) -> None:
    g.pop("desk", None)
    g.pop("stack", ExitStack()).close()


@pages.get("/")
def home() -> Redirect:
    return redirect("/jobs")


@pages.get("/jobs")
def jobs() -> str:
    approvals = Approvals(_handle())
    found = [job | {"title": wording.title(job)} for job in map(approvals.brief, approvals.entries)]
    waiting = [job for job in found if job["state"] == "pending"]
    others = [job for job in reversed(found) if job["state"] != "pending"]
    automatic = _handle().config.policy.approval == "automatic"
    return render_template(
        "site/jobs.html", waiting=waiting, others=others[:_LISTED], automatic=automatic
    )


@pages.get("/jobs/<job_id>")
def job(job_id: str) -> str:
    shown = Approvals(_handle()).describe(_handle().state.find(job_id))
    return render_template("site/job.html", job=shown, title=wording.title(shown))


@pages.post("/jobs/<job_id>/<any(approve, reject):decision>")
def decide(job_id: str, decision: str) -> Redirect:
    if decision == "approve":
        entry = _handle().state.decide(job_id, "approved", _who())
    else:
        entry = decisions.reject(_handle(), job_id, _who(), request.form.get("reason", "").strip())
    return redirect(f"/jobs/{entry.request.job_id}", 303)


def _checked(name: str) -> dict[str, Any]:
    config = _handle().config
    entry, facts = config.datasets[name], dict[str, Any](name=name)
    facts["private"] = entry.require_privacy or config.policy.privacy.required
    try:
        dataset = Dataset.from_config(entry)
        facts |= dataset.describe(None)
        facts |= {"summary": summarise(reader := dataset.reader(lenient=True))}
        facts["remarks"] = [
            *reader.problems,
            *facts["summary"]["warnings"],
            *facts["summary"]["notes"],
        ]
        dataset.read(config.policy.min_rows)
    except FedSpnError as error:
        facts["error"] = str(error)
    return facts


@pages.get("/data")
def data() -> str:
    return render_template(
        "site/data.html", datasets=list(map(_checked, _handle().config.datasets))
    )


@pages.get("/models")
def models() -> str:
    return render_template("site/models.html", models=site_models(_handle()))


@pages.get("/models/<reference>")
def model(reference: str, result: decisions.Withdrawn | None = None) -> str:
    if not (found := [m for m in site_models(_handle()) if m.reference == reference]):
        abort(404, "This site has no part in a model of that name and version.")
    unheard = add_queriers(_handle(), found[-1:])
    return render_template("site/model.html", model=found[-1], unheard=unheard, result=result)


@pages.post("/models/<reference>/withdraw")
def withdraw(reference: str) -> str:
    if "@" not in reference or not request.form.get("sure"):
        abort(400, "Tick the box to confirm that you want to withdraw.")
    reason = request.form.get("reason", "").strip()
    return model(reference, decisions.withdraw(_handle(), reference, _who(), reason))


@pages.post("/models/<reference>/erase")
def erase(reference: str) -> Redirect:
    decisions.erase(_handle(), reference, _who())
    return redirect("/models", 303)


@pages.get("/privacy")
def privacy() -> str:
    ledger, policy = privacy_summary(_handle()), _handle().config.policy.privacy
    known_jobs = {each.job for each in ledger.charges if _handle().state.job(each.job)}
    return render_template("site/privacy.html", ledger=ledger, policy=policy, known_jobs=known_jobs)


@pages.get("/audit")
def audit() -> str:
    entries, problem = deque[dict[str, Any]](maxlen=_LISTED), None
    try:
        entries.extend(verified_entries(_handle().state.database))
    except FedSpnError as error:
        problem = str(error)
    shown = [entry | {"detail": exporting.detail(entry)} for entry in reversed(entries)]
    return render_template("site/audit.html", entries=shown, problem=problem)


@pages.get("/audit.<any(csv, json):kind>")
def export(kind: str) -> Response:
    deque(verified_entries(_handle().state.database), maxlen=0)  # a broken chain is an error page
    config = current_app.config["PARTY"]

    def parts() -> Iterator[str]:
        with open_party(config) as handle:
            entries = verified_entries(handle.state.database)
            yield from (
                csv_parts(exporting.csv_lines(entries))
                if kind == "csv"
                else exporting.json_parts(entries)
            )

    return download(f"audit.{kind}", parts())


@pages.route("/links", methods=["GET", "POST"])
def links() -> str:
    if request.method != "POST":
        return render_template("site/links.html", findings=None)
    me, profile = _handle().name, own_profile(_handle().config)
    report, findings = on_loop(lambda: examine(profile))
    own = [
        link for link in report.links if me in (link.source, link.target) or link.source == "you"
    ]
    return render_template("site/links.html", links=own, findings=findings)


def site_app(config: Path, guard: Guard) -> Flask:
    name = Credential.read(load(PartyConfig, config).identity).identity.member
    app = new_app(guard, "Site console", name, _SECTIONS)
    app.config["PARTY"] = config
    app.register_blueprint(pages)
    return app
