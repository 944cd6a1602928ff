"""The pages of `fedspn site console`."""

import json
import sys
import time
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
    url_for,
)
from werkzeug import Response as Redirect

from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.files import load
from fedspn.base.tables.read.summary import summarise
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.roster import load_roster
from fedspn.base.wire.manifests import check_words
from services.console.app import Page, new_app
from services.console.downloads import csv_parts, download
from services.console.guard import Guard
from services.party.config import PartyConfig
from services.party.datasets import Dataset
from services.party.state import audit
from services.steward import decisions, exporting
from services.steward.approval import Approvals
from services.steward.diagnosis import examine, untested_parties
from services.steward.models import add_queriers, site_models, unconfirmed_withdrawals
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
    if "handle" not in g:
        g.stack = ExitStack()
        g.handle = g.stack.enter_context(open_party(current_app.config["PARTY"]))
    handle: PartyHandle = g.handle
    return handle


def _who() -> str:
    return f"approver {g.user}" if g.user else f"{administrator()}, in the console"


def _is_update() -> bool:
    """Whether a page that is already open asks, to bring its live part up to date."""
    return request.headers.get("Sec-Fetch-Dest") == "empty"


def _reason() -> str:
    """A browser sends each line break as two characters."""
    if not (reason := request.form.get("reason", "").replace("\r\n", "\n").strip()):
        raise InputError("give a reason")
    return check_words(reason, "reason")


def _page_number() -> int:
    return max(1, min(request.args.get("page", 1, int), 10**6))


@pages.context_processor
def _settings_warning() -> dict[str, Any]:
    return {"settings_warning": g.handle.settings_warning if "handle" in g else None}


@pages.teardown_request
def _close(_: object) -> None:
    g.pop("handle", None)
    g.pop("stack", ExitStack()).close()


@pages.get("/")
def home() -> Redirect:
    return redirect("/jobs")


@pages.get("/jobs")
def jobs() -> str:
    approvals, state, now = Approvals(_handle()), _handle().state, time.time()
    waiting = [e for e in state.jobs("state = 'pending'") if e.request.deadline >= now]
    ids = json.dumps([entry.request.job_id for entry in waiting])
    page, text = _page_number(), request.args.get("find", "").strip()
    # A serialized request holds its id, its model's name and its purpose as they were typed.
    others = state.jobs(
        """id NOT IN (SELECT value FROM json_each(?1))
            AND (?2 = '' OR instr(request, CAST(?2 AS BLOB))
                OR instr(requester, ?2) OR lower(?2) IN (state, outcome))""",
        ids,
        text,
        order=f"rowid DESC LIMIT {_LISTED + 1} OFFSET {(page - 1) * _LISTED}",
    )
    return render_template(
        "site/jobs.html",
        waiting=list(map(approvals.brief, waiting)),
        others=list(map(approvals.brief, others[:_LISTED])),
        page=page,
        more=len(others) > _LISTED,
        automatic=_handle().config.policy.approval == "automatic",
    )


@pages.get("/jobs/<job_id>")
def job(job_id: str, problems: dict[str, str] | None = None) -> str:
    approvals, entry = Approvals(_handle()), _handle().state.find(job_id)
    if _is_update() and request.method == "GET":
        return render_template("site/job_state.html", job=approvals.brief(entry))
    described = approvals.describe(entry)
    return render_template(
        "site/job.html",
        job=described,
        shown=approvals.note_shown(entry) if described["state"] == "pending" else "",
        stored=entry.stored,
        problems=problems or {},
    )


@pages.post("/jobs/<job_id>/<any(approve, reject):decision>")
def decide(job_id: str, decision: str) -> Redirect | Page:
    try:
        if decision == "approve":
            entry = decisions.approve(_handle(), job_id, _who(), request.form.get("shown"))
        else:
            entry = decisions.reject(_handle(), job_id, _who(), _reason())
    except InputError as error:
        return job(job_id, {decision: str(error)}), 400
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
    page, text = _page_number(), request.args.get("find", "").strip().lower()
    found = [m for m in site_models(_handle()) if text in f"{m.reference} {m.state}".lower()]
    newest = sorted(found, key=lambda model: (model.created, model.version), reverse=True)
    return render_template(
        "site/models.html",
        models=newest[(page - 1) * _LISTED : page * _LISTED],
        urgent=[model for model in newest if model.warnings],
        unconfirmed=unconfirmed_withdrawals(_handle()),
        page=page,
        more=len(found) > page * _LISTED,
    )


