"""A party's part in training with differential privacy.

Floats differ between machines, so the first holder chooses what to measure, and in the end
announces the model. Nothing rests on its word: every party checks each announcement, the second
holder fits the same sums and compares, and each holder writes the manifest from what it saw opened.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from fedspn.base.errors import RefusedError, UnavailableError
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest, Privacy
from services.jobs.kinds.training import PrivateTraining
from services.party.state.data_provenance import note_held_out
from services.party.state.fit_store import Snapshot
from services.party.work import announcing
from services.party.work.base import Computation, StageCall
from services.party.work.modelling import ModelJob
from services.party.work.noisy import Contribution, NoisyJob, noisy_sum
from smpc.algebra import field as prime_field
from smpc.channel import MessageKind
from smpc.errors import CorruptionError
from smpc.protocols.inputs import InputParty
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared
from spn.dp import schedule, training
from spn.dp.announcements import AnnouncementError, check_against_own_fit
from spn.dp.hazard_regression import NoisyLifeTable
from spn.dp.hazard_statistics import LifeTable
from spn.dp.mechanism import Mechanism
from spn.dp.scoring import Scores, evaluated
from spn.dp.statistics import Statistic
from spn.encoding import Codes, Floats
from spn.hazard import site_check as hazard_check
from spn.hazard.layout import block_log_densities
from spn.hazard.regression import Patients
from spn.hazard.support import Support
from spn.learning.holdout import kept_by_coins
from spn.model.circuit import Parameters
from spn.outcome import site_check
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.model_check import check_model
from spn.secure.model.resharing import reshare_model

T = TypeVar("T")
_FITTING_HOLDERS = 2
_LEAST_RISK = 1e-9
_MOST_CHECKED = 20_000


@dataclass(repr=False)
class _Progress:
    """A party's state in one attempt."""

    fitting: training.Fit | None = None
    """At the first two holders."""
    proposal: Statistic | training.Result | None = None
    """What this holder's own fit would do next."""
    announcement: bytes = b""
    contributions: list[Contribution] = field(default_factory=list)
    measured: training.Measured | None = None
    """At every holder, the latest."""
    support: Support | None = None
    """At every holder of a survival model, once its life table is opened."""


@dataclass(frozen=True, repr=False)
class _Heard:
    announcement: bytes
    exportable: bool = False
    """Known to the holders only."""


