"""Finding a model at the parties themselves, so that queries do not need the coordinator."""

import asyncio

from fedspn.base.errors import FedSpnError, NotFoundError, UnavailableError
from fedspn.base.wire.manifests import reference_text
from fedspn.v1.gateway_pb2 import DescribeModelResponse
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.party_pb2 import GetOffersRequest, GetOffersResponse
from services.common.inventory import Inventories, withdrawn
from services.common.rpc_client import outcome
from services.common.runtime import Runtime

_STRAGGLER_SECONDS = 1.0
_WORDS = {
    "damaged": "has damaged shares",
    "missing": "has no shares",
    "stale": "has shares from before a refresh",
}
_Outcomes = dict[str, GetOffersResponse | FedSpnError]


def _describe(wanted: ModelVersion, outcomes: _Outcomes, needed: int) -> DescribeModelResponse:
    responses = {n: o for n, o in outcomes.items() if isinstance(o, GetOffersResponse)}
    stored = Inventories({name: response.inventory for name, response in responses.items()})
    published, name = stored.published(), reference_text(wanted)
    if not published:
        if reason := withdrawn(wanted, stored.reasons):
            raise NotFoundError(reason)
        if len(responses) >= needed:
            damaged = any(response.inventory.damaged for response in responses.values())
            hint = "its shares are damaged" if damaged else "see `fedspn models list`"
            raise NotFoundError(f"there is no model {name!r}; {hint}")
        raise UnavailableError("; ".join(str(outcomes[n]) for n in outcomes if n not in responses))
    manifest = published[-1]
    holders, needed = stored.holders(manifest), 2 * manifest.sharing.threshold + 1
    if len(holders) < needed:
        absent = [party for party in manifest.sharing.holders if party not in holders]
        reasons = [
            f"site {party} {_WORDS[stored.state(party, manifest)]} (run `fedspn models repair`)"
            if party in responses
            else str(outcomes.get(party, f"site {party} has left the roster"))
            for party in absent
        ]
        raise UnavailableError(
            f"{reference_text(manifest)} needs {needed} sites and is missing "
            f"{', '.join(absent)}: {'; '.join(reasons)}",
            party=absent[0],
        )
    offers = [
        offer
        for response in (responses[party] for party in holders)
        for holding, offer in zip(response.inventory.holdings, response.offers, strict=True)
        if holding.manifest == manifest
    ]
    withdrawal = withdrawn(wanted, stored.reasons, after=manifest.version)
    return DescribeModelResponse(manifest=manifest, offers=offers, withdrawal=withdrawal or "")


async def describe(
    runtime: Runtime, wanted: ModelVersion, client: str, timeout: float
) -> DescribeModelResponse:
    """Ask every holder for its offer of the model, and return the description.

    It stops waiting for a slow holder once the others make a quorum. Otherwise it waits up to
    `timeout` seconds, and raises UnavailableError.
    """
    roster, request = runtime.trust.roster, GetOffersRequest(model=wanted, client=client)
    tasks = {
        name: asyncio.create_task(
            outcome(runtime.remotes.party(name).call(request, GetOffersResponse, timeout))
        )
        for name in roster.holders
    }
    try:
        while True:
            _, pending = await asyncio.wait(tasks.values(), timeout=_STRAGGLER_SECONDS)
            outcomes = {name: task.result() for name, task in tasks.items() if task.done()}
            try:
                return _describe(wanted, outcomes, 2 * roster.threshold + 1)
            except UnavailableError:
                if not pending:
                    raise
    finally:
        for task in tasks.values():
            task.cancel()
