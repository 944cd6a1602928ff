"""The records of what each noisy job cost each of its sites, kept apart from those sites' ledgers.

A holder writes them before it computes for a job, and copies those of the other holders. A site
that only gives data keeps the ones that name it. Every function here blocks.
"""

import math
from collections.abc import Iterable, Iterator

from fedspn.base.errors import InputError
from fedspn.base.trust.identity import check_name
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import check_id
from fedspn.base.wire.options import read_part
from fedspn.v1.job_pb2 import JobRequest
from fedspn.v1.model_pb2 import Manifest
from fedspn.v1.record_pb2 import ChargeRecord
from services.common.database import Database
from services.jobs.kinds import kind_of
from services.party.state import audit
from services.party.state.database import JobEntry, PartyState
from spn.options.common import PrivacyOptions


def of_job(entry: JobEntry, roster: Roster, begun_at: float) -> list[ChargeRecord]:
    """One record for each of the job's sites, or none if the job has no noise."""
    request, spec = entry.request, entry.spec
    if spec is None or not request.options.HasField("epsilon"):
        return []
    datasets = dict(zip(spec.cast.sites, spec.cast.datasets, strict=False))
    return [
        ChargeRecord(
            job_id=request.job_id,
            site=site,
            dataset=datasets.get(site, request.dataset),
            epsilon=request.options.epsilon,
            delta=read_part(PrivacyOptions, request.options).privacy_delta,
            begun_at=begun_at,
        )
        for site in kind_of(request).participants(spec, roster).sites
    ]


def of_past_jobs(ledger: PartyState, roster: Roster) -> Iterator[ChargeRecord]:
    """For release 0.2, which wrote no records: the jobs that are known to have been computed."""
    computed = "id IN (SELECT job FROM spending) OR stored OR outcome = 'succeeded'"
    query = f"""SELECT request FROM jobs
        WHERE ({computed}) AND id NOT IN (SELECT job FROM charge_records)"""
    for (stored,) in ledger.database.rows(query):
        request = JobRequest.FromString(stored)
        if request.options.HasField("epsilon") and (entry := ledger.job(request.job_id)):
            yield from of_job(entry, roster, request.created_at)


def of_model(manifest: Manifest) -> list[ChargeRecord]:
    """What the training of a held model cost, or nothing if it had no noise."""
    if not manifest.HasField("privacy"):
        return []
    datasets = dict(zip(manifest.trained_by, manifest.datasets, strict=False))
    return [
        ChargeRecord(
            job_id=manifest.job_id,
            site=site,
            dataset=datasets.get(site, manifest.dataset),
            epsilon=manifest.privacy.epsilon,
            delta=manifest.privacy.delta,
            begun_at=manifest.created_at,
        )
        for site in manifest.trained_by
    ]


def check(record: ChargeRecord) -> ChargeRecord:
    """Raises InputError for a record that no job can have left, such as one that refunds."""
    check_id(record.job_id)
    check_name(record.site)
    if not (
        0 < record.epsilon < math.inf
        and 0 <= record.delta <= 1
        and math.isfinite(record.begun_at)
        and record.dataset.isprintable()
    ):
        raise InputError("a record of a charge is malformed")
    return record


def keep(database: Database, records: Iterable[ChargeRecord], source: str) -> None:
    """Stores those that are new. `source` is the holder that they came from."""
    rows = [(r.job_id, r.site, r.dataset, r.epsilon, r.delta, r.begun_at, source) for r in records]
    if rows:
        with database.transaction() as db:
            db.executemany(
                """INSERT OR IGNORE INTO charge_records
                (job, site, dataset, epsilon, delta, begun_at, source)
                VALUES (?, ?, ?, ?, ?, ?, ?)""",
                rows,
            )


def page(
    database: Database, after: int, size: int, site: str | None
) -> tuple[list[ChargeRecord], int]:
    """Up to `size` records of one site, or of all, and the position to go on from."""
    rows = database.rows(
        """SELECT number, job, site, dataset, epsilon, delta, begun_at FROM charge_records
        WHERE number > ? AND site = coalesce(?, site) ORDER BY number LIMIT ?""",
        after,
        site,
        size,
    )
    records = [
        ChargeRecord(
            job_id=job, site=name, dataset=dataset, epsilon=epsilon, delta=delta, begun_at=begun_at
        )
        for _, job, name, dataset, epsilon, delta, begun_at in rows
    ]
    return records, rows[-1]["number"] if rows else after


def charge_missing(database: Database, site: str) -> None:
    """Charges this site for each recorded job that its ledger lacks.

    A job that the site has followed without a break is left out. Its own ledger knows best
    whether it gave anything to such a job, which may have stopped after a holder recorded it.
    """
    query = """SELECT * FROM charge_records WHERE site = ? AND job NOT IN (SELECT job FROM spending)
        AND job NOT IN (SELECT id FROM jobs WHERE followed AND outcome IS NOT 'succeeded')
        ORDER BY number"""
    if not database.rows(query, site):
        return
    with database.transaction() as db:
        for row in database.rows(query, site):
            facts = {key: row[key] for key in ("dataset", "epsilon", "delta")}
            db.execute("INSERT INTO spending VALUES (?, ?, ?, ?)", (row["job"], *facts.values()))
            db.execute("INSERT INTO recovered VALUES (?, ?)", (row["job"], row["begun_at"]))
            audit.append(db, f"{row['source']}/party", "ledger", "rebuilt", id=row["job"], **facts)


def follow(database: Database, job: str) -> None:
    """Notes that from now on the site's own ledger will show any charge for this job."""
    with database.transaction() as db:
        db.execute("UPDATE jobs SET followed = 1 WHERE id = ?", (job,))


def unfollow_open_jobs(database: Database) -> None:
    """At a start, the database may be a backup from before an open job was charged."""
    with database.transaction() as db:
        db.execute("UPDATE jobs SET followed = NULL WHERE followed AND state = 'approved'")
