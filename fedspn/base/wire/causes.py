"""Why a link could not be opened: from gRPC's words, and from the certificate that was shown."""

import socket
import ssl
from datetime import UTC, datetime

import grpc
from cryptography import x509

from fedspn.base.errors import RefusedError
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.roster import host_and_port

_LOOK_SECONDS = 3
_PASS_THROUGH = "it must pass TCP through, as fedspn's TLS runs end to end"
_ENDED_EARLY = f"a load balancer or a proxy in front of it ends TLS; {_PASS_THROUGH}"
_DROPPED = "it does not answer; check firewalls, which may drop packets to its port"
_SILENT = "it does not answer; check firewalls, which may drop packets, and that it is not hung"
_UNRESOLVED = "its host name does not resolve; check the address on the roster"
_OTHER_NAME = "its certificate is for another name; check server_name on the roster"
_CLOSED = (
    "it closed the connection: it stopped, or does not accept this certificate, because of its "
    "roster or its clock"
)
# The first that matches counts. Nearly all that gRPC says about connecting has "handshake" in it.
_CAUSES = {
    "connection refused": "nothing listens there; start the service, or check its address",
    "no route to host": "a firewall rejects the connection, or its host is off",
    "network is unreachable": "this machine has no route to it; set a proxy, or use the relay",
    "tcp handshaker shutdown": _DROPPED,
    "connection timed out": _DROPPED,
    "certificate has expired": "its certificate has expired; renew it, or check the caller's clock",
    "not yet valid": "its certificate is not valid yet; check both machines' clocks",
    "verify_failed": (
        "its certificate is not from its root; compare roster fingerprints, and look for a load "
        "balancer that ends TLS"
    ),
    "hostname verification": _OTHER_NAME,
    "peer name": _OTHER_NAME,
    "resolving": _UNRESOLVED,
    "dns resolution": _UNRESOLVED,
    "dns server": _UNRESOLVED,
    "alpn": _ENDED_EARLY,
    "no_application_protocol": _ENDED_EARLY,
    "http1.x server": _ENDED_EARLY,
    "http2 header with status": _ENDED_EARLY,
    "wrong_version_number": "what listens there does not speak TLS; check the address and the port",
    "handshake read failed (endpoint closing": (
        "it takes the connection and then does not answer; it is hung, or a firewall drops TLS"
    ),
    "handshake read failed": (
        "the connection was cut before TLS began; it stopped, a load balancer has nothing behind "
        "it, or a firewall cuts TLS"
    ),
    "timed out": _SILENT,
    "timeout": _SILENT,
    "deadline": _SILENT,
    "handshake": f"the TLS handshake failed; if anything stands in front of it, {_PASS_THROUGH}",
    "socket closed": _CLOSED,
    "reset by peer": _CLOSED,
}


def cause_in(details: str) -> str:
    """Plain words for the details of a gRPC error that no service wrote."""
    causes = (cause for sign, cause in _CAUSES.items() if sign in details.lower())
    return next(causes, "the connection was lost")


def is_about_certificate(error: grpc.RpcError) -> bool:
    details = error.details() or ""
    return "CERTIFICATE_VERIFY_FAILED" in details or "Hostname Verification" in details


def _connected(target: str) -> socket.socket:
    scheme, _, name = target.partition(":")
    if scheme != "unix-abstract":
        return socket.create_connection(host_and_port(name.lstrip("/")), _LOOK_SECONDS)
    opened = socket.socket(socket.AF_UNIX)
    opened.settimeout(_LOOK_SECONDS)
    opened.connect(f"\0{name}")
    return opened


def shown_certificate(target: str, server_name: str) -> x509.Certificate | None:
    """The certificate that gRPC's `target` shows, unverified. It blocks, and sends no data."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    try:
        with (
            _connected(target) as raw,
            context.wrap_socket(raw, server_hostname=server_name) as tls,
        ):
            return x509.load_der_x509_certificate(tls.getpeercert(binary_form=True) or b"")
    except (OSError, ValueError, x509.InvalidVersion):
        return None


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))[:80]


def fault_of(certificate: x509.Certificate, expected: Identity, root_known: bool) -> str | None:
    """Why TLS refused this certificate from the service `expected`, or None if that is unclear."""
    try:
        identity = Identity.claimed_by(certificate)
    except RefusedError:
        try:
            issuer = _printable(certificate.issuer.rfc4514_string())
        except ValueError:
            return _ENDED_EARLY
        return (
            "a load balancer or a proxy in front of it ends TLS, with a certificate from "
            f"{issuer!r}; {_PASS_THROUGH}"
        )
    if identity != expected:
        return (
            f"{_printable(str(identity))} answers there in its place; check the address on the "
            "roster, and any load balancer's routes"
        )
    if not root_known:
        return "its certificate is not from its root on this roster; compare roster fingerprints"
    now, start, end = (
        datetime.now(UTC),
        certificate.not_valid_before_utc,
        certificate.not_valid_after_utc,
    )
    clock = f"the caller's clock says {now:%F %H:%M} UTC"
    if now > end:
        return f"its certificate has expired, on {end:%F %H:%M} UTC ({clock}); renew it"
    if now < start:
        return f"its certificate is not valid yet, until {start:%F %H:%M} UTC, and {clock}; use NTP"
    return None
