"""The models that a site has a part in, and who has queried them."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import pairwise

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
from services.party.query_history import own_usage
from services.party.state.data_provenance import uses
from services.party.withdrawals import confirming_holders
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
    notes: list[str] = field(default_factory=list)
    unconfirmed: list[str] = field(default_factory=list)
    """After this site's withdrawal: the holders that have not confirmed, and may still answer."""

    @property
    def reference(self) -> str:
        return f"{self.name}@{self.version}"


def registered(handle: PartyHandle, seconds: float = _CALL_SECONDS) -> list[Manifest] | None:
    """Return the models that the coordinator lists, or None if it does not answer in time."""

    async def ask(runtime: Runtime) -> list[bytes]:
        remote = runtime.remotes.to(runtime.trust.roster.coordinator, "coordinator")
        return await remote.parts(ListModelsRequest(), seconds)

    with suppress(FedSpnError):
        return [decode(ListModelsResponse, part).manifest for part in handle.calling(ask)]
    return None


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
    listed = [m for m in registered(handle) or [] if me in m.trained_by] if asking else []
    for m in (*held, *listed):
        sites[m.job_id], created = list(m.trained_by), datetime.fromtimestamp(m.created_at, UTC)
        model = SiteModel(m.name, m.version, m.job_id, created, m.purpose, me in m.trained_by)
        model.dataset = m.dataset if model.gave_data else ""
        model.epsilon = m.privacy.epsilon or None
        found.setdefault(m.job_id, model).holds_shares |= m in held
    used, reasons = uses(ledger.database), ledger.reasons()
    states = {(m.name, m.version): "deletion requested" for m in ledger.deletion_requests()}
    states |= {(m.name, m.version): "deleted" for m in ledger.deleted()}
    roster, confirmed = load_roster(handle.config.roster), confirming_holders(ledger.database)
    withdrawals = Notices(None, handle.config.state, roster).withdrawals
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
        if (job, me) in withdrawals:
            model.unconfirmed = sorted({*roster.holders} - {me} - confirmed.get(job, set()))
        if model.failed_check and model.state not in ("withdrawn", "deleted"):
            model.warnings.append(wording.FAILED_CHECK.format(model=model.reference))
    models = sorted(found.values(), key=lambda model: (model.name, model.version))
    for earlier, later in pairwise(models):
        if earlier.name == later.name and (
            note := wording.fewer_rows(earlier.rows, later.rows, earlier.reference)
        ):
            later.notes.append(note)
    return models


def unconfirmed_withdrawals(handle: PartyHandle) -> list[tuple[str, list[str]]]:
    """Each model that this site withdrew from and that may still answer, and at which holders.

    They come from its notices, as a site that lost its database has no other record of them.
    """
    roster, confirmed = load_roster(handle.config.roster), confirming_holders(handle.state.database)
    others = {*roster.holders} - {handle.name}
    return sorted(
        (f"{each.model}@{each.version}", sorted(silent))
        for (job, site), each in Notices(None, handle.config.state, roster).withdrawals.items()
        if site == handle.name and (silent := others - confirmed.get(job, set()))
    )


def add_queriers(handle: PartyHandle, models: list[SiteModel], *, asking: bool = True) -> list[str]:
    """Fills in `queried_by`, and returns why some queries may be missing from it.

    Each holder sees only the queries that it took part in, so with `asking` all are asked.
    """

    async def ask(runtime: Runtime) -> tuple[dict[str, list[bytes]], dict[str, FedSpnError]]:
        others = (name for name in runtime.trust.roster.holders if name != handle.name)
        party, request = runtime.remotes.party, GetUsageRequest()
        return await ask_each(others, lambda name: party(name).parts(request, _CALL_SECONDS))

    lines, gaps = own_usage(handle.state.database), list[str]()
    if not asking:
        gaps.append("the other holders have not been asked yet")
    elif any(model.gave_data for model in models):
        answers, failures = handle.calling(ask)
        lines += [decode(GetUsageResponse, part) for parts in answers.values() for part in parts]
        gaps += map(str, failures.values())
    if others := [model.reference for model in models if not model.gave_data]:
        gaps.append(
            f"other holders say who queried {', '.join(others[:5])} only to its sites, and this "
            "site gave it no data"
        )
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
    return gaps
