"""What a party tells the coordinator of its shares: only what has changed since it last asked."""

import hashlib
import threading
from collections.abc import Callable
from dataclasses import dataclass

from fedspn.base.wire.manifests import digest
from fedspn.v1.model_pb2 import Holding, Inventory, ModelVersion
from fedspn.v1.party_pb2 import GetInventoryResponse
from services.party.context import PartyContext

_REMEMBERED = 4


@dataclass(frozen=True)
class _Told:
    holdings: dict[str, bytes]
    """By `holding_key`, the digest of the manifest."""
    rest: bytes


class InventoryReports:
    def __init__(self, party: PartyContext, kept: Callable[[], list[ModelVersion]]) -> None:
        self._party, self._kept, self._lock = party, kept, threading.Lock()
        self._told: dict[bytes, _Told] = {}

    def since(self, known: bytes) -> list[GetInventoryResponse]:
        """The parts of an answer. It is whole unless `known` is of a recent one. It blocks."""
        state, (holdings, damaged) = self._party.state, self._party.shares.fingerprints()
        rest = Inventory(damaged=damaged, deleted=state.deleted(), reasons=state.reasons())
        first = GetInventoryResponse(inventory=rest, kept=self._kept())
        now = _Told({key: own for key, (own, _) in holdings.items()}, digest(first))
        listed = (key.encode() + own for key, own in sorted(now.holdings.items()))
        current = hashlib.sha256(now.rest + b"".join(listed)).digest()[:16]
        with self._lock:
            before = self._told.get(known)
            self._told.pop(current, None)
            self._told = dict([*self._told.items(), (current, now)][-_REMEMBERED:])
        if before is not None:
            if before.rest == now.rest:
                first = GetInventoryResponse(rest_unchanged=True)
            first.changes_only = True
            first.gone.extend(before.holdings.keys() - holdings.keys())
        first.digest = current
        changed = (
            Holding(manifest=manifest, published=key.endswith(".shares"))
            for key, (own, manifest) in holdings.items()
            if before is None or before.holdings.get(key) != own
        )
        return [first, *(GetInventoryResponse(inventory=Inventory(holdings=[h])) for h in changed)]
