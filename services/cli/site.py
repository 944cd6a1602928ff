"""`fedspn site`: for a site's administrator, on the party's own machine."""

import getpass
import os
from collections import deque
from pathlib import Path
from typing import Annotated

import typer

from fedspn.base.errors import FedSpnError
from services.cli import options as o
from services.cli.data import check_table
from services.cli.site_report import report
from services.cli.site_state import open_ledger
from services.cli.terminal import note, print_json, print_table
from services.cli.train import JobId

app = o.group(
    "Approve jobs, check data and read the audit log at one site.",
    "fedspn site jobs --config party.yaml",
)
app.command()(report)


@app.command()
def jobs(config: o.Config, as_json: o.Json = False) -> None:
    """List the jobs that this site was asked to join.

    \b
    Example: fedspn site jobs --config party.yaml
    """
    from fedspn.base.files import load
    from services.party.approval import Approvals
    from services.party.config import PartyConfig

    with open_ledger(config) as ledger:
        approvals = Approvals(load(PartyConfig, config), ledger)
        found = list(map(approvals.describe, approvals.entries))
    if as_json:
        print_json({"jobs": found})
    elif found:
        columns = [key for key in found[0] if key not in ("opens", "privacy", "warnings")]
        print_table(list(map(str.upper, columns)), [[job[c] for c in columns] for job in found])
        for job in (job for job in found if job["state"] == "pending"):
            print(f"\nJob {job['id'][:8]} opens" + (":" if job["opens"] else " nothing."))
            print("".join(f"  {line}\n" for line in job["opens"]), end="")
            if cost := job["privacy"]:
                left = (
                    "no cap" if cost["epsilon_left"] is None else f"{cost['epsilon_left']:g} left"
                )
                spent = f"This site has spent {cost['epsilon_spent']:g}, with {left}."
                print(f"It costs epsilon {cost['epsilon']:g}. {spent}")
            for warning in job["warnings"]:
                print(f"WARNING: {warning}")
    else:
        note("no jobs yet")


def _decide(config: Path, job_id: str, state: str) -> None:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = f"uid {os.getuid()}"
    with open_ledger(config) as ledger:
        job = ledger.decide(job_id, state, f"site administrator {user}")
    print(f"{state} job {job.request.job_id[:8]} of {job.requester}")


@app.command()
def approve(job_id: JobId, config: o.Config) -> None:
    """Let a pending job use this site's data or shares.

    \b
    Example: fedspn site approve 3fa1c2d9 --config party.yaml
    """
    _decide(config, job_id, "approved")


@app.command()
def reject(job_id: JobId, config: o.Config) -> None:
    """Refuse a job. It fails, and its operator is told which site refused.

    \b
    Example: fedspn site reject 3fa1c2d9 --config party.yaml
    """
    _decide(config, job_id, "rejected")


@app.command()
def audit(
    config: o.Config,
    last: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="List only this many. All are verified.")
    ] = None,
    expect: Annotated[
        str | None, typer.Option(metavar="HASH", help="An earlier head that must still be in it.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """List the audit log and verify its hash chain. Exits with 1 if it was altered.

    \b
    Example: fedspn site audit --config party.yaml --last 20
    """
    from services.party.audit import verified_entries

    entries: deque[dict[str, object]] = deque(maxlen=last)
    count, head, found = 0, None, expect is None
    with open_ledger(config) as ledger:
        for entry in verified_entries(ledger.database):
            entries.append(entry)
            count, head, found = count + 1, entry["hash"], found or entry["hash"] == expect
    if not found:
        raise FedSpnError("the audit log no longer holds that hash: it was rewritten or restored")
    if as_json:
        print_json({"verified": True, "count": count, "head": head, "entries": list(entries)})
        return
    columns = ["number", "time", "who", "action", "decision"]
    hidden = [*columns, "format", "hash"]
    rows = [
        [
            *(e[c] for c in columns),
            " ".join(f"{k}={v}" for k, v in e.items() if v and k not in hidden),
        ]
        for e in entries
    ]
    print_table([*map(str.upper, columns), "DETAIL"], rows)
    note(f"verified {count:,} entries; head {head}")


@app.command()
def privacy(config: o.Config, as_json: o.Json = False) -> None:
    """Show the epsilon that each job has cost this site, and what is left.

    \b
    Example: fedspn site privacy --config party.yaml
    """
    from fedspn.base.files import load
    from services.party.config import PartyConfig
    from services.party.spending import balance, charges

    with open_ledger(config) as ledger:
        found = charges(ledger.database)
        spent, left = balance(ledger.database, load(PartyConfig, config).policy.privacy)
    if as_json:
        print_json({"epsilon_spent": spent, "epsilon_left": left, "charges": found})
        return
    rows = [(c.job[:8], c.dataset, f"{c.epsilon:g}", f"{c.delta:g}") for c in found]
    print_table(["JOB", "DATASET", "EPSILON", "DELTA"], rows)
    print(f"spent {spent:g}, " + ("with no cap" if left is None else f"left {left:g}"))


@app.command()
def check(config: o.Config, as_json: o.Json = False) -> None:
    """Read every data set as the party would, and show why one fails.

    \b
    Example: fedspn site check --config party.yaml
    """
    from fedspn.base.files import load
    from services.party.config import PartyConfig
    from services.party.datasets import Dataset

    settings, summaries = load(PartyConfig, config), {}
    for name, entry in settings.datasets.items():
        note(f"data set {name}")
        dataset = Dataset.from_config(entry)
        fix = "correct them, or set `invalid: missing`" if entry.invalid == "refuse" else None
        summaries[name] = check_table(dataset.reader(lenient=True), fix, as_json)
        dataset.read(settings.policy.min_rows)
    if as_json:
        print_json({"datasets": summaries})
