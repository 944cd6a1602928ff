"""A party's part in moving a model to a fresh sharing."""

import asyncio
from contextlib import nullcontext

from fedspn.base.errors import JobError
from fedspn.base.wire.manifests import circuit_of, points_of
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from services.jobs.kinds.refresh import Refresh
from services.party.work.base import PartyJob, StageCall
from smpc.channel import MessageKind
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import InputParty
from smpc.session import Session
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.model_check import check_model
from spn.secure.model.resharing import reshare_model


async def _only_greet(giver: InputParty, copy: int) -> None:
    """A site's greeting is its consent, and it has nothing else to give."""


class RefreshWork(PartyJob):
    kind = Refresh

    async def check(self, call: StageCall) -> None:
        """It reads no table, so the job's admission was all there is to check."""

    async def reshare(self, call: StageCall) -> list[SharedParameters]:
        source, party, holders = self._spec.source, self._party, self._participants.holders
        run = await self._claimed(call, self._participants.sites)
        if not self._computes(call.stage):
            await party.peers.give(run, call.response.traffic, _only_greet)
            return []
        old = None
        if party.name in self._spec.dealers:
            old = await asyncio.to_thread(party.shares.load, source)
            if old is None:
                raise JobError(f"site {party.name} no longer has intact shares to deal; try again")
        circuit, threshold = circuit_of(source), source.sharing.threshold
        old_points = points_of(source.sharing)
        dealers = {holders.index(name): old_points[name] for name in self._spec.dealers}

        async def program(session: Session, copy: int) -> tuple[SharedParameters, set[int]]:
            for giver in run.places(run.givers):
                await session.channel.receive(giver, MessageKind.JOIN)
            own = old.parameters if old else None
            shares, damaged = await reshare_model(session, circuit, dealers, threshold, own)
            if session.protocol >= ProtocolVersion.V3:
                await check_model(session, circuit, shares)
            return shares, damaged

        with party.shares.watching(old) if old else nullcontext():
            results = await party.peers.compute(run, call.response.traffic, program)
        for place in results[0][1]:
            call.response.warnings.append(
                f"the shares of site {holders[place]} were damaged, and have been replaced; "
                "test its memory and its disk"
            )
        return [shares for shares, _ in results]

    async def store(self, call: StageCall) -> None:
        if not self._computes(call.stage):
            return
        manifest = Manifest()
        manifest.CopyFrom(self._spec.source)
        if self._request.queriers:
            manifest.queriers[:], manifest.members[:] = (
                self._request.queriers,
                self._spec.cast.members,
            )
        await self._store(call, manifest, call.attempt.results[pb.STAGE_RESHARE])