class PrivateTrainingWork(NoisyJob, ModelJob):
    kind = PrivateTraining

    @cached_property
    def _costs(self) -> list[Mechanism]:
        return training.mechanisms(
            self._options, len(self._participants.holders), self._participants.threshold
        )

    async def measure(self, call: StageCall) -> _Progress:
        """Each measurement has three parts: to choose it, to work it out, and to open it."""
        number, phase = divmod(call.part, schedule.PARTS)
        state: _Progress | None = call.attempt.results.get(pb.STAGE_MEASURE)
        if call.part == 0:
            state = _Progress()
            if self._party.name in self._participants.holders[:_FITTING_HOLDERS]:
                state.fitting = training.fit(self._plan, self._costs, self._checkpoint)
        if state is None:
            raise UnavailableError(f"site {self._party.name} restarted, and lost this attempt")
        await (self._choose, self._work_out, self._open)[phase](call, number, state)
        return state

    async def _choose(self, call: StageCall, number: int, state: _Progress) -> None:
        if state.fitting:
            async with self._fitting:
                advance = partial(training.advance, state.fitting, state.measured)
                state.proposal = await asyncio.to_thread(advance)

    async def _work_out(self, call: StageCall, number: int, state: _Progress) -> None:
        async def nothing_more(session: Session, announcement: bytes) -> None:
            """The announcement is all that this session is for."""

        heard, _ = await self._announce(call, state, nothing_more, to_sites=True)
        with self._refusing():
            statistic = announcing.checked_statistic(heard.announcement, self._plan, number)
        rows = partial(self._measured_rows, number)
        state.announcement = heard.announcement
        state.contributions = await self._contribution(statistic, self._costs[number], rows)

    async def _open(self, call: StageCall, number: int, state: _Progress) -> None:
        contributions, state.contributions = state.contributions, []
        if not contributions:
            raise UnavailableError(f"site {self._party.name} has not worked out that measurement")
        if record := await self._open_once(call, number, contributions, state.announcement):
            with self._refusing():
                statistic = announcing.checked_statistic(record.announcement, self._plan, number)
            state.measured = statistic, noisy_sum(record, self._costs[number])
            if isinstance(statistic, LifeTable) and (layout := self._plan.survival):
                state.support = NoisyLifeTable.read(layout, statistic, state.measured[1]).support

    def _measured_rows(self, number: int, snapshot: Snapshot) -> Codes:
        kept = kept_by_coins(snapshot.codes, self._options.holdout, snapshot.key)
        note_held_out(self._party.state.database, self._id, int(kept.sum()))
        follow_up = self._follow_up(snapshot) if self._plan.survival else None
        rows = training.SiteRows(snapshot.codes, kept, follow_up)
        return rows.measured(self._plan, schedule.measurements(self._options)[number])

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except AnnouncementError as error:
            first = self._participants.holders[0]
            message = f"site {self._party.name} refuses what site {first} announced: {error}"
            raise RefusedError(message, party=first) from None

    async def _announce(
        self,
        call: StageCall,
        state: _Progress,
        then: Callable[[Session, bytes], Awaitable[T]],
        *,
        to_sites: bool,
    ) -> tuple[_Heard, list[T]]:
        """The sites say whether they allow an export, and the first holder announces its proposal.

        The holders go on with `then`, in the same session.
        """
        forbids = not self._party.config.policy.privacy.export
        is_first = self._party.name == self._participants.holders[0]
        proposal = announcing.encode(state.proposal) if is_first and state.proposal else b""

        async def at_holder(run: Computation) -> tuple[_Heard, T]:
            session, announcement = run.session, proposal
            refusals = await open_result(session, await run.inputs.total(1), "export bans")
            if is_first:
                for peer in range(1, len(self._participants.parties)):
                    is_told = to_sites or peer in session.everyone
                    session.channel.send(peer, MessageKind.OPEN, announcement if is_told else b"")
            else:
                announcement = await session.channel.receive(0, MessageKind.OPEN)
            heard = _Heard(announcement, not any(prime_field.to_integers(refusals)))
            return heard, await then(session, announcement)

        heard: list[_Heard] = []

        async def at_site(giver: InputParty) -> None:
            heard.append(_Heard(await giver.channel.receive(0, MessageKind.OPEN)))

        results = await self._pool(
            call, at_holder, lambda copy: [prime_field.from_integers([forbids])], at_site
        )
        heard += [each for each, _ in results]
        return self._party.peers.agreed(heard), [more for _, more in results]

    async def store(self, call: StageCall) -> None:
        state: _Progress = call.attempt.results.get(pb.STAGE_MEASURE) or _Progress()
        plan = self._plan

        async def deal(session: Session, announcement: bytes) -> SharedParameters:
            with self._refusing():
                model = announcing.checked_model(announcement, plan).parameters
            if session.me == 1:
                self._compare_with_own_fit(model, state)
            own = SharedParameters(Shared.fixed(model.log_leaves), Shared.fixed(model.log_weights))
            shares, _ = await reshare_model(session, plan.circuit, {0: 1}, 0, own)
            await check_model(session, plan.circuit, shares)
            return shares

        heard, shares = await self._announce(
            call, state, deal, to_sites=bool(self._options.outcome)
        )
        if not heard.announcement:
            return
        with self._refusing():
            result = announcing.checked_model(heard.announcement, plan)
        if self._gives and plan.outcome:
            rows = (await self._snapshot()).codes
            await asyncio.to_thread(self._check_own_rows, result.parameters, rows)
        if self._gives and plan.survival:
            snapshot = await self._snapshot()
            await asyncio.to_thread(self._check_own_patients, result.parameters, snapshot)
        if shares:
            await self._store(call, self._noisy_manifest(state, heard, result.note), shares)

    def _compare_with_own_fit(self, model: Parameters, state: _Progress) -> None:
        assert isinstance(state.proposal, training.Result)
        try:
            check_against_own_fit(model, state.proposal.parameters, self._plan)
        except AnnouncementError:
            message = "{0} and {1} fitted different models to the same sums"
            raise CorruptionError(message, 0, 1) from None

    def _check_own_rows(self, model: Parameters, codes: Codes) -> None:
        """The result stays here: telling anybody would be outside the job's epsilon."""
        outcome = self._plan.outcome
        assert outcome is not None
        rows = site_check.checked_rows(outcome, codes)
        risks: list[Floats] = [np.zeros((0, outcome.classes))]
        for start in range(0, len(rows), step := 2000):
            part = rows[start : start + step]
            risks.append(evaluated(model, np.array(outcome.sizes), outcome.column, part)[1])
        log_risks = np.log(np.maximum(np.concatenate(risks), _LEAST_RISK))
        self._note_check(failed=site_check.fails(outcome, rows, log_risks))

    def _check_own_patients(self, model: Parameters, snapshot: Snapshot) -> None:
        """As `_check_own_rows`, for a survival model."""
        layout, (follow_up, is_usable) = self._plan.survival, self._follow_up(snapshot)
        assert layout is not None
        patients = Patients(snapshot.codes[is_usable], follow_up)
        some = patients[:: 1 + len(patients) // _MOST_CHECKED]
        log_hazards = layout.log_hazards(block_log_densities(layout, model, some.codes))
        self._note_check(failed=hazard_check.fails(some, np.logaddexp.reduce(log_hazards, axis=1)))

    def _noisy_manifest(self, state: _Progress, heard: _Heard, note: str) -> Manifest:
        assert state.measured is not None
        statistic, measured = state.measured
        scores = statistic.read(measured) if isinstance(statistic, Scores) else (None, None)
        manifest = self._manifest(*scores, state.support)
        manifest.privacy.CopyFrom(
            Privacy(
                epsilon=self._request.options.epsilon,
                delta=self._options.privacy_delta,
                threshold=self._participants.threshold,
                exportable=heard.exportable,
                note=note,
            )
        )
        return manifest
