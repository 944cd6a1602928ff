"""A party's part in scoring a stored model on the sites' rows."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fedspn.base.errors import JobError, UnavailableError
from fedspn.base.model_records import model_record
from fedspn.base.row_warnings import used_cells
from fedspn.base.validation.question import RESULT_FORMAT, TIMED_RESULT_FORMAT, Question
from fedspn.base.wire.manifests import layout_of
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.validation_pb2 import ValidationResult
from services.jobs.kinds.validation import BATCHES, FIGURES, ModelValidation
from services.party.held_out_rows import select_held_out
from services.party.state.fit_store import Snapshot
from services.party.work.base import Computation, StageCall
from services.party.work.stored_model import StoredModelJob
from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.channel import MessageKind
from smpc.protocols.inputs import InputParty
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import MISSING
from spn.secure.model.evaluation import SharedParameters
from spn.secure.validation import figures, hazards, pooling, scoring, timed_figures, timed_scoring
from spn.validation.design import BATCH_ROWS, Design, SiteRows
from spn.validation.timed import TimedDesign, TimedRows
from spn.validation.timed_reference import Histograms


@dataclass(frozen=True, repr=False)
class _Counted:
    batches: int
    by_site: list[Shared]
    """For each copy of the computation: each site's scored rows, and those with no outcome."""


@dataclass(frozen=True, repr=False)
class _Scored:
    batches: int
    histogram: Shared | Histograms[Shared]
    without_outcome: Shared


async def _any_holder_says(session: Session, answer: bool) -> bool:
    for peer in session.to_peer:
        session.channel.send(peer, MessageKind.OPEN, bytes([answer]))
    heard = [await session.channel.receive(peer, MessageKind.OPEN) for peer in session.from_peer]
    return answer or bytes([True]) in heard


