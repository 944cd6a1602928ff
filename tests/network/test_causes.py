"""What a caller is told when a direct link, or the way to a relay, cannot be opened."""

import asyncio
import json
import logging
import ssl
from datetime import UTC, datetime, timedelta

import pytest

from fedspn.base.errors import UnavailableError
from fedspn.base.relay.handshake import open_socket
from fedspn.base.trust.authority import Authority
from fedspn.base.wire.causes import cause_in
from fedspn.base.wire.outer_tls import client_context
from fedspn.base.wire.routing import Routing
from fedspn.v1.relay_pb2 import RelayHello
from services.common.logs import _JsonLines
from tests.network.servers import answering, dropping, nginx, server_context, web_certificate

IMPATIENT = [("grpc.min_reconnect_backoff_ms", 300)]
"""gRPC's limit on opening a connection, which is otherwise 20 seconds."""


def test_dropped_packets_are_blamed_on_a_firewall(members):
    with dropping() as address:
        error = members.call(address, IMPATIENT)
    assert "firewalls, which may drop packets" in error
    assert "fingerprints" not in error and "TLS" not in error
    # Which of two timers ends the attempt decides what gRPC says. This is the other.
    assert "may drop packets" in cause_in("last error: UNKNOWN: tcp handshaker shutdown")


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda link: link.recv(9999), "cut before TLS began"),
        (lambda link: list(iter(lambda: link.recv(9999), b"")), "it is hung"),
        (lambda link: (link.recv(9999), link.send(b"HTTP/1.1 400 No\r\n\r\n")), "not speak TLS"),
    ],
    ids=["cut", "silent", "plain HTTP"],
)
def test_a_server_that_starts_no_tls_is_not_blamed_on_the_roster(members, answer, cause):
    with answering(answer) as address:
        error = members.call(address, IMPATIENT if "hung" in cause else ())
    assert cause in error
    assert "fingerprints" not in error


@pytest.mark.parametrize("own_certificate", [False, True])
def test_a_load_balancer_that_ends_tls_is_named(members, web, tmp_path, own_certificate):
    shown = members.hub.path / "gateway" if own_certificate else web
    with members.gateway() as gateway, nginx(tmp_path, shown, gateway.split(":")[1]) as balancer:
        assert members.call(gateway) == b"echo"
        error = members.call(balancer)
    assert "in front of it ends TLS" in error
    assert ("CN=Web CA" in error) != own_certificate
    assert "fingerprints" not in error


@pytest.mark.parametrize(
    ("certificate", "cause"),
    [
        ({"days": -1}, "its certificate has expired, on 20"),
        ({"earliest": datetime.now(UTC) + timedelta(days=1)}, "is not valid yet, until 20"),
        ({"authority": Authority.create("hub")}, "not from its root on this roster"),
        ({"role": "coordinator"}, "hub/coordinator answers there in its place"),
        ({"hosts": ["other.example"]}, "check server_name on the roster"),
    ],
    ids=["expired", "clock", "root", "service", "name"],
)
def test_each_fault_of_a_certificate_has_its_own_words(members, certificate, cause):
    with members.gateway(members.certificate(**certificate)) as address:
        assert cause in members.call(address)


def test_a_relays_expired_certificate_is_not_blamed_on_proxy_ca(tmp_path):
    web = web_certificate(tmp_path, days=-1)
    with answering(lambda link: server_context(web).wrap_socket(link, True).close()) as relay:
        opening = open_socket(relay, (web / "ca.pem").read_text(), Routing(), None, RelayHello())
        with pytest.raises(UnavailableError, match=r"the relay \S+ has expired") as error:
            asyncio.run(opening)
    assert "proxy_ca" not in str(error.value)


def test_a_lax_ca_is_trusted_under_the_strict_defaults_of_python_3_13(web, monkeypatch):
    default = ssl.create_default_context

    def strict():
        context = default()
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(web / "ca.pem")
        return context

    def handshake(context):
        with (
            answering(lambda link: server_context(web).wrap_socket(link, True).close()) as address,
            context.wrap_socket(ssl.socket(), server_hostname="127.0.0.1") as link,
        ):
            link.connect(("127.0.0.1", int(address.split(":")[1])))

    monkeypatch.setattr(ssl, "create_default_context", strict)
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(strict())
    handshake(client_context({"proxy_ca": web / "ca.pem"}))


def test_a_librarys_malformed_record_of_a_failed_handshake_is_still_one_line():
    bogus = type, ssl.SSLError, ssl.SSLError.__traceback__
    record = logging.LogRecord("aiofastnet", logging.WARNING, "", 0, "SSL failed", (), bogus)
    assert json.loads(_JsonLines("relay").format(record))["message"] == "SSL failed"
