"""One client cannot shut others out, or get new questions for free. `make fairness` times it."""

import asyncio
from contextlib import ExitStack

import pytest

from fedspn import BudgetError, InputError, OverloadedError
from fedspn.base.trust.identity import Identity
from fedspn.base.wire.manifests import new_id
from fedspn.v1.query_pb2 import QUERY_KIND_SAMPLE, QueryHeader
from services.common import fair_scheduler
from services.gateway.rate_limits import RateLimiter
from services.party.config import Budgets
from services.party.state.database import PartyState
from services.party.state.query_budgets import charge

HEAVY, LIGHT = Identity("a", "client", "heavy"), Identity("a", "client", "light")


@pytest.mark.parametrize("slots", [1, 2, 12])
def test_a_client_that_takes_every_slot_keeps_nobody_out(slots):
    party = fair_scheduler.FairScheduler("a", slots, 1)
    with ExitStack() as held:
        for _ in range(slots):
            held.enter_context(party.admitted(HEAVY, 1))
        with pytest.raises(OverloadedError):
            held.enter_context(party.admitted(HEAVY, 0))
        held.enter_context(party.admitted(LIGHT, 1))
        with pytest.raises(OverloadedError):  # and memory stays bounded
            for number in range(slots):
                held.enter_context(party.admitted(Identity("a", "client", str(number)), 1))


def test_a_heavy_client_gives_way_but_is_not_starved(monkeypatch):
    party, clock = fair_scheduler.FairScheduler("a", 12, 600), [0.0]

    async def scene():
        with party.admitted(HEAVY, 5):
            with party.admitted(LIGHT, 0):
                await party.give_way(LIGHT)
                waiting = asyncio.create_task(party.give_way(HEAVY))
                await asyncio.sleep(0)
                assert not waiting.done()
            await waiting

    asyncio.run(scene())
    monkeypatch.setattr(
        fair_scheduler,
        "time",
        type("Clock", (), dict.fromkeys(("time", "monotonic"), lambda: clock[0])),
    )
    party, waits = fair_scheduler.FairScheduler("a", 12, 600), []
    with party.admitted(HEAVY, 5):
        for tick in range(1000):  # the light client asks again the moment that it has an answer
            with party.admitted(LIGHT, 0):
                clock[0] = tick / 10
                waits.append(party._must_wait(HEAVY))
    assert all(waits[:40])
    assert 0.5 <= sum(waits) / len(waits) < 0.56


def test_a_callers_mistakes_use_up_its_own_slots_alone():
    async def scene():
        gateway = RateLimiter(8)

        async def err():
            async with gateway.slot(HEAVY):
                raise InputError("malformed")

        for _ in range(20):
            with pytest.raises(InputError):
                await err()
        flood = [asyncio.create_task(err()) for _ in range(30)]
        await asyncio.sleep(0)
        async with gateway.slot(LIGHT):
            assert not any(task.done() for task in flood)
        return [type(error) for error in await asyncio.gather(*flood, return_exceptions=True)]

    assert asyncio.run(scene()).count(OverloadedError) >= 25


@pytest.mark.parametrize(
    ("quorums", "free"),
    [
        (["abc"] * 9, True),
        (["abc"] * 10, False),
        (["abc", "abd", "bae"], True),
        (["abc", "cde"], False),
        (["abc", "bcd", "cde"], False),
    ],
)
def test_a_retry_is_free_only_while_it_must_be_the_same_question(tmp_path, quorums, free):
    database = PartyState(tmp_path).database

    def ask(quorum):
        header = QueryHeader(request_id=new_id(), rows=1, quorum=quorum, share_digests=[b"same"])
        charge(database, Budgets(client_rows=1), HEAVY, header, "m@1", 0)

    for quorum in quorums[:-1]:
        ask(quorum)
    if free:
        ask(quorums[-1])
        assert database.rows("SELECT max(used) FROM usage WHERE unit = 'rows'")[0][0] == 1
    else:
        with pytest.raises(BudgetError):
            ask(quorums[-1])


def test_a_sample_is_never_a_free_retry(tmp_path):
    def draw():
        header = QueryHeader(request_id=new_id(), rows=5, quorum="abc", kind=QUERY_KIND_SAMPLE)
        charge(database, Budgets(client_rows=9), HEAVY, header, "m@1", 0)

    database = PartyState(tmp_path).database
    draw()
    with pytest.raises(BudgetError):
        draw()
