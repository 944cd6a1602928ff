"""Relayed and direct parties in one federation, with two relays. tests/deploy adds real proxies."""

import asyncio
import socket
import ssl
import threading
from contextlib import ExitStack, closing, suppress
from http.client import HTTPSConnection

import grpc
import psutil
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from fedspn import Client
from fedspn.base.errors import OverloadedError
from fedspn.base.relay.handshake import PATH
from fedspn.base.trust.authority import Authority
from fedspn.base.trust.credential import Credential, RenewingCredential
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.signing import sign
from fedspn.base.wire.dialling import Dialler
from fedspn.base.wire.links import Link
from fedspn.base.wire.routing import Routing
from fedspn.v1 import relay_pb2 as pb
from services.local.setup import free_ports
from services.relay.config import RelayConfig
from services.relay.quotas import MemberQuotas
from tests.federation import (
    Federation,
    assert_close,
    binary_rows,
    cli,
    eventually,
    once_at,
    small_sites,
)
from tests.resilience.proxy import Proxy
from tests.security import wire
from tests.security.test_access import issued

pytestmark = pytest.mark.slow
ROWS = binary_rows(5, 8, 1)


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Sites a and b are relayed holders, c is relayed and only gives data, and `open` is direct."""
    path = tmp_path_factory.mktemp("relayed")
    federation = Federation(path, small_sites(path), holders=2, helpers=1, relay=True, latency_ms=2)
    with federation.settings("relay") as config:
        config["member_connections"] = 30
    federation.enrol("open", "party", like="a")
    federation.enrol("spare", "relay", like="relay")
    federation.proxy = Proxy.in_front_of(federation, "relay")
    with federation:
        federation.client.train("m", components=8)
        federation.expected = federation.reference("m@1")(ROWS)
        yield federation
    federation.proxy.close()


def greet(fed, credential, change=lambda hello: None, **fields):
    """The relay's answer, and the open WebSocket."""
    member = fed.roster.member("relay")
    address, tls = member.services["relay"].address, ssl.create_default_context(cadata=member.root)
    tls.maximum_version = ssl.TLSVersion.TLSv1_2  # this client's two threads race on 1.3's tickets
    opened = connect(f"wss://{address}{PATH}", ssl=tls, proxy=None).__enter__()
    change(hello := pb.RelayHello(challenge=opened.recv(), relay=address, **fields))
    opened.send(sign(credential, hello).SerializeToString())
    return pb.RelayAnswer.FromString(opened.recv()), opened


def refusal(fed, *arguments, **fields):
    answer, opened = greet(fed, *arguments, **fields)
    opened.close()
    return answer.error


def test_relayed_parties_listen_on_nothing_but_their_metrics(fed):
    for name in ("a", "b", "c", "helper-1"):
        listening = [
            c for c in fed.process(name).net_connections("inet") if c.status == psutil.CONN_LISTEN
        ]
        assert [f":{c.laddr.port}/" in fed.services[name].metrics_url for c in listening] == [True]
    assert fed.client.model_info("m").parties == ("a", "b", "helper-1", "open")
    assert fed.json("doctor")["ok"]


def test_a_client_can_connect_through_the_relay(fed):
    counter = 'fedspn_relayed_bytes_total{member="gateway"}'
    fed.kill("spare")
    with Client.from_profile(fed.new_profile("coordinator", "far", relay=True)) as client:
        assert_close(client.model("m").log_density(ROWS), fed.expected)
        assert client.model_info("m").version == 1
    assert fed.metrics("relay")[counter] > 0
    fed.start("spare")


