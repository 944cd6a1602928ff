"""The models that a site has a part in, and who has queried them."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from fedspn.base.errors import FedSpnError
from fedspn.base.trust.roster import load_roster
from fedspn.base.trust.signing import decode
from fedspn.v1.coordinator_pb2 import ListModelsRequest, ListModelsResponse
from fedspn.v1.model_pb2 import Manifest
from fedspn.v1.party_pb2 import GetUsageRequest, GetUsageResponse
from services.common.notices import Notices
from services.common.rpc_client import ask_each
from services.common.runtime import Runtime
from services.jobs.kinds import kind_of
from services.party.model_access import withdrawal_text
from services.party.query_history import usage
from services.party.state.data_provenance import uses
from services.steward import wording
from services.steward.party_handle import PartyHandle

_CALL_SECONDS = 20


@dataclass
class SiteModel:
    name: str
    version: int
    job: str
    created: datetime
    purpose: str
    gave_data: bool
    dataset: str = ""
    """Empty if this site gave none, or for a model from before that was recorded."""
    rows: int | None = None
    holds_shares: bool = False
    epsilon: float | None = None
    state: str = "in use"
    """Or `deletion requested`, `withdrawn` or `deleted`."""
    reason: str = ""
    queried_by: list[dict[str, object]] = field(default_factory=list)
    failed_check: bool | None = None
    """Whether this site's rows contradict the model's risks. None if that was not checked."""
    warnings: list[str] = field(default_factory=list)

    @property
    def reference(self) -> str:
        return f"{self.name}@{self.version}"


def registered(handle: PartyHandle, seconds: float = _CALL_SECONDS) -> list[Manifest]:
    """The models that the coordinator lists, or none if it does not answer in time."""

    async def ask(runtime: Runtime) -> list[bytes]:
        remote = runtime.remotes.to(runtime.trust.roster.coordinator, "coordinator")
        return await remote.parts(ListModelsRequest(), seconds)

    with suppress(FedSpnError):
        return [decode(ListModelsResponse, part).manifest for part in handle.calling(ask)]
    return []


def site_models(handle: PartyHandle, *, asking: bool = False) -> list[SiteModel]:
    """Return the models that this site gave data to or holds shares of.

    With `asking`, it adds those that only the coordinator knows of, as after the loss of a disk.
    """
    ledger, me, found, sites = handle.state, handle.name, dict[str, SiteModel](), {}
    for entry in ledger.jobs("stored AND coalesce(outcome, '') NOT IN ('failed', 'cancelled')"):
        request, spec = entry.request, entry.spec
        if spec and kind_of(request).makes_new_model:
            job, epsilon = request.job_id, request.options.epsilon
            sites[job] = list(spec.cast.sites) or [me]
            created = datetime.fromtimestamp(request.created_at, UTC)
            known = request.model, spec.version, job, created, request.purpose, me in sites[job]
            found[job] = SiteModel(*known, epsilon=epsilon or None)
    held = [holding.manifest for holding in handle.shares.inventory().holdings]
    listed = [m for m in registered(handle) if me in m.trained_by] if asking else []
    for m in (*held, *listed):
        sites[m.job_id], created = list(m.trained_by), datetime.fromtimestamp(m.created_at, UTC)
        model = SiteModel(m.name, m.version, m.job_id, created, m.purpose, me in m.trained_by)
        model.dataset = m.dataset if model.gave_data else ""
        model.epsilon = m.privacy.epsilon or None
        found.setdefault(m.job_id, model).holds_shares |= m in held
    used, reasons = uses(ledger.database), ledger.reasons()
    states = {(m.name, m.version): "deletion requested" for m in ledger.deletion_requests()}
    states |= {(m.name, m.version): "deleted" for m in ledger.deleted()}
    withdrawals = Notices(None, handle.config.state, load_roster(handle.config.roster)).withdrawals
    for job, model in found.items():
        if job in used:
            model.dataset, model.rows = used[job].dataset, json.loads(used[job].used)["rows"]
            if used[job].failed_check is not None:
                model.failed_check = bool(used[job].failed_check)
        signed = ((name, withdrawals.get((job, name))) for name in sites[job])
        texts = (withdrawal_text(name, each.reason) for name, each in signed if each)
        model.reason = next(texts, reasons.get(model.reference, ""))
        usual = states.get((model.name, model.version), model.state)
        model.state = "withdrawn" if model.reason else usual
        if model.failed_check and model.state not in ("withdrawn", "deleted"):
            model.warnings.append(wording.FAILED_CHECK.format(model=model.reference))
    return sorted(found.values(), key=lambda model: (model.name, model.version))


def add_queriers(handle: PartyHandle, models: list[SiteModel]) -> list[str]:
    """Asks every holder, and returns why some could not say. Each sees only its own quorums."""

    async def ask(runtime: Runtime) -> tuple[dict[str, list[bytes]], dict[str, FedSpnError]]:
        others = (name for name in runtime.trust.roster.holders if name != handle.name)
        party, request = runtime.remotes.party, GetUsageRequest()
        return await ask_each(others, lambda name: party(name).parts(request, _CALL_SECONDS))

    answers, failures = handle.calling(ask) if models else ({}, {})
    lines = [decode(GetUsageResponse, part) for parts in answers.values() for part in parts]
    lines += usage(handle.config.state, handle.shares, handle.name)
    for model in models:
        own = [line for line in lines if line.model == model.reference]
        for client in sorted({line.client for line in own}):
            seen = [line for line in own if line.client == client]
            model.queried_by.append(
                {
                    "client": client,
                    "rows": max(line.rows for line in seen),
                    "exported": any(line.exported for line in seen),
                    "last": max(line.last for line in seen),
                }
            )
    return list(map(str, failures.values()))
