"""The party's RPCs for other parties that want its charge records or the holders' policies."""

import asyncio
import sqlite3
from contextlib import suppress

from fedspn.base.errors import RefusedError
from fedspn.v1 import record_pb2 as pb
from services.common.interceptors import Call
from services.party.context import PartyContext
from services.party.ledger_recovery import LedgerRecovery

SERVICE = pb.DESCRIPTOR.services_by_name["RecordService"]
_GREETING_SECONDS = 1


class RecordService:
    def __init__(self, party: PartyContext, recovery: LedgerRecovery) -> None:
        self._party, self._recovery = party, recovery

    async def start(self) -> None:
        """Catches up with the holders that are up, and then keeps up with them on a timer."""
        policies, background = self._party.policies, self._party.runtime.background
        await asyncio.gather(policies.exchange(starting=True), self._first_refresh())
        background.keep("exchange-policies", policies.run)
        background.keep("recover-ledger", self._recovery.run)

    async def _first_refresh(self) -> None:
        with suppress(OSError, sqlite3.Error):  # a full disk is reported by the next call
            await self._recovery.refresh()

    async def list_charges(
        self, request: pb.ListChargesRequest, call: Call
    ) -> pb.ListChargesResponse:
        caller = call.caller.member
        signed = await asyncio.to_thread(self._recovery.signed_list, caller, request.after)
        return pb.ListChargesResponse(charges=signed)

    async def exchange_policies(
        self, request: pb.ExchangePoliciesRequest, call: Call
    ) -> pb.ExchangePoliciesResponse:
        caller, runtime = call.caller.member, self._party.runtime
        if caller not in runtime.trust.roster.holders:
            raise RefusedError(f"only holders exchange policies, and {caller} holds no shares")
        response = await asyncio.to_thread(self._party.policies.answer, request)
        if request.starting:
            # So that the holders of a new federation are confirmed once the last one is ready.
            greeting = runtime.background.start(self._recovery.greet(caller))
            await asyncio.wait([greeting], timeout=_GREETING_SECONDS)
        return response
