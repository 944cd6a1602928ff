"""Each party's latest inventory, so that it need only send what has changed."""

from fedspn.v1.party_pb2 import GetInventoryRequest, GetInventoryResponse
from services.common.inventory import holding_key
from services.common.rpc_client import Remote


def _completed(answer: GetInventoryResponse, known: GetInventoryResponse) -> GetInventoryResponse:
    if not answer.changes_only:
        return answer
    inventory, earlier = answer.inventory, known.inventory
    replaced = {*answer.gone, *map(holding_key, inventory.holdings)}
    inventory.holdings.extend(h for h in earlier.holdings if holding_key(h) not in replaced)
    if answer.rest_unchanged:
        answer.kept.extend(known.kept)
        inventory.damaged.extend(earlier.damaged)
        inventory.deleted.extend(earlier.deleted)
        inventory.reasons.update(earlier.reasons)
    return answer


class InventoryCache:
    def __init__(self) -> None:
        self._known: dict[str, GetInventoryResponse] = {}

    async def fetch(self, party: Remote, timeout: float) -> GetInventoryResponse:
        """The whole inventory. Releases 0.1 and 0.2 send all of it every time."""
        known = self._known.get(party.link.member, GetInventoryResponse())
        request = GetInventoryRequest(known=known.digest)
        answer = _completed(await party.call(request, GetInventoryResponse, timeout), known)
        self._known[party.link.member] = answer
        return answer
