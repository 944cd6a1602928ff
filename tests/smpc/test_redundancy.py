"""Checksums, computing twice, range checks and resharing from spare dealers, in one process."""

import asyncio
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from smpc.algebra import field, shamir
from smpc.channel import MessageKind
from smpc.errors import CorruptionError, ImplausibleInputError
from smpc.functions.range_check import bounded_total, is_outside, with_rows
from smpc.in_process import ANY_RESULT, MemoryChannel, run_parties
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import mul
from smpc.protocols.opening import open_result
from smpc.protocols.resharing import reshare
from smpc.redundancy import run_once, run_twice
from smpc.session import Session
from smpc.shares import Shared
from tests.smpc.harness import compute_integers, every_federation

SHARES = shamir.share(field.from_integers(np.arange(50)), [1, 2, 3], 1)


def checked(session):
    return replace(session, protocol=ProtocolVersion.V3, declared=ANY_RESULT)


def squares(runner, damage=lambda me, copy, x: x, channel_type=MemoryChannel):
    """Three parties square and open SHARES. Returns their results, and their channels."""
    queues = defaultdict(asyncio.Queue)
    channels = [channel_type(me, queues) for me in range(3)]

    async def party(me):
        async def program(copy):
            session = checked(await Session.start(copy.channel, me, (1, 2, 3), 1, copy.keys))
            x = damage(me, copy.number, Shared(SHARES[me + 1]))
            return field.to_integers(
                await open_result(session, await mul(session, x, x), "squares")
            ).tolist()

        return await runner(channels[me], me, program)

    async def everyone():
        return await asyncio.gather(*map(party, range(3)))

    return asyncio.run(everyone()), channels


def test_computing_twice_gives_the_same_result_in_the_same_rounds_and_bytes():
    (once, channels), (twice, twice_channels) = squares(run_once), squares(run_twice)
    assert once == [[(np.arange(50) ** 2).tolist()]] * 3
    assert twice == [2 * results for results in once]
    for one, other in zip(channels, twice_channels, strict=True):
        assert (one.rounds, one.bytes_sent) == (other.rounds, other.bytes_sent)


@pytest.mark.parametrize("damaged_copy", [0, 1])
def test_a_damaged_share_stops_its_party_before_it_is_sent(damaged_copy):
    sent = []

    class Watched(MemoryChannel):
        def send(self, peer, kind, payload):
            sent.append((self.me, kind))
            super().send(peer, kind, payload)

    def damage(me, copy, x):
        return x + 1 if (me, copy) == (1, damaged_copy) else x

    with pytest.raises(CorruptionError, match="two different results") as raised:
        squares(run_twice, damage, Watched)
    assert raised.value.suspects == (1,)
    assert {kind for party, kind in sent if party == 1} == {MessageKind.JOIN}


def test_computing_once_misses_a_damaged_share():
    results, _ = squares(run_once, lambda me, copy, x: x + 1 if me == 1 else x)
    assert results[0][0] != (np.arange(50) ** 2).tolist()


def test_an_error_in_one_copy_alone_is_a_fault_of_its_party():
    def damage(me, copy, x):
        return x[:0][0] if (me, copy) == (2, 1) else x

    with pytest.raises(CorruptionError) as raised:
        squares(run_twice, damage)
    assert raised.value.suspects == (2,)


@pytest.mark.parametrize("runner", [run_once, run_twice])
@pytest.mark.parametrize("damaged", [MessageKind.JOIN, MessageKind.REDUCE, MessageKind.OPEN])
def test_a_damaged_message_names_its_sender_and_its_receiver(runner, damaged):
    class Flipping(MemoryChannel):
        def send(self, peer, kind, payload):
            if (self.me, kind) == (2, damaged):
                payload = bytes([payload[0] ^ 1]) + payload[1:]
            super().send(peer, kind, payload)

    with pytest.raises(CorruptionError, match="was damaged") as raised:
        squares(runner, channel_type=Flipping)
    assert raised.value.suspects in ((2, 0), (2, 1))


