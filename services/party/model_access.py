"""What a holder owes a model's sites: only the agreed clients get answers, and only until one of
those sites withdraws."""

import sqlite3
from collections.abc import Mapping
from contextlib import suppress

from fedspn.base.errors import RefusedError
from fedspn.base.trust.identity import Identity, listed
from fedspn.base.wire.manifests import reference_text
from fedspn.v1.model_pb2 import Manifest, ModelVersion
from fedspn.v1.notice_pb2 import Withdrawal
from services.party.context import PartyContext
from services.party.state.database import PartyState
from services.party.state.share_store import ShareStore


def audience(party: PartyContext, manifest: Manifest) -> list[str]:
    """It blocks."""
    names = party.runtime.trust.roster.names
    return list(manifest.members) or party.state.audience(manifest.job_id, names)


def require_audience(party: PartyContext, client: Identity, manifest: Manifest) -> None:
    """Raises RefusedError if the model's terms or another holder bar the client. It blocks."""
    name = reference_text(manifest)
    fix = f"an operator can ask its sites with `fedspn models refresh {name} --queriers PATTERN`"
    if client.member not in audience(party, manifest):
        raise RefusedError(f"{client.member} joined after the terms of {name} were agreed; {fix}")
    if manifest.queriers and not listed(client, manifest.queriers):
        raise RefusedError(f"the terms of {name} do not let {client} query; {fix}")
    party.policies.require_querier(client, manifest)


def _with_reason(text: str, reason: str | None) -> str:
    return f"{text}: {reason}" if reason else text


def withdrawal_text(site: str, reason: str) -> str:
    return _with_reason(f"site {site} withdrew from it", reason)


def erase_withdrawn(
    me: str,
    shares: ShareStore,
    ledger: PartyState,
    withdrawals: Mapping[tuple[str, str], Withdrawal],
) -> None:
    """And what was stored for a job that this site then rejected. It blocks."""
    for holding in shares.inventory().holdings:
        manifest = holding.manifest
        found = ((name, withdrawals.get((manifest.job_id, name))) for name in manifest.trained_by)
        reasons = {name: withdrawal_text(name, each.reason) for name, each in found if each}
        staged = not holding.published and manifest.sharing.generation == 1
        if staged and (job := ledger.job(manifest.job_id)) and job.state == "rejected":
            reasons[me] = _with_reason(f"site {me} rejected its job", job.reason)
        if reasons:
            model, who = ModelVersion(name=manifest.name, version=manifest.version), min(reasons)
            ledger.mark_deleted(model, f"{who}/party", reasons[who])
            shares.delete(model)


def enforce_withdrawals(party: PartyContext) -> None:
    """It blocks."""
    erase_withdrawn(party.name, party.shares, party.state, party.runtime.trust.notices.withdrawals)
    for holding in party.shares.inventory().holdings:
        with suppress(sqlite3.Error):  # on a full disk, its first query records it
            audience(party, holding.manifest)
