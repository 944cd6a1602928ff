"""`fedspn site`: for a site's administrator, on the party's own machine."""

import getpass
import os
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedspn.base.errors import FedSpnError, InputError
from services.cli import options as o
from services.cli.data import check_table
from services.cli.terminal import note, print_json, print_table
from services.cli.train import JobId

if TYPE_CHECKING:
    from services.party.ledger import Ledger

app = o.group(
    "Approve jobs, check data and read the audit log at one site.",
    "fedspn site jobs --config party.yaml",
)


@contextmanager
def _ledger(config: Path) -> Iterator["Ledger"]:
    from fedspn.base.files import load
    from services.party.config import PartyConfig
    from services.party.ledger import DATABASE_FILE, Ledger

    state = load(PartyConfig, config).state
    if not (state / DATABASE_FILE).exists():
        raise InputError(f"{state} holds no party's state; run this where the party has run")
    ledger = Ledger(state)
    with closing(ledger.database):
        yield ledger


@app.command()
def jobs(config: o.Config, as_json: o.Json = False) -> None:
    """List the jobs that this site was asked to join.

    \b
    Example: fedspn site jobs --config party.yaml
    """
    from fedspn.base.wire.manifests import options_from
    from fedspn.v1.job_pb2 import JOB_KIND_TRAIN

    with _ledger(config) as ledger:
        entries = ledger.jobs()
    found = [
        {
            "id": entry.request.job_id,
            "state": entry.state,
            "kind": "train" if entry.request.kind == JOB_KIND_TRAIN else "reshare",
            "model": entry.request.model,
            "dataset": entry.request.dataset,
            "requester": entry.requester,
            "deadline": datetime.fromtimestamp(entry.request.deadline, UTC).isoformat(),
            "options": options_from(entry.request.options).model_dump(exclude_defaults=True),
        }
        for entry in entries
    ]
    if as_json:
        print_json({"jobs": found})
    elif found:
        print_table([key.upper() for key in found[0]], [list(job.values()) for job in found])
    else:
        note("no jobs yet")


def _decide(config: Path, job_id: str, state: str) -> None:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = f"uid {os.getuid()}"
    with _ledger(config) as ledger:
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
    with _ledger(config) as ledger:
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
