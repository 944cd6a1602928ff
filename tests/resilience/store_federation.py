"""Adds a stored federation of synthetic rows: `python -m tests.resilience.store_federation NAME`.

Run it when a stored format gets a new version. Never change or remove an earlier one.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from fedspn.base.files import load
from fedspn.base.trust.roster import Card
from services.backup.service_state import ServiceState
from services.backup.taking import take_backup
from services.local import root_replacement
from services.local.membership import assemble_roster, document_text
from tests.federation import Federation, binary_rows, cli_json, small_sites
from tests.tabulation.synthetic import binary_schema_with_a_number

STORED = Path(__file__).with_name("stored")
LAYOUT = {"holders": 2, "helpers": 1, "relay": True}


def store_overlap(federation, target):
    """A card and a roster while a root is being replaced. Returns that roster's fingerprint."""
    root_replacement.begin(federation.member("a"))
    card = shutil.copy(federation.folder.member("a") / "card.yaml", target / "overlap-card.yaml")
    others = [member for member in federation.roster.members if member.name != "a"]
    roster = assemble_roster([load(Card, card).member, *others], federation.roster.threshold)
    (target / "overlap-roster.yaml").write_text(document_text(roster))
    return roster.fingerprint


def store_backup(target):
    with tempfile.TemporaryDirectory() as scratch, (target / "a.zip").open("wb") as out:
        copy = shutil.copytree(target / "a", Path(scratch, "a"))
        take_backup(ServiceState("a", "party", copy), out, Path(scratch))


def store(federation, target):
    client, rows = federation.client, binary_rows(5, 8, 1)
    client.train("stacked", components=3)
    client.train("stacked", components=6, holdout=0.1)
    client.train("deep", method="average", forest=[{"depth": 2, "sums": 2, "inputs": 2}])
    client.refresh_model("deep")
    client.delete_model("stacked@1")
    client.model("deep").log_density(rows)
    client.train("learned", structure="learned", outcome="x1", components=3, iterations=3)
    client.refresh_model("learned")
    client.train("noisy", components=3, epsilon=1, outcome="x1", queriers="coordinator/*")
    client.train("taken", components=3)
    federation.site("c", "withdraw", "taken", "--reason", "A test")
    client.tabulate("x1")
    client.run_study({"name": "study", "where": ["x2 = true"], "steps": ["tabulate"]})
    timed = {"outcome": "x1", "time": "x7"}
    client.train("timed", components=3, **timed)
    curves = client.tabulate(**timed)
    target.mkdir()
    client.export_model("noisy", target / "noisy.json")
    audit = cli_json("site", "audit", "--config", federation.folder.config("a"))
    expected = {
        "rows": rows.tolist(),
        "answers": {
            m: federation.reference(m)(rows).tolist()
            for m in ("deep@1", "learned@1", "noisy@1", "stacked@2")
        },
        "survival": {"timed@1": client.model("timed").survival(rows, times=[1])[1].tolist()},
        "curves": {curves.job: [point["estimate"] for point in curves.survival]},
        "jobs": [job.id for job in client.list_jobs()],
        "audit_head": audit["head"],
        "layout": LAYOUT,
        "fingerprint": federation.roster.fingerprint,
    }
    federation.kill(*federation.services)
    for name in [*federation.parties, "coordinator"]:
        state = federation.folder.path / name
        (target / name).mkdir(parents=True)
        (database,) = state.glob("*.db")
        with closing(sqlite3.connect(database)) as source:
            if name != "coordinator":  # its files' folder was a temporary one
                with source:
                    relative = "UPDATE uses SET used = replace(used, ?, '')"
                    source.execute(relative, (f"{federation.folder.path.parent}/",))
            source.execute("VACUUM INTO ?", (str(target / name / database.name),))
        for folder in (state / "shares", state / "notices"):
            if any(folder.glob("*")):
                shutil.copytree(folder, target / name / folder.name)
    shutil.copy(federation.shared / "roster.yaml", target)
    shutil.copy(federation.folder.member("a") / "card.yaml", target)
    expected["overlap"] = store_overlap(federation, target)
    store_backup(target)
    (target / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        schema = binary_schema_with_a_number(path := Path(name))
        with Federation(path, small_sites(path), schema, **LAYOUT) as running:
            store(running, STORED / sys.argv[1])
