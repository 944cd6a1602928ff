"""Rejecting a job, withdrawing from a model, and agreeing to its deletion."""

import sqlite3
from contextlib import suppress
from dataclasses import dataclass, field, replace

from fedspn.base.errors import FedSpnError, InputError, NotFoundError
from fedspn.base.trust.roster import load_roster
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import check_words, parse_reference, reference_text
from fedspn.base.wire.studies import step_requests
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.notice_pb2 import Notice, Withdrawal
from services.common.notices import Notices
from services.common.runtime import Runtime
from services.common.storage_errors import problem_text
from services.jobs.kinds import kind_of
from services.party.approved_terms import ApprovedTerms
from services.party.model_access import erase_withdrawn
from services.party.state import privacy_ledger
from services.party.state.database import JobEntry
from services.party.state.fit_store import FitStore
from services.party.withdrawals import record_confirmations, send_unconfirmed
from services.steward.approval import Approvals
from services.steward.models import SiteModel, site_models
from services.steward.party_handle import PartyHandle
from services.steward.studies import planned_steps


@dataclass(frozen=True)
class Withdrawn:
    models: list[str]
    confirmed: list[str]
    """Holders that have erased their shares."""
    pending: dict[str, str]
    """Those that will when the notice reaches them, and why it has not."""
    still_answering: list[str] = field(default_factory=list)
    """Other versions of the name that used this site's data, and go on answering."""
    still_training: list[str] = field(default_factory=list)
    """Ids of unfinished jobs that go on to make more."""


def _announce(handle: PartyHandle, withdrawals: list[Withdrawal], who: str) -> Withdrawn:
    """The notices are on this site's disk before anybody is called, unless that is full.

    A withdrawal that is repeated under a new certificate is signed again, as a holder that missed
    the first would refuse it if the old key has been revoked.
    """
    names = [f"{each.model}@{each.version}" for each in withdrawals]

    async def tell(runtime: Runtime) -> Withdrawn:
        trust = runtime.trust
        credential, ids = trust.credential.current(), trust.notices.withdrawal_ids
        news = [each for each in withdrawals if (each.job_id, credential.der) not in ids]
        signed = (Notice(withdrawal=sign(credential, each)) for each in news)
        trust.notices.take(signed, trust.roster)
        if any((each.job_id, credential.der) not in ids for each in news):
            raise InputError("the withdrawal cannot be signed; try a shorter reason")
        with suppress(OSError):  # the holders are told all the same, and give the notices back
            trust.notices.save()
        for each in news:
            facts = {
                "id": each.job_id,
                "model": f"{each.model}@{each.version}",
                "reason": each.reason,
            }
            handle.state.record_when_possible(who, "withdraw", "done", **facts)
        erase_withdrawn(handle.name, handle.shares, handle.state, trust.notices.withdrawals)
        handle.state.database.catch_up()  # that may have made room
        required = [ids[each.job_id, credential.der] for each in withdrawals]
        errors = await runtime.gossip.spread(required=required)
        pending = {
            name: error for (name, role), error in errors.items() if error and role == "party"
        }
        confirmed = [name for name in trust.roster.holders if name not in pending]
        record_confirmations(handle.state.database, [w.job_id for w in withdrawals], confirmed)
        if trust.notices.unsaved.intersection(required) and all(errors.values()):
            raise FedSpnError(
                f"{problem_text('this site', 'full')}, and no other service can be reached, so "
                "the withdrawal is recorded nowhere; free some space, and withdraw again"
            )
        return Withdrawn(names, confirmed, pending)

    return handle.calling(tell)


def approve(handle: PartyHandle, prefix: str, who: str, shown: str | None = None) -> JobEntry:
    """Approve a job, on the terms that were last shown for it, or else on those of this moment.

    `shown` is the digest of the terms on the person's own page. Raises InputError if they have
    changed since.
    """
    entry = handle.state.find(prefix)
    terms, changes = Approvals(handle).terms_now(entry), list[str]()
    if entry.shown_terms:
        changes = terms.changes_since(ApprovedTerms.from_json(entry.shown_terms))
    if entry.state == "pending" and (changes or shown not in (None, terms.digest)):
        raise InputError(
            f"since job {entry.request.job_id[:8]} was shown, this has changed: "
            f"{'; '.join(changes) or 'the policy or the data'}. Look at the job again first"
        )
    database, privacy = handle.state.database, handle.config.policy.privacy
    reason = privacy_ledger.objection_to_study(database, privacy, entry.request.job_id)
    if reason and entry.state == "pending":
        raise InputError(f"this site cannot approve it: {reason}")
    # Approving twice must not stretch an approval over what has changed since the first.
    return handle.state.decide(
        prefix, "approved", who, terms=None if entry.state == "approved" else terms
    )


def send_again(handle: PartyHandle) -> dict[str, str]:
    """Send this site's withdrawals again, and return the holders that have yet to confirm."""
    return handle.calling(lambda runtime: send_unconfirmed(runtime, handle.state.database))


def unfinished_trainings(handle: PartyHandle, name: str) -> list[JobEntry]:
    return [
        entry
        for entry in handle.state.jobs("state IN ('pending', 'approved')")
        if kind_of(entry.request).makes_new_model and entry.request.model == name
    ]


