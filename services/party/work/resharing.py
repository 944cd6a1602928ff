"""A party's part in moving a model to a fresh sharing."""

import asyncio

from fedspn.base.errors import JobError
from fedspn.base.wire.manifests import circuit_of, points_of
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from services.party.work.base import SiteJob, Turn
from smpc.channel import Kind
from spn.secure.evaluation import SharedParameters
from spn.secure.resharing import reshare_model


class Resharing(SiteJob):
    async def check(self, turn: Turn) -> None:
        """It reads no table, so the job's admission was all there is to check."""

    async def reshare(self, turn: Turn) -> SharedParameters | None:
        source, site, old = self._spec.source, self._site, None
        run = await self._claimed(turn, self._cast.sites)
        if not self._computes(turn.stage):  # its greeting is its consent
            async with site.peers.giving(run, turn.response.traffic):
                return None
        if site.name in self._spec.dealers:
            old = await asyncio.to_thread(site.shares.load, source)
            if old is None:
                raise JobError(f"site {site.name} no longer has intact shares to deal; try again")
        circuit, parties = circuit_of(source), list(turn.attempt.sharing.holders)
        points = {
            parties.index(name): points_of(source.sharing)[name] for name in self._spec.dealers
        }
        async with site.peers.session(run, turn.response.traffic) as session:
            for giver in run.places(run.givers):
                await session.channel.receive(giver, Kind.JOIN)
            return await reshare_model(session, circuit, points, old)

    async def store(self, turn: Turn) -> None:
        if not self._computes(turn.stage):
            return
        manifest = Manifest()
        manifest.CopyFrom(self._spec.source)
        if self._request.queriers:
            manifest.queriers[:], manifest.members[:] = (
                self._request.queriers,
                self._spec.cast.members,
            )
        await self._store(turn, manifest, turn.attempt.results[pb.STAGE_RESHARE])