def test_the_relay_serves_members_only_and_dials_nothing_that_they_name(fed):
    client = Credential.read(fed.new_profile("a", "x").parent)
    party, call = wire.credential(fed, "a"), pb.RELAY_INTENT_CALL
    assert refusal(fed, client) == ""
    assert "not issued by" in refusal(fed, issued(Authority.create("a"), Identity("a", "party")))
    assert "another connection" in refusal(fed, party, lambda h: setattr(h, "challenge", bytes(32)))
    spare = fed.roster.member("spare").services["relay"].address
    assert "another connection" in refusal(fed, party, lambda h: setattr(h, "relay", spare))
    assert "takes no calls" in refusal(fed, client, intent=pb.RELAY_INTENT_LISTEN)
    assert "does not connect" in refusal(fed, client, intent=call, member="b", role="party")
    assert "no such call" in refusal(fed, party, intent=pb.RELAY_INTENT_ACCEPT)
    with socket.create_server(("127.0.0.1", 0)) as bait:
        named = f"127.0.0.1:{bait.getsockname()[1]}"
        assert "on its roster" in refusal(fed, party, intent=call, member=named, role="party")
        bait.setblocking(False)
        with pytest.raises(BlockingIOError):
            bait.accept()


def test_what_the_relay_carries_is_tls_that_it_cannot_end(fed):
    """A member that has been let through still meets the far service's own handshake."""
    ring = pb.RelayRing(pipe=b"x")
    answer, opened = greet(
        fed,
        wire.credential(fed, "a"),
        intent=pb.RELAY_INTENT_CALL,
        member="b",
        role="party",
        ring=ring,
    )
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    context = ssl.create_default_context(cadata=fed.roster.member("b").root)
    context.set_alpn_protocols(["h2"])
    inner = context.wrap_bio(incoming, outgoing, server_hostname="party.fedspn.internal")
    with opened:
        opened.send("0")
        while True:
            try:
                inner.do_handshake()
                break
            except ssl.SSLWantReadError:
                opened.send(outgoing.read())
                incoming.write(data if isinstance(data := opened.recv(), bytes) else b"")
    assert (answer.error, inner.getpeercert(binary_form=True)) == (
        "",
        wire.credential(fed, "b").der,
    )


def test_a_member_has_only_its_own_share_and_loses_it_when_revoked(fed):
    fed.enrol("greedy")
    greedy = Credential.read(fed.new_profile("greedy", "g").parent)
    eventually(lambda: not refusal(fed, greedy))
    with ExitStack() as held:
        errors = []
        for number in range(31):
            ring = pb.RelayRing(pipe=bytes([number]))
            answer, opened = greet(
                fed,
                greedy,
                intent=pb.RELAY_INTENT_CALL,
                member="gateway",
                role="gateway",
                ring=ring,
            )
            errors.append((answer.error, held.enter_context(opened)))
        assert [error for error, _ in errors] == [""] * 30 + [
            "allows greedy no more than 30 connections"
        ]
        assert refusal(fed, wire.credential(fed, "operator")) == ""
        fed.client.publish_revocations(fed.member("greedy").revoke("g", None)[0])
        with pytest.raises(ConnectionClosed):
            while errors[0][1].recv(60):
                pass
    assert "has been revoked" in refusal(fed, greedy)


def test_a_member_is_read_no_faster_than_its_rate():
    class Endless:
        async def recv(self):
            return bytes(100_000)

    async def scene():
        shares = MemberQuotas(
            RelayConfig(roster=".", identity=".", member_megabytes_per_second=0.5)
        )
        callers = [Identity("a", "client", "greedy")] * 50 + [Identity("a", "party")]
        sockets = [shares.metered(Endless(), caller) for caller in callers]
        reads = [asyncio.create_task(each.recv()) for each in sockets]
        await reads[-1]
        return sum(read.done() for read in reads[:-1])

    assert 5 <= asyncio.run(scene()) < 25


def test_a_members_clients_cannot_use_up_its_services_connections():
    quotas = MemberQuotas(RelayConfig(roster=".", identity=".", member_connections=1))
    with quotas.connection(Identity("a", "client", "x")), quotas.connection(Identity("a", "party")):
        for caller in (Identity("a", "operator", "y"), Identity("a", "gateway")):
            with pytest.raises(OverloadedError), quotas.connection(caller):
                pass