def test_a_result_whose_shares_disagree_is_not_opened():
    async def program(session):
        with pytest.raises(CorruptionError, match="do not agree"):
            await open_result(checked(session), Shared(SHARES[session.me + 1]) + session.me**2, "x")

    run_parties(3, 1, program)


@every_federation
@pytest.mark.parametrize("bits", [12, 60, 88])
def test_the_range_check_sees_a_flip_of_any_bit_of_the_field(n, t, bits):
    upper, tolerance = 2 ** (bits - 1), 2 ** max(1, bits - 44)
    inside = [0, 1, upper // 3, upper]
    outside = [-tolerance, upper + tolerance]
    outside += [upper // 3 + sign * 2**bit for bit in range(bits, 127) for sign in (1, -1)]
    values = inside + outside

    async def protocol(session, x):
        return await is_outside(session, x, Shared.constant(np.array([upper], object)), bits)

    assert compute_integers(n, t, protocol, values).tolist() == [0] * 4 + [1] * len(outside)


@pytest.mark.parametrize(
    ("sums", "rows", "plausible"),
    [
        ([0, 0], 0, True),
        ([3 * 10**8, -4 * 10**8], 500, True),
        ([3 * 10**8, -4 * 10**8], 490, False),
        ([-(2**63), 0], 500, False),
        ([2**64, 0], 500, False),
        ([5, 2**66], 500, False),
        ([1, 1], 10**7, False),
        ([0, 0], -5, False),
    ],
)
def test_a_site_can_add_no_more_than_its_rows_allow(sums, rows, plausible):
    async def program(session):
        own = (sums, rows) if session.me == 1 else ([7, 7], 1)
        given = with_rows(ProtocolVersion.V3, field.from_integers(own[0]), own[1])
        inputs = Inputs(session, [given])
        try:
            total = await bounded_total(checked(session), inputs, 2, 10**6, 8_000_000)
        except ImplausibleInputError as error:
            return f"site {error.site}"
        return field.to_integers(await open_result(session, total, "total")).tolist()

    expected = [x + 14 for x in sums] if plausible else "site 1"
    assert run_parties(3, 1, program) == [expected] * 3


def reshared(dealers, t, damaged):
    old = shamir.share(field.from_integers(np.arange(50)), range(1, dealers + 1), t)
    if damaged is not None:
        old[damaged + 1] = field.add(old[damaged + 1], field.from_integers(np.arange(50) == 7))
    points = {party: party + 1 for party in range(dealers)}

    async def program(session):
        return await reshare(checked(session), points, t, Shared(old[session.me + 1]), 50)

    results = run_parties(dealers, t, program)
    new = shamir.reconstruct(
        {p + 1: share.require_degree_t() for p, (share, _) in enumerate(results)}, t
    )
    assert field.to_integers(new).tolist() == list(range(50))
    return {left_out for _, left_out in results}


@pytest.mark.parametrize(("dealers", "t"), [(4, 1), (5, 2)])
def test_two_spare_dealers_find_a_damaged_share_and_leave_it_out(dealers, t):
    for damaged in (None, *range(dealers)):
        assert reshared(dealers, t, damaged) == {damaged}


@pytest.mark.parametrize("damaged", range(3))
def test_one_spare_dealer_keeps_a_damaged_share_out_of_the_new_sharing(damaged):
    with pytest.raises(CorruptionError, match="too few to tell whose"):
        reshared(3, 1, damaged)


def test_a_link_that_fails_under_one_copy_is_not_taken_for_damage():
    def damage(me, copy, x):
        if (me, copy) == (2, 1):
            raise ConnectionError
        return x

    with pytest.raises(ConnectionError):
        squares(partial(run_twice, link_errors=(ConnectionError,)), damage)
