"""A party's part in training a model that stays on shares."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from services.common.logs import log
from services.party.uses import note_held_out
from services.party.work.base import Turn
from services.party.work.modelling import ModelJob
from services.party.work.reading import Table
from smpc.field import Elements
from smpc.inputs import Inputs
from smpc.session import Session
from smpc.shares import Shared
from spn.plan import Plan
from spn.regression import Outcome
from spn.secure import folding, holdout, regression, validation
from spn.secure.evaluation import SharedParameters
from spn.secure.methods import Pooling, average, joint, stack
from spn.site import Terms
from spn.training import Prepared, fit_site
from spn.validation import Validation

T = TypeVar("T")
_POOLING: dict[str, Pooling] = {"stack": stack, "average": average}


class Training(ModelJob):
    _preparing: asyncio.Task[Prepared] | None = None

    @property
    def _outcome(self) -> Outcome:
        assert self._plan.outcome is not None
        return self._plan.outcome

    @property
    def _place(self) -> int:
        return self._cast.sites.index(self._site.name)

    def _prepare(self, table: Table) -> Prepared:
        site, policy = self._site, self._site.config.policy
        terms = Terms(policy.min_rows_per_component, self._checkpoint, table.key, policy.min_rows)
        prepared = fit_site(self._plan, self._place, table.codes, terms)
        self._checkpoint()
        note_held_out(site.ledger.database, self._id, len(prepared.holdout.held_out))
        site.fits.save(self._id, prepared)
        log.info("local EM finished")
        return prepared

    async def _prepare_once(self) -> Prepared:
        if (prepared := await asyncio.to_thread(self._site.fits.load, self._id)) is not None:
            return prepared
        try:
            async with self._fitting:
                return await asyncio.to_thread(self._prepare, await self._table())
        except asyncio.CancelledError:
            self.stop()
            raise
        finally:
            self._reading = None

    async def _prepared(self) -> Prepared:
        """The local work runs once, and goes on if the coordinator's call breaks."""
        if self._preparing is None:
            self._preparing = self._site.runtime.background.start(self._prepare_once())
        return await asyncio.shield(self._preparing)

    async def _pool_prepared(
        self,
        turn: Turn,
        give: Callable[[Any], Iterable[Elements]],
        program: Callable[..., Awaitable[T]],
        *more: Callable[[], object],
    ) -> T | None:
        """`program` takes a session, the inputs, the plan, and what `more` gives at a holder."""

        async def given() -> Iterable[Elements]:
            return give(await self._prepared())

        def run(session: Session, inputs: Inputs) -> Awaitable[T]:
            return program(session, inputs, self._plan, *(each() for each in more))

        return await self._pool(turn, given, run)

    @staticmethod
    def _model(turn: Turn) -> SharedParameters:
        """The latest of this attempt."""
        results = turn.attempt.results
        if pb.STAGE_FOLD in results:
            model: SharedParameters = results[pb.STAGE_FOLD]
        elif pb.STAGE_EM in results:
            model = results[pb.STAGE_EM].parameters
        else:
            model = SharedParameters(results[pb.STAGE_LEAVES], results[pb.STAGE_WEIGHTS])
        return model

    async def check(self, turn: Turn) -> None:
        _ = self._plan
        if self._gives and self._preparing is None:
            await self._table()

    async def fit(self, turn: Turn) -> None:
        await self._prepared()

    async def leaves(self, turn: Turn) -> Shared | None:
        method = _POOLING[self._plan.options.method]
        return await self._pool_prepared(
            turn,
            lambda own: method.give_leaves(self._plan, self._place, own.fit),
            method.pool_leaves,
        )

    async def weights(self, turn: Turn) -> Shared | None:
        method = _POOLING[self._plan.options.method]
        return await self._pool_prepared(
            turn,
            lambda own: method.give_weights(self._plan, self._place, own.fit),
            method.pool_weights,
        )

    async def em(self, turn: Turn) -> joint.JointFit | None:
        async def step(session: Session, inputs: Inputs, plan: Plan) -> joint.JointFit:
            state = turn.attempt.results[pb.STAGE_EM] if turn.part else joint.JointFit(plan)
            await state.step(session, inputs, turn.part)
            return state

        return await self._pool_prepared(
            turn, lambda own: joint.give_step(self._plan, own.fit, turn.part), step
        )

    async def regression(self, turn: Turn) -> regression.Regression | None:
        return await self._pool_prepared(
            turn,
            lambda own: regression.give(self._outcome, own.parabola),
            regression.pool,
            lambda: self._outcome,
        )

    async def fold(self, turn: Turn) -> SharedParameters:
        fitted = turn.attempt.results[pb.STAGE_REGRESSION]
        async with self._session(turn) as session:
            return await folding.fold(session, self._outcome, self._model(turn), fitted)

    async def holdout(self, turn: Turn) -> float | None:
        threshold = turn.attempt.sharing.threshold
        return await self._pool_prepared(
            turn,
            lambda own: holdout.give(self._plan, threshold, own.holdout),
            holdout.mean_log_density,
            lambda: self._model(turn),
        )

    async def validation(self, turn: Turn) -> Validation | None:
        threshold = turn.attempt.sharing.threshold
        return await self._pool_prepared(
            turn,
            lambda own: holdout.give_rows(self._plan, threshold, own.holdout),
            validation.validate,
            lambda: self._outcome,
            lambda: self._model(turn),
        )

    async def store(self, turn: Turn) -> None:
        if self._gives:
            await self._require_unchanged()
        if not self._computes(turn.stage):
            return
        last = self._steps[self._steps[turn.stage].after[0]]
        own = (self._scored(turn), self._model(turn)) if self._computes(last.stage) else None
        if own and self._cast.computing(last) == self._cast.holders:
            await self._store(turn, *own)
        else:
            dealers = {place: place + 1 for place in range(self._cast.threshold + 1)}
            await self._spread_and_store(turn, dealers, own)

    def _scored(self, turn: Turn) -> Manifest:
        results = turn.attempt.results
        return self._manifest(results.get(pb.STAGE_HOLDOUT), results.get(pb.STAGE_VALIDATION))