def test_cut_links_cost_a_job_nothing_and_losing_a_relay_fails_no_query(fed):
    fed.kill("spare")
    cuts, stop = [], threading.Event()

    def cut_often():
        while not stop.wait(1.5):  # the fault itself: a proxy's cap on a link's lifetime
            cuts.append(fed.proxy.cut())

    (cutter := threading.Thread(target=cut_often)).start()
    try:
        job = fed.client.train("cut", method="joint", components=4, iterations=5)
    finally:
        stop.set()
        cutter.join()
    assert len(cuts) > 1
    assert not [e for e in fed.log("coordinator") if e.get("id") == job.id and e["level"] != "info"]

    fed.client.train("m", components=8, progress=once_at("leaves", lambda _: fed.restart("relay")))
    assert_close(fed.reference("m@2")(ROWS), fed.expected)

    fed.start("spare")
    model, gauge = fed.client.model("m"), 'fedspn_relay_connections{member="%s"}'
    eventually(
        lambda: all(fed.metrics("spare").get(gauge % name) for name in ("a", "b", "helper-1"))
    )
    (killer := threading.Timer(0.1, fed.kill, ["relay"])).start()
    for _ in range(3):
        assert_close(model.log_density(ROWS), fed.expected)
    killer.join()


def test_a_link_from_a_relayed_party_to_a_direct_one_outlives_its_relay(fed):
    fed.kill("spare")
    fed.start("relay")
    roster, credential = fed.roster, RenewingCredential(fed.folder.member("a") / "party")
    link, listeners = Link.to(roster, "open", "party"), 'fedspn_relay_connections{member="open"}'
    eventually(lambda: fed.metrics("relay").get(listeners))
    with closing(Dialler(lambda: roster, credential, Routing())) as dialler:
        target, options = dialler.route(link)
        with grpc.secure_channel(
            target, link.credentials(credential.current()), options
        ) as channel:
            health = HealthStub(channel)
            next(stream := health.Watch(HealthCheckRequest()))
            fed.start("spare")
            eventually(lambda: fed.metrics("spare").get(listeners))
            fed.kill("relay")
            health.Check(HealthCheckRequest(), timeout=60)
            assert stream.is_active()


def test_doctor_names_the_hop_that_fails(fed):
    fed.kill("b")
    assert "works, but site b is not connected" in fed.cli("doctor", expect=1).stdout
    fed.kill("spare")
    report = cli("doctor", "--config", fed.folder.config("a"), expect=1).stdout
    assert "refuses connections; ask the hub" in report


@pytest.mark.parametrize(
    ("status", "message"),
    [(403, "forbids it"), (407, "wants a user name"), (None, "cannot be reached")],
)
def test_a_proxy_on_a_direct_link_is_blamed_by_name(small, status, message):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1] if status else free_ports(1)[0]

        def refuse():
            with suppress(OSError):
                while True:
                    with server.accept()[0] as link:
                        link.recv(4096)
                        link.sendall(f"HTTP/1.1 {status} No\r\n\r\n".encode())

        threading.Thread(target=refuse, daemon=True).start()
        profile = small.new_profile("a", f"p{status}", proxy=f"http://me:hunter2@127.0.0.1:{port}")
        report = cli("doctor", "--profile", profile, expect=1).stdout
        server.shutdown(socket.SHUT_RDWR)
    assert f"the proxy 127.0.0.1:{port} {message}" in report
    assert "hunter2" not in report


def test_the_relay_answers_a_browser_and_serves_a_renewed_certificate(fed):
    member = fed.roster.member("relay")
    host, port = member.services["relay"].address.split(":")

    def get(path):
        tls = ssl.create_default_context(cadata=member.root)
        with closing(HTTPSConnection(host, port, context=tls)) as connection:
            connection.connect()
            certificate = connection.sock.getpeercert(binary_form=True)
            connection.request("GET", path)
            return connection.getresponse().status, certificate

    fed.kill("relay")
    fed.start("relay")
    assert [get(path)[0] for path in ("/", "/other", PATH)] == [200, 404, 400]
    _, before = get("/")
    fed.member("relay").renew(30)
    renewed = wire.credential(fed, "relay").der
    assert renewed != before
    eventually(lambda: get("/")[1] == renewed)