@pages.get("/models/<reference>")
def model(
    reference: str,
    result: decisions.Withdrawn | None = None,
    problems: dict[str, str] | None = None,
) -> str:
    """The other holders are asked once the page is open, so that a hung one cannot hold it up."""
    every = site_models(_handle())
    if not (found := [m for m in every if m.reference == reference]):
        abort(404, "This site has no part in a model of that name and version.")
    shown, asking = found[-1], request.method == "GET" and (_is_update() or "ask" in request.args)
    return render_template(
        "site/model.html",
        model=shown,
        gaps=add_queriers(_handle(), [shown], asking=asking),
        asked=asking,
        versions=decisions.live_versions(every, shown.name),
        trainings=decisions.unfinished_trainings(_handle(), shown.name),
        result=result,
        problems=problems or {},
    )


def _require_tick(what: str) -> None:
    if not request.form.get("sure"):
        raise InputError(f"tick the box to confirm that you want to {what}")


@pages.post("/models/<reference>/withdraw")
def withdraw(reference: str) -> str | Redirect | Page:
    try:
        reason = _reason()
        _require_tick("withdraw")
        name = reference.partition("@")[0] if request.form.get("extent") == "all" else reference
        if "@" not in reference:
            raise InputError("name a version")
        result = decisions.withdraw(_handle(), name, _who(), reason)
        if all(each.reference != reference for each in site_models(_handle())):
            return redirect("/models", 303)  # after a lost database, only its shares told of it
        return model(reference, result)
    except InputError as error:
        return model(reference, problems={"withdraw": str(error)}), 400


@pages.post("/models/<reference>/send")
def send_again(reference: str) -> Redirect:
    decisions.send_again(_handle())
    return redirect(url_for(".model", reference=reference), 303)


@pages.post("/models/<reference>/erase")
def erase(reference: str) -> Redirect | Page:
    try:
        _require_tick("erase the shares")
        decisions.erase(_handle(), reference, _who())
    except InputError as error:
        return model(reference, problems={"erase": str(error)}), 400
    return redirect("/models", 303)


@pages.get("/privacy")
def privacy() -> str:
    ledger, policy = privacy_summary(_handle()), _handle().config.policy.privacy
    page, approvals = _page_number(), Approvals(_handle())
    charges = ledger.charges[::-1][(page - 1) * _LISTED : page * _LISTED]
    entries = filter(None, (_handle().state.job(charge.job) for charge in charges))
    return render_template(
        "site/privacy.html",
        ledger=ledger,
        policy=policy,
        charges=charges,
        jobs={entry.request.job_id: approvals.brief(entry) for entry in entries},
        page=page,
        more=len(ledger.charges) > page * _LISTED,
    )


@pages.route("/audit", methods=["GET", "POST"])
def audit_log() -> str:
    """Verifying a long log takes seconds, so that is done only when it is asked for."""
    database, text = _handle().state.database, request.args.get("find", "").strip()
    before = min(request.args.get("before", 0, int), sys.maxsize)
    entries = audit.latest_entries(database, _LISTED + 1, before, text)
    is_whole_log = len(entries) <= _LISTED and not request.args
    return render_template(
        "site/audit.html",
        entries=[entry | {"facts": exporting.facts_of(entry)} for entry in entries[:_LISTED]],
        more=len(entries) > _LISTED,
        verdict=audit.verify(database) if is_whole_log or request.method == "POST" else None,
    )


@pages.get("/audit.<any(csv, json):kind>")
def export(kind: str) -> Response:
    config = current_app.config["PARTY"]

    def parts() -> Iterator[str]:
        with open_party(config) as handle:
            entries = audit.all_entries(database := handle.state.database)
            if kind == "csv":
                yield from csv_parts(exporting.csv_lines(entries))
            else:
                yield from exporting.json_parts(entries, audit.verify(database))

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
    untested = untested_parties(report, load_roster(profile.roster))
    return render_template("site/links.html", links=own, findings=findings, untested=untested)


def site_app(config: Path, guard: Guard) -> Flask:
    name = Credential.read(load(PartyConfig, config).identity).identity.member
    app = new_app(guard, "Site console", name, _SECTIONS)
    app.config["PARTY"] = config
    app.register_blueprint(pages)
    return app
