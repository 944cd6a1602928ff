"""A party's part in training a model that stays on shares."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from fedspn.base.errors import JobError, RefusedError
from fedspn.base.trust.signing import decode
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest, RareValues
from services.common.logs import log
from services.jobs.kinds.training import Training
from services.party.state.data_provenance import note_held_out
from services.party.state.fit_store import Snapshot
from services.party.work.base import Computation, JobAttempt, StageCall
from services.party.work.modelling import ModelJob
from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.channel import MessageKind
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import InputParty
from smpc.shares import Shared
from spn.hazard.support import Support, TooLittleFollowUpError
from spn.learning.local_em import FitLimits
from spn.learning.training import Prepared, fit_site, fit_survival_site
from spn.learning.validation import Validation
from spn.limits import FEWEST_FITTED_ROWS
from spn.outcome.regression import Outcome
from spn.secure.hazard import folding
from spn.secure.hazard import regression as hazard_regression
from spn.secure.hazard import site_check as hazard_check
from spn.secure.hazard.evaluation import entry_mixture
from spn.secure.learning import holdout, learned_stack, rare_values, validation
from spn.secure.learning.methods import Pooling, average, joint, stack
from spn.secure.learning.methods.joint_state import JointState
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.model_check import check_model
from spn.secure.model.resharing import reshare_model
from spn.secure.outcome import frame_tilting, regression, site_check, tilting

T = TypeVar("T")
_POOLING: dict[str, Pooling] = {"stack": stack, "average": average}


@dataclass(frozen=True, repr=False)
class _CheckedRegression:
    regression: regression.Regression | hazard_regression.HazardRegression
    any_check_failed: bool = False
    own_check_failed: bool | None = None
    is_enough: tuple[bool, ...] = ()
    """For a survival model: what was opened of the follow-up."""


@dataclass(frozen=True, repr=False)
class _Pooled(Generic[T]):
    """The result of a stage that also finds the rare values."""

    value: T
    rare_values: tuple[int, ...] | None
    """None in a job with a party of an earlier release."""


@dataclass(frozen=True, repr=False)
class _Weights:
    log_weights: Shared
    frame: learned_stack.PooledFrame | None

    def with_leaves(self, log_leaves: Shared) -> SharedParameters:
        plain = SharedParameters(log_leaves, self.log_weights)
        return self.frame.beside(plain) if self.frame else plain


def _models_of(attempt: JobAttempt) -> list[SharedParameters]:
    """For each copy of the computation, from the last stage that has changed the model."""
    results = attempt.results
    if pb.STAGE_FOLD in results:
        return list(results[pb.STAGE_FOLD])
    if pb.STAGE_EM in results:
        return [state.value.parameters for state in results[pb.STAGE_EM]]
    pairs = zip(results[pb.STAGE_LEAVES], results[pb.STAGE_WEIGHTS], strict=True)
    return [weights.with_leaves(leaves.value) for leaves, weights in pairs]


def _latest_model(run: Computation) -> SharedParameters:
    return _models_of(run.attempt)[run.copy]


class TrainingWork(ModelJob):
    kind = Training
    _preparing: asyncio.Task[list[Prepared]] | None = None

    @property
    def _outcome(self) -> Outcome:
        assert self._plan.outcome is not None
        return self._plan.outcome

    @property
    def _place(self) -> int:
        return self._participants.sites.index(self._party.name)

    @property
    def _fewest_fitted_rows(self) -> int:
        """The policy's `min_rows` does not bound a site's part of a cohort. So that part must be
        large enough for one component, or the components would describe a handful of patients."""
        if not self._request.options.where:
            return FEWEST_FITTED_ROWS
        return max(FEWEST_FITTED_ROWS, self._party.config.policy.min_rows_per_component)

    async def _rows_that_count(self) -> int:
        return (await self._prepared())[0].weighted_rows

    def _too_small(self) -> str:
        if self._options.method == "joint":
            return super()._too_small()
        return (
            f"{super()._too_small()}, or use --method joint, which also counts the sites that "
            "have too few to fit components of their own"
        )

    def _fit_alone(self, snapshot: Snapshot) -> Prepared:
        party, policy = self._party, self._party.config.policy
        terms = FitLimits(
            policy.min_rows_per_component,
            self._checkpoint,
            snapshot.key,
            policy.min_rows,
            self._fewest_fitted_rows,
        )
        if self._plan.survival:
            follow_up = self._follow_up(snapshot)
            prepared = fit_survival_site(self._plan, self._place, snapshot.codes, follow_up, terms)
        else:
            prepared = fit_site(self._plan, self._place, snapshot.codes, terms)
        self._checkpoint()
        note_held_out(party.state.database, self._id, len(prepared.holdout.held_out))
        party.fits.save(self._id, prepared)
        log.info("local EM finished")
        return prepared

    async def _prepare_once(self) -> list[Prepared]:
        if (prepared := await asyncio.to_thread(self._party.fits.load, self._id)) is None:
            try:
                snapshot = await self._snapshot()  # first, so that a hung source holds up no other
                async with self._fitting:
                    prepared = await asyncio.to_thread(self._fit_alone, snapshot)
            except asyncio.CancelledError:
                self.stop()
                raise
            finally:
                self._reading = None
        return [prepared, deepcopy(prepared)]

    async def _prepared(self) -> list[Prepared]:
        """For each copy of the computation. It runs once, even if the coordinator's call breaks."""
        if self._preparing is None:
            self._preparing = self._party.runtime.background.start(self._prepare_once())
        return await asyncio.shield(self._preparing)

    async def _pool_prepared(
        self,
        call: StageCall,
        program: Callable[[Computation], Awaitable[T]],
        give: Callable[[Any], Iterable[Elements]],
        after_giving: Callable[[InputParty], Awaitable[None]] | None = None,
    ) -> list[T]:
        """`_pool`, where `give` takes what this site has prepared."""
        prepared = await self._prepared() if self._gives else []
        return await self._pool(call, program, lambda copy: give(prepared[copy]), after_giving)

    async def check(self, call: StageCall) -> None:
        if self._preparing is None:  # after the fit, the table is not kept in memory
            await super().check(call)

    async def fit(self, call: StageCall) -> None:
        await self._prepared()

    async def leaves(self, call: StageCall) -> list[_Pooled[Shared]]:
        method, plan = _POOLING[self._plan.options.method], self._plan
        return await self._pool_and_find_rare_values(
            call,
            lambda run: method.pool_leaves(run.session, run.inputs, plan),
            lambda own: method.give_leaves(plan, self._place, own.fit),
        )

    async def _pool_and_find_rare_values(
        self,
        call: StageCall,
        program: Callable[[Computation], Awaitable[T]],
        give: Callable[[Any], Iterable[Elements]],
    ) -> list[_Pooled[T]]:
        """`_pool_prepared`, and in the stage's last part also the search for rare values."""
        is_last_part = call.part == self._steps[call.stage].parts - 1
        searches = is_last_part and self._protocol >= ProtocolVersion.V3

        def give_all(own: Prepared) -> Iterator[Elements]:
            yield from give(own)
            if searches:
                yield from rare_values.give(own)

        async def whole_program(run: Computation) -> _Pooled[T]:
            value, rare = await program(run), None
            if searches:
                rare = await rare_values.find(run.session, run.inputs, sum(self._plan.sizes))
            return _Pooled(value, rare)

        return await self._pool_prepared(call, whole_program, give_all)

    async def weights(self, call: StageCall) -> list[_Weights]:
        """Pools the weights, and all of a learned structure."""
        method, plan = _POOLING[self._plan.options.method], self._plan

        def give(own: Any) -> Iterator[Elements]:
            yield from method.give_weights(plan, self._place, own.fit)
            if plan.frame:
                yield from learned_stack.give(plan, own.fit, own.structure)

        async def program(run: Computation) -> _Weights:
            given = run.session, run.inputs, plan
            weights = await method.pool_weights(*given)
            return _Weights(weights, await learned_stack.pool(*given) if plan.frame else None)

        return await self._pool_prepared(call, program, give)

    async def em(self, call: StageCall) -> list[_Pooled[JointState]]:
        plan, protocol = self._plan, self._protocol
        step = joint.schedule_of(plan, protocol).step_of(call.part)
        if step is None:
            return list(call.attempt.results.get(pb.STAGE_EM, []))

        async def program(run: Computation) -> JointState:
            state = run.result_of(pb.STAGE_EM).value if step else joint.start(plan, protocol)
            await state.step(run.session, run.inputs, step)
            return state

        return await self._pool_and_find_rare_values(
            call, program, lambda own: joint.give_step(plan, own.fit, step, protocol)
        )

    async def regression(self, call: StageCall) -> list[_CheckedRegression]:
        plan, verdicts = self._plan, list[bool | None]()
        checks = self._protocol >= ProtocolVersion.V3

        def give(own: Any) -> Iterator[Elements]:
            if plan.survival:
                yield from hazard_regression.give(plan.survival, own.hazards, own.support)
            else:
                yield from regression.give(self._outcome, own.parabola, self._protocol)
            if checks:
                yield from site_check.give(own.check)

        async def hear_verdict(giver: InputParty) -> None:
            verdicts.append(any(field.to_integers(await giver.own_result())))

        async def program(run: Computation) -> _CheckedRegression:
            given = run.session, run.inputs
            if layout := plan.survival:
                bits = await hazard_regression.open_support(*given, layout)
                hazards = await hazard_regression.pool(*given, layout, plan.sampled_rows, bits)
                failed = await hazard_check.check_sites(*given, plan, hazards)
                return _CheckedRegression(hazards, *failed, bits)
            fitted = await regression.pool(*given, plan, self._outcome)
            if not checks:
                return _CheckedRegression(fitted)
            failed = await site_check.check_sites(*given, plan, self._outcome, fitted)
            return _CheckedRegression(fitted, *failed)

        results = await self._pool_prepared(call, program, give, hear_verdict if checks else None)
        self._support(results)  # only now, so that no site is left waiting in the session
        verdicts += [result.own_check_failed for result in results]
        if checks and (failed := self._party.peers.agreed(verdicts)) is not None:
            await asyncio.to_thread(self._note_check, failed=failed)
        return results

    def _support(self, fitted: Sequence[_CheckedRegression]) -> Support | None:
        """At the holders of a survival model. Raises JobError if there can be no such model."""
        if not (fitted and self._plan.survival):
            return None
        is_enough = self._party.peers.agreed([each.is_enough for each in fitted])
        try:
            return Support.read(self._plan.survival, is_enough)
        except TooLittleFollowUpError as error:
            raise JobError(str(error)) from None

    async def fold(self, call: StageCall) -> list[SharedParameters]:
        def program(run: Computation) -> Awaitable[SharedParameters]:
            fitted = run.result_of(pb.STAGE_REGRESSION).regression
            if layout := self._plan.survival:
                return folding.fold(run.session, layout, _latest_model(run), fitted)
            if frames := self._plan.site_frames:
                model = _latest_model(run)
                return frame_tilting.fold(run.session, self._outcome, frames, model, fitted)
            return tilting.fold(run.session, self._outcome, _latest_model(run), fitted)

        return await self._compute(call, program)

    async def holdout(self, call: StageCall) -> list[float | None]:
        plan = self._plan

        def program(run: Computation) -> Awaitable[float | None]:
            model = _latest_model(run)
            scored = entry_mixture(plan.survival, model) if plan.survival else model
            return holdout.mean_log_density(run.session, run.inputs, plan, scored)

        return await self._pool_prepared(
            call,
            program,
            lambda own: holdout.give(plan, self._participants.threshold, own.holdout),
        )

    async def validation(self, call: StageCall) -> list[Validation]:
        plan, outcome = self._plan, self._outcome

        def program(run: Computation) -> Awaitable[Validation]:
            return validation.validate(run.session, run.inputs, plan, outcome, _latest_model(run))

        return await self._pool_prepared(
            call,
            program,
            lambda own: holdout.give_rows(plan, self._participants.threshold, own.holdout),
        )

    async def store(self, call: StageCall) -> None:
        if self._gives:
            await self._require_unchanged()
        if not self._computes(call.stage):
            return
        last = self._steps[self._steps[call.stage].after[0]]
        manifest = self._scored_manifest(call) if self._computes(last.stage) else None
        all_have_it = self._participants.computing(last) == self._participants.holders
        circuit, checks = self._plan.circuit, self._protocol >= ProtocolVersion.V3

        async def program(run: Computation) -> tuple[Manifest, SharedParameters]:
            if manifest and all_have_it:
                described, shares = manifest, _latest_model(run)
            else:
                described, shares = await self._spread(run, manifest)
            if checks:
                await check_model(run.session, circuit, shares)
            return described, shares

        if manifest and all_have_it and not checks:  # older parties hold no session here
            await self._store(call, manifest, _models_of(call.attempt))
            return
        manifests, copies = zip(*await self._compute(call, program), strict=True)
        await self._store(call, self._party.peers.agreed(manifests), copies)

    def _scored_manifest(self, call: StageCall) -> Manifest:
        results, agreed = call.attempt.results, self._party.peers.agreed
        score, validated = (
            agreed(results.get(stage, [None])) for stage in (pb.STAGE_HOLDOUT, pb.STAGE_VALIDATION)
        )
        fitted = results.get(pb.STAGE_REGRESSION, [])
        manifest = self._manifest(score, validated, self._support(fitted))
        pooled = results.get(pb.STAGE_EM) or results[pb.STAGE_LEAVES]
        if (rare := agreed([each.rare_values for each in pooled])) is not None:
            flags = np.isin(np.arange(sum(self._plan.sizes)), rare).tolist()
            manifest.rare_values.CopyFrom(RareValues(is_rare=flags))
        if fitted:
            manifest.failed_site_check = agreed([each.any_check_failed for each in fitted])
        return manifest

    async def _spread(
        self, run: Computation, own: Manifest | None
    ) -> tuple[Manifest, SharedParameters]:
        """Gives the model to the holders that did not compute it, and so have no manifest yet."""
        session, threshold, manifest = run.session, self._participants.threshold, own
        if own and session.me == 0:
            for peer in session.to_peer:
                session.channel.send(peer, MessageKind.OPEN, own.SerializeToString())
        else:
            told = decode(Manifest, await session.channel.receive(0, MessageKind.OPEN))
            manifest = own or self._with_scores_of(told)
            if told != manifest:
                first = self._participants.holders[0]
                message = f"site {self._party.name} refuses the manifest of site {first}"
                raise RefusedError(f"{message}: it is not that of the signed job", party=first)
        assert manifest is not None
        dealers = {place: place + 1 for place in range(threshold + 1)}
        model = _latest_model(run) if own else None
        shares, _ = await reshare_model(session, self._plan.circuit, dealers, threshold, model)
        return manifest, shares

    def _with_scores_of(self, told: Manifest) -> Manifest:
        """This holder's own manifest. The others that computed the scores vouch for those."""
        score = told.holdout_log_density if told.HasField("holdout_log_density") else None
        manifest = self._manifest(score, None)
        if told.HasField("validation"):
            manifest.validation.CopyFrom(told.validation)
        if told.HasField("rare_values"):
            manifest.rare_values.CopyFrom(told.rare_values)
        if told.HasField("follow_up"):
            manifest.follow_up.CopyFrom(told.follow_up)
        manifest.failed_site_check = told.failed_site_check
        return manifest
