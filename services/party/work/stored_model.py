"""What all jobs do alike that put the sites' rows through a stored model."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cached_property

from fedspn.base.errors import BudgetError, JobError
from fedspn.base.trust.signing import verify_request
from fedspn.base.wire.manifests import circuit_of, reference_text
from fedspn.v1.job_pb2 import JobRequest
from services.party.state.query_budgets import charge_job
from services.party.work.base import StageCall
from services.party.work.reading import ReadingJob
from spn.model.circuit import Circuit
from spn.secure.model.evaluation import SharedParameters


class StoredModelJob(ReadingJob):
    """For a kind that reads data and takes a model. Its holders have the model's own points.

    Before every stage, each holder has checked that the requester may still query the model.
    """

    @cached_property
    def _circuit(self) -> Circuit:
        return circuit_of(self._spec.source)

    async def check(self, call: StageCall) -> None:
        self._kind.check_model(self._spec.source)
        await super().check(call)

    @asynccontextmanager
    async def _model_shares(self) -> AsyncIterator[SharedParameters | None]:
        """This holder's shares, watched for damage while they are in use. None at other parties."""
        party, source = self._party, self._spec.source
        if party.name not in self._participants.holders:
            yield None
            return
        if (loaded := await asyncio.to_thread(party.shares.load, source)) is None:
            name = reference_text(source)
            raise JobError(f"site {party.name} no longer has intact shares of {name}; try again")
        with party.shares.watching(loaded):
            yield loaded.parameters

    async def _charge_requester(self, rows: int) -> None:
        """At a holder, takes so many rows from the requester's query budget, once for the job."""
        party = self._party
        if party.name not in self._participants.holders:
            return
        verifier, model = party.runtime.trust.verify, reference_text(self._spec.source)
        requester, request = verify_request(verifier, self._spec.request, JobRequest, ["operator"])
        account = party.state.database, party.config.policy.budgets, requester
        try:
            await asyncio.to_thread(charge_job, *account, request, model, rows, int(time.time()))
        except BudgetError as error:
            raise BudgetError(f"site {party.name} refuses the job: {error}") from None
