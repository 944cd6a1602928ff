"""Our WebSocket against another library's server, which stands for whatever is on the way."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from websockets.asyncio.server import serve

from fedspn.base.errors import UnavailableError
from fedspn.base.relay import handshake
from fedspn.base.relay.websocket import MESSAGE_BYTES, ClosedError
from fedspn.base.wire.routing import Routing
from fedspn.v1.relay_pb2 import RelayHello


@pytest.fixture(autouse=True)
def without_tls(monkeypatch):
    connect = handshake.ws_connect
    monkeypatch.setattr(handshake, "_tls", lambda *_: None)
    monkeypatch.setattr(
        handshake,
        "ws_connect",
        lambda factory, url, **options: connect(factory, url.replace("wss", "ws", 1), **options),
    )


def address_of(server):
    return f"127.0.0.1:{server.sockets[0].getsockname()[1]}"


@asynccontextmanager
async def talking_to(handler):
    async with (
        serve(handler, "127.0.0.1", 0, max_queue=1) as server,
        await handshake._upgraded("relay.example:443", None, address_of(server), None) as ours,
    ):
        yield ours


def test_split_messages_arrive_whole_even_after_the_end():
    async def handler(theirs):
        await theirs.send([b"a", b"", b"bc"])
        await theirs.send(["1", "2"])
        await theirs.send(theirs.request.headers["Host"])

    async def scene():
        async with talking_to(handler) as ours:
            await ours._gone.wait()
            got = [await ours.recv() for _ in range(3)]
            for call in (ours.recv(), ours.send(b"x")):
                with pytest.raises(ClosedError):
                    await call
            return got

    assert asyncio.run(scene()) == [b"abc", "12", "relay.example:443"]


@pytest.mark.parametrize(
    "message", [bytes(MESSAGE_BYTES + 1), [bytes(MESSAGE_BYTES), b"x"]], ids=["whole", "split"]
)
def test_a_message_that_is_too_large_closes_the_websocket(message):
    async def handler(theirs):
        await theirs.send(message)
        await theirs.wait_closed()

    async def scene():
        async with talking_to(handler) as ours:
            await ours.recv()

    with pytest.raises(ClosedError):
        asyncio.run(scene())


def test_a_reader_that_stalls_holds_up_the_sender_and_then_gets_everything():
    count = 600

    async def echo(theirs):
        async for message in theirs:
            await theirs.send(message)

    async def scene():
        async with talking_to(echo) as ours:
            sent = []

            async def send():
                for number in range(count):
                    await ours.send(bytes([number % 256]) * MESSAGE_BYTES)
                    sent.append(number)

            sending = asyncio.create_task(send())
            while not (ours._paused and not ours._room.is_set()) and not sending.done():
                await asyncio.sleep(0)
            held = len(sent), len(ours._waiting)
            got = [(await ours.recv())[-1] for _ in range(count)]
            await sending
            return held, got

    (sent, waiting), got = asyncio.run(scene())
    assert sent < count / 2
    assert waiting < 64
    assert got == [number % 256 for number in range(count)]


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"", "was cut"),
        (b"nonsense\r\n\r\n", "was cut"),
        (b"HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\n\r\n", "answers HTTP 302"),
        (b"HTTP/1.1 502 Bad Gateway\r\n\r\n", "is down behind its web server"),
        (b"HTTP/1.1 522 Unlisted\r\n\r\n", "is down behind its web server"),
    ],
)
def test_a_failed_upgrade_is_explained_and_never_redirected(reply, message):
    requests = []

    async def answer(reader, writer):
        requests.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(reply)
        writer.close()

    async def scene():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            await handshake.open_socket(address_of(server), "", Routing(), None, RelayHello())

    with pytest.raises(UnavailableError, match=message):
        asyncio.run(scene())
    assert len(requests) == 1
