"""Real proxies and web servers on loopback, and a small gRPC service to call through them."""

import os
import shutil
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn.base.errors import FedSpnError
from fedspn.base.trust.authority import common_name, new_key
from fedspn.base.trust.credential import Credential, RenewingCredential, key_pem
from fedspn.base.trust.identity import Identity
from fedspn.base.wire.dialling import Dialler
from fedspn.base.wire.links import Link
from fedspn.base.wire.routing import Routing
from services.local.membership import MemberFolder, assemble_roster
from services.local.setup import free_ports
from tests.federation import eventually

_WEB_CA_KEY = new_key()
NGINX = """daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
http {{
    access_log off; client_body_temp_path {folder}; proxy_temp_path {folder};
    fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{
        listen 127.0.0.1:{port} ssl http2;
        ssl_certificate {certificate}/tls.crt; ssl_certificate_key {certificate}/tls.key;
        location / {{ grpc_pass grpcs://127.0.0.1:{upstream}; }}
    }}
}}"""
SQUID = """{listen}
auth_param {scheme} program /usr/lib/squid/{scheme}_fake_auth
acl known proxy_auth REQUIRED
http_access allow known
dns_nameservers 127.0.0.1
pinger_enable off
cache deny all
cache_mem 1 MB
pid_filename none
access_log none
cache_log /dev/null
max_filedescriptors 256
visible_hostname proxy.example
"""


def _listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True


@contextmanager
def program(port, name, *arguments):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not path and "CI" not in os.environ:
        pytest.skip(f"it needs {name}")
    with subprocess.Popen([path, *map(str, arguments)], stderr=subprocess.DEVNULL) as child:
        try:
            eventually(lambda: _listens(port))
            yield f"127.0.0.1:{port}"
        finally:
            child.kill()


def tinyproxy(folder, password):
    """It logs each request to `tinyproxy.log`."""
    (port,), config = free_ports(1), folder / "tinyproxy.conf"
    config.write_text(
        f"Port {port}\nListen 127.0.0.1\nTimeout 60\nBasicAuth site {password}\n"
        f'LogFile "{folder}/tinyproxy.log"\nLogLevel Connect\n'
    )
    return program(port, "tinyproxy", "-d", "-c", config)


def requests_at_tinyproxy(folder):
    return (folder / "tinyproxy.log").read_text().count("Request (file descriptor")


def squid(folder, scheme, certificate=None):
    """With `certificate`, it is an https:// proxy. Any password will do."""
    (port,), config = free_ports(1), folder / "squid.conf"
    listen = f"http_port 127.0.0.1:{port}"
    if certificate:
        files = f"tls-cert={certificate}/tls.crt tls-key={certificate}/tls.key"
        listen = f"https_port 127.0.0.1:{port} {files}"
    config.write_text(SQUID.format(listen=listen, scheme=scheme))
    return program(port, "squid", "-N", "-n", f"t{port}", "-f", config)


def nginx(folder, certificate, upstream):
    """A load balancer that ends TLS, and starts it again towards `upstream`."""
    (port,), config = free_ports(1), folder / "nginx.conf"
    config.write_text(
        NGINX.format(folder=folder, port=port, certificate=certificate, upstream=upstream)
    )
    return program(port, "nginx", "-e", "stderr", "-c", config)


def web_certificate(folder, days=90):
    """Write `tls.crt` and `tls.key` for 127.0.0.1, and their `ca.pem`.

    As with many inspecting proxies, the CA's basicConstraints are not critical.
    """
    ca_key, key, now = _WEB_CA_KEY, new_key(), datetime.now(UTC)
    for file, subject, own, extension in (
        ("ca.pem", "Web CA", ca_key, x509.BasicConstraints(True, None)),
        (
            "tls.crt",
            "web",
            key,
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]),
        ),
    ):
        certificate = (
            x509.CertificateBuilder(common_name("Web CA"), common_name(subject), own.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=9))
            .not_valid_after(now + timedelta(days=900 if own is ca_key else days))
            .add_extension(extension, critical=False)
            .sign(ca_key, hashes.SHA256())
        )
        folder.mkdir(exist_ok=True)
        (folder / file).write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / "tls.key").write_bytes(key_pem(key))
    (folder / "tls.key").chmod(0o600)
    return folder


def server_context(certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate / "tls.crt", certificate / "tls.key")
    return context


@contextmanager
def answering(answer):
    """A TCP server that calls `answer` with each connection, and then closes that."""

    def serve():
        with suppress(OSError):
            while True:
                with server.accept()[0] as link, suppress(OSError):
                    answer(link)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{server.getsockname()[1]}"
        server.shutdown(socket.SHUT_RDWR)


@contextmanager
def dropping():
    """An address whose packets the kernel drops, as its queue of connections is full."""
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as server,
        socket.create_connection(server.getsockname()),
    ):
        yield f"127.0.0.1:{server.getsockname()[1]}"


class Members:
    """A roster on which site `a` calls the hub's gateway, wherever a test says that is."""

    def __init__(self, folder):
        services = {name: {"party": "127.0.0.1:1"} for name in "abc"}
        services["hub"] = {"gateway": "127.0.0.1:1", "coordinator": "127.0.0.1:1"}
        self.folders = {
            name: MemberFolder.create(folder / name, name, own, operators=False, days=90)
            for name, own in services.items()
        }
        self.roster = assemble_roster([each.member for each in self.folders.values()], None)
        self.hub = self.folders["hub"]

    def certificate(self, days=90, role="gateway", authority=None, **more):
        key, authority = new_key(), authority or self.hub.authority
        return Credential(
            authority.issue(Identity("hub", role), key.public_key(), days, **more), key
        )

    @contextmanager
    def gateway(self, credential=None):
        """It echoes, and its address is yielded."""
        credential, roots = credential or self.certificate(), self.roster.member("a").root.encode()
        echo = {"Echo": grpc.unary_unary_rpc_method_handler(lambda request, _: request)}
        server = grpc.server(
            ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("T", echo)]
        )
        tls = grpc.ssl_server_credentials([(key_pem(credential.key), credential.pem)], roots, True)
        port = server.add_secure_port("127.0.0.1:0", tls)
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(0).wait()

    @contextmanager
    def caller(self, address, options=(), **routing):
        """Yields a function that calls `address`, and returns the echo or the error's text."""
        credential = RenewingCredential(self.folders["a"].path / "party")
        dialler = Dialler(lambda: self.roster, credential, Routing(**routing))
        link = Link("hub", "gateway", address, "gateway.fedspn.internal", self.hub.member.root)

        def call(payload=b"echo"):
            target, own = dialler.route(link)
            tls = link.credentials(credential.current())
            with grpc.secure_channel(target, tls, [*own, *options]) as channel:
                try:
                    return channel.unary_unary("/T/Echo")(payload, timeout=60)
                except grpc.RpcError as rpc_error:
                    error = dialler.examined_failure(link, rpc_error)
                    assert isinstance(error, FedSpnError)
                    return str(error)

        try:
            yield call
        finally:
            dialler.close()

    def call(self, address, options=(), **routing):
        with self.caller(address, options, **routing) as call:
            return call()
