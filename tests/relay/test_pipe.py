"""A pipe loses, repeats and reorders nothing, however often its WebSockets break."""

import asyncio
import random
import socket

import pytest

from fedspn.base.relay import pipe as pipes
from fedspn.base.relay.websocket import ClosedError


class Carrier:
    """One end of a link in memory, which drops what is on its way after a number of messages."""

    def __init__(self, inbox, outbox, life):
        self.inbox, self.outbox, self.life = inbox, outbox, life

    async def send(self, message):
        self.life[0] -= 1
        if self.life[0] < 0:
            for queue in (self.inbox, self.outbox):
                queue.put_nowait(None)
            raise ClosedError
        self.outbox.put_nowait(message)
        await asyncio.sleep(0)

    async def recv(self):
        message = await self.inbox.get()
        if message is None or self.life[0] < 0:
            raise ClosedError
        return message


async def end():
    near, far = socket.socketpair()
    _, pipe = await asyncio.get_running_loop().create_unix_connection(pipes.Pipe, sock=far)
    return pipe, *await asyncio.open_unix_connection(sock=near)


@pytest.mark.parametrize("seed", range(3))
def test_both_directions_arrive_whole_through_many_cuts(seed):
    rng, cuts = random.Random(seed), []
    data = [rng.randbytes(20 << 20), rng.randbytes(11 << 20)]

    async def scene():
        ends = [await end(), await end()]

        async def carry():
            while True:
                queues, life = [asyncio.Queue(), asyncio.Queue()], [rng.randint(1, 25)]
                cuts.append(
                    await asyncio.gather(
                        *(ends[i][0].carry(Carrier(queues[i], queues[1 - i], life)) for i in (0, 1))
                    )
                )

        carrying = asyncio.create_task(carry())
        for (_, _, writer), own in zip(ends, data, strict=True):
            writer.write(own)
        got = await asyncio.gather(*(ends[1 - i][1].readexactly(len(data[i])) for i in (0, 1)))
        carrying.cancel()
        for pipe, _, writer in ends:
            pipe.close()
            writer.close()
        return got

    assert asyncio.run(scene()) == data
    assert len(cuts) > 8


def test_a_pipe_that_nobody_carries_stops_reading():
    async def scene():
        pipe, _, writer = await end()
        writer.write(bytes(64 << 20))
        while pipe._local.is_reading():
            await asyncio.sleep(0)
        pipe.close()
        writer.transport.abort()
        return pipe._held_bytes

    assert asyncio.run(scene()) < 9 << 20