def live_versions(models: list[SiteModel], name: str) -> list[str]:
    """Those that used this site's data, and still answer."""
    gone = ("withdrawn", "deleted")
    return [m.reference for m in models if m.name == name and m.gave_data and m.state not in gone]


def _stop_steps(handle: PartyHandle, study: JobEntry, who: str, reason: str) -> None:
    """Erases a rejected study's snapshot, and rejects the step that is under way."""
    FitStore(handle.config.state).remove(study.request.job_id)
    for step in step_requests(study.request):
        if (begun := handle.state.job(step.job_id)) and not begun.stored:
            with suppress(InputError):  # it is over
                handle.state.decide(step.job_id, "rejected", who, reason)
                FitStore(handle.config.state).remove(step.job_id)


def _reject_studies_of(handle: PartyHandle, model: ModelVersion, who: str, reason: str) -> bool:
    """Rejects the open studies that train or take this model. Returns whether there were any."""
    found = False
    for study in handle.state.jobs("state IN ('pending', 'approved')"):
        steps = (handle.state.job(s.request.job_id) or s for s in planned_steps(study))
        versions = {s.spec.version for s in steps if s.spec and s.request.model == model.name}
        if versions and model.version in (0, *versions):
            with suppress(InputError, sqlite3.Error):  # it has just ended, or the disk is full
                found |= bool(reject(handle, study.request.job_id, who, reason))
    return found


def reject(handle: PartyHandle, prefix: str, who: str, reason: str) -> JobEntry:
    """Reject the job whose id starts with `prefix`, and return its entry.

    If this site has already done its part, it also withdraws from the job's model.
    """
    entry = handle.state.decide(prefix, "rejected", who, reason)
    request, spec = entry.request, entry.spec
    if request.HasField("study"):
        _stop_steps(handle, entry, who, reason)
    if entry.stored and spec and handle.name in (spec.cast.sites or [handle.name]):
        taken = Withdrawal(
            job_id=request.job_id, model=request.model, version=spec.version, reason=reason
        )
        _announce(handle, [taken], who)
    return entry


def _earlier_withdrawals(
    handle: PartyHandle, wanted: ModelVersion, reason: str
) -> dict[str, Withdrawal]:
    """By job. After a loss of the database, only its notices tell a site of erased models."""
    notices = Notices(None, handle.config.state, load_roster(handle.config.roster))
    return {
        job: Withdrawal(job_id=job, model=each.model, version=each.version, reason=reason)
        for (job, site), each in notices.withdrawals.items()
        if site == handle.name and each.model == wanted.name and wanted.version in (0, each.version)
    }


def withdraw(handle: PartyHandle, name: str, who: str, reason: str) -> Withdrawn:
    """Withdraw from one version of a model, or from all versions and the jobs that make more."""
    wanted = parse_reference(name)
    stopped = _reject_studies_of(handle, wanted, who, check_words(reason, "reason"))
    unstopped: dict[str, Withdrawal] = {}
    for entry in unfinished_trainings(handle, wanted.name):
        job, version = entry.request.job_id, entry.spec.version if entry.spec else 0
        if wanted.version in (0, version):
            try:
                with suppress(InputError):  # it has just ended
                    stopped |= bool(handle.state.decide(job, "rejected", who, reason))
            except sqlite3.Error:  # the disk is full, so the holders must erase what the job stores
                unstopped[job] = Withdrawal(
                    job_id=job, model=wanted.name, version=version, reason=reason
                )
    models = site_models(handle, asking=True)
    withdrawals = [
        Withdrawal(job_id=m.job, model=m.name, version=m.version, reason=reason)
        for m in models
        if m.gave_data and m.name == wanted.name and wanted.version in (0, m.version)
    ]
    earlier, listed = _earlier_withdrawals(handle, wanted, reason), {m.job for m in models}
    known = {job: each for job, each in earlier.items() if job not in listed} | unstopped
    withdrawals = list((known | {each.job_id: each for each in withdrawals}).values())
    if not withdrawals and not stopped:
        raise NotFoundError(f"this site gave no data to a model {name!r}; see `fedspn site models`")
    result = _announce(handle, withdrawals, who) if withdrawals else Withdrawn([], [], {})
    training = (job.request.job_id for job in unfinished_trainings(handle, wanted.name))
    return replace(
        result,
        still_answering=[m for m in live_versions(models, wanted.name) if m not in result.models],
        still_training=[job for job in training if job not in unstopped],
    )


def erase(handle: PartyHandle, name: str, who: str) -> list[str]:
    wanted = parse_reference(name)
    asked = handle.state.deletion_requests()
    if not (
        models := [m for m in asked if m.name == wanted.name and wanted.version in (0, m.version)]
    ):
        raise NotFoundError(f"nobody has asked to delete {name!r}; to stop it, use `site withdraw`")
    for model in models:
        handle.state.mark_deleted(model, who)
        handle.shares.delete(model)
    handle.state.database.catch_up()  # that may have made room
    if handle.state.database.has_deferred_writes:
        raise FedSpnError(
            f"the shares here are erased, but {problem_text('this site', 'full')}; free some "
            "space and run this again, so that the other holders erase theirs"
        )
    return list(map(reference_text, models))
