"""How long the approver's pages take with a short history behind them, and with a long one."""

import argparse
import statistics
from contextlib import closing

from benchmarks import workload
from benchmarks.federation import hardware, running, timed
from benchmarks.markdown import table
from fedspn.base.wire.manifests import new_id
from fedspn.v1.job_pb2 import JobRequest
from services.console.guard import Guard
from services.console.site import site_app
from services.party.state import audit
from services.party.state.database import PartyState

_TOKEN = "a-token-for-this-benchmark"


def _add_history(state: PartyState, jobs: int, entries: int) -> None:
    """Synthetic: copies of the party's first job under new ids, and queries of its model."""
    (row,) = state.database.rows("SELECT * FROM jobs ORDER BY rowid LIMIT 1")
    request = JobRequest.FromString(row["request"])
    query = """INSERT INTO jobs (id, spec_digest, request, requester, state, spec, outcome)
        VALUES (?, ?, ?, ?, 'over', ?, 'succeeded')"""
    with state.database.transaction() as db:
        for _ in range(jobs):
            request.job_id = new_id()
            values = row["spec_digest"], request.SerializeToString(), row["requester"], row["spec"]
            db.execute(query, (request.job_id, *values))
        for _ in range(entries):
            audit.append(db, "a/client", "query", "accepted", id=new_id(), model="m@1", rows=2)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"Measured on {hardware()}.\n")
    tables = [rows[:200, :10] for rows in workload.site_tables(3)]
    with running(tables) as (client, folder):
        client.train("m", components=3, iterations=1)
        name = next(each.name for each in folder.layout().services if each.role == "party")
        browser = site_app(folder.config(name), Guard(_TOKEN)).test_client()
        browser.get(f"/?token={_TOKEN}")
        paths = ["/jobs", "/jobs/ID", "/models", "/models/m@1", "/privacy", "/audit"]
        milliseconds: dict[str, list[float]] = {path: [] for path in paths}
        with closing((state := PartyState(folder.path / name)).database):
            for jobs, entries in ((9, 0), (990, 100_000)):
                _add_history(state, jobs, entries)
                latest = state.jobs()[-1].request.job_id
                for path in paths:
                    runs = [timed(browser.get, path.replace("ID", latest)) for _ in range(9)]
                    assert all(page.status_code == 200 for page, _ in runs)
                    milliseconds[path].append(1000 * statistics.median(s for _, s in runs))
    lines = ([p, f"{a:.0f}", f"{b:.0f}", f"{b / a:.1f}x"] for p, (a, b) in milliseconds.items())
    header = ["Page", "10 jobs (ms)", "1,000 jobs, 100,000 entries (ms)", "Ratio"]
    print(table("The approver's pages", header, lines))


if __name__ == "__main__":
    main()
