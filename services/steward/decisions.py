"""Rejecting a job, withdrawing from a model, and agreeing to its deletion."""

from contextlib import suppress
from dataclasses import dataclass

from fedspn.base.errors import InputError, NotFoundError
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import check_words, parse_reference, reference_text
from fedspn.v1.notice_pb2 import Notice, Withdrawal
from services.common.runtime import Runtime
from services.jobs.kinds import kind_of
from services.party.model_access import erase_withdrawn
from services.party.state.database import JobEntry
from services.steward.models import site_models
from services.steward.party_handle import PartyHandle


@dataclass(frozen=True)
class Withdrawn:
    models: list[str]
    confirmed: list[str]
    """Holders that have erased their shares."""
    pending: dict[str, str]
    """Those that will when the notice reaches them, and why it has not."""


def _announce(handle: PartyHandle, withdrawals: list[Withdrawal], who: str) -> Withdrawn:
    """The notices are on this site's disk before anybody is called.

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
        trust.notices.save()
        for each in news:
            facts = {
                "id": each.job_id,
                "model": f"{each.model}@{each.version}",
                "reason": each.reason,
            }
            handle.state.record(who, "withdraw", "done", **facts)
        erase_withdrawn(handle.name, handle.shares, handle.state, trust.notices.withdrawals)
        required = [ids[each.job_id, credential.der] for each in withdrawals]
        errors = await runtime.gossip.spread(required=required)
        pending = {
            name: error for (name, role), error in errors.items() if error and role == "party"
        }
        return Withdrawn(names, [n for n in trust.roster.holders if n not in pending], pending)

    return handle.calling(tell)


def reject(handle: PartyHandle, prefix: str, who: str, reason: str) -> JobEntry:
    """Reject the job whose id starts with `prefix`, and return its entry.

    If this site has already done its part, it also withdraws from the job's model.
    """
    entry = handle.state.decide(prefix, "rejected", who, reason)
    request, spec = entry.request, entry.spec
    if entry.stored and spec and handle.name in (spec.cast.sites or [handle.name]):
        taken = Withdrawal(
            job_id=request.job_id, model=request.model, version=spec.version, reason=reason
        )
        _announce(handle, [taken], who)
    return entry


def withdraw(handle: PartyHandle, name: str, who: str, reason: str) -> Withdrawn:
    """Withdraw from one version of a model, or from all versions and the jobs that make more."""
    wanted, stopped = parse_reference(name), False
    check_words(reason, "reason")
    for entry in handle.state.jobs("state IN ('pending', 'approved')"):
        version = entry.spec.version if entry.spec else 0
        trains = kind_of(entry.request).makes_new_model and entry.request.model == wanted.name
        if trains and wanted.version in (0, version):
            with suppress(InputError):  # it has just ended
                stopped |= bool(handle.state.decide(entry.request.job_id, "rejected", who, reason))
    withdrawals = [
        Withdrawal(job_id=m.job, model=m.name, version=m.version, reason=reason)
        for m in site_models(handle, asking=True)
        if m.gave_data and m.name == wanted.name and wanted.version in (0, m.version)
    ]
    if withdrawals:
        return _announce(handle, withdrawals, who)
    if not stopped:
        raise NotFoundError(f"this site gave no data to a model {name!r}; see `fedspn site models`")
    return Withdrawn([], [], {})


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
    return list(map(reference_text, models))