class ValidationWork(StoredModelJob):
    kind = ModelValidation
    _opened: bytes | None = None
    """The result, once this holder has opened it. It outlasts the attempt."""

    @cached_property
    def _question(self) -> Question:
        return Question.of(self._request, self._spec.source, self._spec.schema_json)

    @cached_property
    def _design(self) -> Design:
        return self._question.design(self._participants.sites)

    async def _take_snapshot(self) -> Snapshot:
        model = self._spec.source
        if not (self._question.options.held_out and self._party.name in model.trained_by):
            return await super()._take_snapshot()
        await self._require_unchanged()
        read = partial(select_held_out, self._party, self._dataset, model, self._selection)
        rows = await self._read(read)
        await self._require_unchanged()
        return await asyncio.to_thread(self._begin_use, rows)

    def _site_rows(self, snapshot: Snapshot) -> SiteRows:
        question = self._question
        codes, follow_up = snapshot.codes, None
        usable = codes[:, question.event.position] != MISSING
        if question.follow_up:
            follow_up, usable = question.follow_up.read(codes, snapshot.numbers)
        known = codes[usable]
        subgroups = np.zeros(len(known), np.int64)
        if question.options.by_site:
            subgroups += self._participants.sites.index(self._party.name)
        elif question.by is not None:
            subgroups += known[:, question.by]
            subgroups[subgroups == MISSING] = self._design.subgroups - 1
        info = model_record(question.model)
        asked = used_cells(info, known[:, question.model_columns], self._design.target)
        if follow_up is not None:
            return TimedRows(asked, subgroups, len(codes) - len(known), follow_up)
        return SiteRows(asked, subgroups, len(codes) - len(known))

    async def _own_rows(self) -> list[SiteRows]:
        """For each copy of the computation. There are none at a party that gives no data."""
        if not self._gives:
            return []
        snapshot = await self._snapshot()
        return [await asyncio.to_thread(self._site_rows, snapshot) for _ in range(2)]

    async def score(self, call: StageCall) -> _Counted | list[_Scored]:
        """The first part finds the number of batches, and the second scores them."""
        if call.part == 0:
            return await self._count(call)
        if not isinstance(counted := call.attempt.results.get(call.stage), _Counted):
            raise UnavailableError(f"site {self._party.name} restarted, and lost this attempt")
        return await self._score_batches(call, counted)

    async def _count(self, call: StageCall) -> _Counted:
        own, heard, sites = await self._own_rows(), list[int](), len(self._participants.sites)

        async def hear_batches(giver: InputParty) -> None:
            heard.append(int(field.to_integers(await giver.own_result())[0]))

        async def program(run: Computation) -> tuple[int, Shared]:
            by_site = await run.inputs.each(2)
            batches = await pooling.count_batches(run.session, by_site[:, 0])
            for_each_site = await reduce_degree(run.session, batches[np.zeros(sites, np.intp)])
            await run.inputs.open_to_each_site(for_each_site, BATCHES.name)
            opened = await open_result(run.session, batches, BATCHES.name)
            return int(field.to_integers(opened)[0]), by_site

        results = await self._pool(
            call, program, lambda copy: pooling.give_counts(own[copy]), hear_batches
        )
        batches = self._party.peers.agreed(heard or [count for count, _ in results])
        if batches > (most := pooling.most_batches(self._design, sites)):
            raise JobError(
                f"these sites together have more than the {most * BATCH_ROWS:,} rows that one "
                "validation of this model can take; narrow them with --sites or --where"
            )
        await self._charge_requester(batches * BATCH_ROWS)
        return _Counted(batches, [by_site for _, by_site in results])

    async def _score_batches(self, call: StageCall, counted: _Counted) -> list[_Scored]:
        own, design, batches = await self._own_rows(), self._design, counted.batches

        def give(copy: int) -> Iterable[Elements]:
            if isinstance(design, TimedDesign) and isinstance(rows := own[copy], TimedRows):
                return timed_scoring.give(design, rows, batches, self._protocol)
            return pooling.give_rows(design, own[copy], batches)

        async def program(run: Computation) -> _Scored:
            assert parameters is not None
            session, by_site = run.session, counted.by_site[run.copy]
            words = await pooling.pool_rows(session, run.inputs, design, by_site[:, 0], batches)
            counts: Shared | Histograms[Shared]
            if isinstance(design, TimedDesign):
                counts = await self._score_at_times(run, design, parameters, words)
            else:
                counts = await scoring.histogram(session, design, self._circuit, parameters, words)
            return _Scored(batches, counts, by_site[:, 1:].sum())

        async with self._model_shares() as parameters:
            return await self._pool(call, program, give)

    async def _score_at_times(
        self, run: Computation, design: TimedDesign, model: SharedParameters, words: Shared
    ) -> Histograms[Shared]:
        session, layout = run.session, layout_of(self._spec.source)
        assert layout is not None
        table = await timed_scoring.pool_life_tables(session, run.inputs, design)
        await scoring.require_consistent(session, model)
        score = partial(
            hazards.log_cumulative_hazards, session, layout, self._circuit, model, design.times
        )
        return await timed_scoring.histograms(session, design, score, -hazards.BOUND, words, table)

    async def report(self, call: StageCall) -> None:
        """If any holder has the result from an earlier attempt, it is not opened again."""

        async def program(run: Computation) -> bytes | None:
            session, scored = run.session, run.result_of(pb.STAGE_SCORE)
            if await _any_holder_says(session, self._opened is not None):
                return self._opened
            design, sums = self._design, (scored.histogram, scored.without_outcome)
            if isinstance(design, TimedDesign):
                rounded = await timed_figures.to_open(session, design, *sums)
            else:
                rounded = await figures.to_open(session, design, *sums)
            opened = field.to_integers(await open_result(session, rounded, FIGURES))
            return ValidationResult(
                format=TIMED_RESULT_FORMAT if self._question.times else RESULT_FORMAT,
                model=self._spec.source,
                sites=self._participants.sites,
                batches=scored.batches,
                opened=opened.tolist(),
                schema_json=self._spec.schema_json,
            ).SerializeToString(deterministic=True)

        self._opened = self._party.peers.agreed(await self._compute(call, program))
        call.response.result = self._opened or b""
