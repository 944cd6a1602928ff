"""A party's part in moving a model to a fresh sharing."""

import asyncio

from fedspn.base.errors import JobError
from fedspn.base.wire.manifests import circuit_of, points_of
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from services.party.work.base import SiteJob, Turn
from spn.secure.evaluation import SharedParameters
from spn.secure.resharing import reshare_model


class Resharing(SiteJob):
    async def check(self, turn: Turn) -> None:
        """It reads no table, so the job's admission was all there is to check."""

    async def reshare(self, turn: Turn) -> SharedParameters:
        source, site, old = self._spec.source, self._site, None
        if site.name in self._spec.dealers:
            old = await asyncio.to_thread(site.shares.load, source)
            if old is None:
                raise JobError(f"site {site.name} no longer has intact shares to deal; try again")
        circuit, parties = circuit_of(source), list(turn.attempt.sharing.holders)
        points = {
            parties.index(name): points_of(source.sharing)[name] for name in self._spec.dealers
        }
        async with self._session(turn) as session:
            return await reshare_model(session, circuit, points, old)

    async def store(self, turn: Turn) -> None:
        manifest = Manifest()
        manifest.CopyFrom(self._spec.source)
        await self._store(turn, manifest, turn.attempt.results[pb.STAGE_RESHARE])
