"""`fedspn site`: for a site's own people, on the party's machine."""

import re
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from fedspn.base.errors import FedSpnError, InputError
from services.cli import options as o
from services.cli import site_init, site_models
from services.cli.console import site_console
from services.cli.data import check_table
from services.cli.site_notify import notify
from services.cli.site_report import report
from services.cli.terminal import note, plain, print_json, print_table
from services.cli.train import JobId
from services.pages.csv import check_destination, csv_rows, text_output

app = o.group(
    "Set up a site, approve its jobs, look after its models and data, and read its audit log.",
    "fedspn site jobs --config party.yaml",
)
for command in (
    site_init.init,
    report,
    site_models.models,
    site_models.withdraw,
    site_models.erase,
):
    app.command()(command)
app.command()(notify)
app.command("console")(site_console)


@app.command()
def jobs(
    config: o.Config,
    job_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="Show all of this one job.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """List the jobs that this site was asked to join, and all about those that wait.

    \b
    Example: fedspn site jobs --config party.yaml
    """
    from services.steward.approval import Approvals
    from services.steward.party_handle import open_party

    with open_party(config) as handle:
        approvals = Approvals(handle)
        entries = [handle.state.find(job_id)] if job_id else handle.state.jobs()
        found = list(map(approvals.describe, entries))
        for entry in entries:
            if approvals.state(entry) == "pending":
                approvals.note_shown(entry)
    site_models.warn_of_settings(handle)
    if as_json:
        print_json({"jobs": found})
        return
    if not found:
        note("no jobs yet")
        return
    columns = ["id", "state", "kind", "model", "dataset", "requester", "deadline", "reason"]
    print_table(list(map(str.upper, columns)), [[job[c] for c in columns] for job in found])
    for job in (job for job in found if job_id or job["state"] == "pending"):
        heading = f"\nJob {job['id'][:8]}"
        if job["state"] == "pending":
            heading += " waits for a decision"
        print(heading)
        print_table([], list(job["summary"].items()), indent="  ")
        for warning in job["warnings"]:
            print(f"WARNING: {plain(warning)}")


@app.command()
def approve(job_id: JobId, config: o.Config) -> None:
    """Let a pending job use this site's data or shares, as `site jobs` last showed them.

    \b
    Example: fedspn site approve 3fa1c2d9 --config party.yaml
    """
    from services.steward import decisions
    from services.steward.party_handle import administrator, open_party

    with open_party(config) as handle:
        job = decisions.approve(handle, job_id, administrator())
    site_models.warn_of_settings(handle)
    print(f"approved job {job.request.job_id[:8]} of {job.requester}")


@app.command()
def reject(job_id: JobId, config: o.Config, reason: site_models.Reason = "") -> None:
    """Refuse a job. It fails, and its operator is told which site refused, and why.

    \b
    Example: fedspn site reject 3fa1c2d9 --reason "No ethics vote yet" --config party.yaml
    """
    from services.steward import decisions
    from services.steward.party_handle import administrator, open_party

    with open_party(config) as handle:
        job = decisions.reject(handle, job_id, administrator(), reason)
    print(f"rejected job {job.request.job_id[:8]} of {job.requester}")


@app.command()
def audit(
    config: o.Config,
    last: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="List only this many. All are verified.")
    ] = None,
    expect: Annotated[
        str | None, typer.Option(metavar="HASH", help="An earlier head that must still be in it.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Export the whole log as .csv or .json.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """List the audit log and verify its hash chain. Exits with 1 if it was altered.

    \b
    Example: fedspn site audit --config party.yaml --last 20
    """
    from services.party.state.audit import all_entries, verify
    from services.steward import exporting
    from services.steward.party_handle import open_party

    check_destination(out, [config])
    if out and out.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"{out} must end in .csv or .json")
    if expect is not None and not re.fullmatch("[0-9a-f]{64}", expect := expect.strip().lower()):
        raise InputError("--expect takes a whole head, which is 64 hexadecimal digits")
    entries: deque[dict[str, object]] = deque(maxlen=0 if out else last)
    found = expect is None
    with open_party(config) as handle:
        verdict = verify(database := handle.state.database)
        for entry in all_entries(database):
            entries.append(entry)
            found = found or (entry["hash"] == expect and not entry.get("damaged"))
        if not found and not verdict.problem:
            raise FedSpnError(
                "the audit log no longer holds that hash: it was rewritten or restored"
            )
        if out and out.suffix.lower() == ".csv":
            with csv_rows(out) as write:
                write(exporting.csv_lines(all_entries(database)))
        elif out:
            with text_output(out) as stream:
                stream.writelines(exporting.json_parts(all_entries(database), verdict))
    if as_json:
        summary = {"verified": not verdict.problem, "count": verdict.count, "head": verdict.head}
        print_json(summary | {"entries": list(entries)})
    elif out:
        note(f"wrote {out}")
    else:
        rows = [[*(e[c] for c in exporting.FIRST_COLUMNS), exporting.detail(e)] for e in entries]
        print_table([*map(str.upper, exporting.FIRST_COLUMNS), "DETAIL"], rows)
    if verdict.problem:
        raise FedSpnError(verdict.problem)
    if not as_json:
        head = f"head {verdict.head}" if verdict.head else "the log is empty"
        note(f"verified {verdict.count:,} entries; {head}")


@app.command()
def privacy(
    config: o.Config,
    as_json: o.Json = False,
    spent: Annotated[
        float | None,
        typer.Option(
            metavar="AMOUNT",
            help="State the total epsilon spent so far, after a loss of the ledger. "
            "It never lowers the total, and cannot be taken back.",
        ),
    ] = None,
) -> None:
    """Show the epsilon that each job has cost this site, and what is left.

    \b
    Example: fedspn site privacy --config party.yaml
    """
    from services.steward.party_handle import administrator, open_party
    from services.steward.privacy import state_spent, summary

    with open_party(config) as handle:
        if spent is not None:
            state_spent(handle, spent, administrator())
        ledger = summary(handle)
    site_models.warn_of_settings(handle)
    if as_json:
        print_json(vars(ledger))
        return
    rows = [(c.job[:8], c.dataset, f"{c.epsilon:g}", f"{c.delta:g}") for c in ledger.charges]
    print_table(["JOB", "DATASET", "EPSILON", "DELTA"], rows)
    left = "with no cap" if ledger.epsilon_left is None else f"left {ledger.epsilon_left:g}"
    print(f"spent {ledger.epsilon_spent:g}, {left}")
    for warning in ledger.warnings:
        print(f"warning: {warning}")


@app.command()
def check(config: o.Config, as_json: o.Json = False) -> None:
    """Read every data set as the party would, and show why one fails or differs under noise.

    \b
    Example: fedspn site check --config party.yaml
    """
    from fedspn.base.files import load
    from services.party.config import PartyConfig
    from services.party.datasets import Dataset
    from services.steward.follow_up import follow_up_problems

    settings, summaries = load(PartyConfig, config), {}
    for name, entry in settings.datasets.items():
        note(f"data set {name}")
        dataset = Dataset.from_config(entry)
        fix = "correct them, or set `invalid: missing`" if entry.invalid == "refuse" else None
        try:
            reader = dataset.reader(lenient=True)
            summaries[name] = check_table(reader, fix, as_json)
            usual = dataset.read(settings.policy.min_rows)
        except InputError:
            with suppress(InputError):
                note(
                    "warning: a job with noise would not fail. It would leave out what it cannot "
                    f"read, and get {len(dataset.read_row_by_row()):,} rows"
                )
            raise
        if withheld := [dataset.schema.names[place] for place in sorted(dataset.withheld)]:
            note(f"note: withheld by `columns`, so counted as missing: {', '.join(withheld)}")
        if warning := dataset.row_by_row_warning(reader, usual):
            note(f"warning: {warning}")
            summaries[name]["warnings"].append(warning)
        for problem in follow_up_problems(config, name, dataset):
            note(f"warning: {problem}")
            summaries[name]["warnings"].append(problem)
    if as_json:
        print_json({"datasets": summaries})
