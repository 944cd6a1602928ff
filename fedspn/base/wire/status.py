"""Errors to gRPC statuses and back."""

import re
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

from fedspn.base import errors

_DOMAIN = "fedspn"
_DETAILS = "grpc-status-details-bin"
_Code = grpc.StatusCode
# Subclasses stand before their parents.
_KINDS: dict[str, tuple[type[errors.FedSpnError], grpc.StatusCode]] = {
    "NOT_FOUND": (errors.NotFoundError, _Code.NOT_FOUND),
    "BAD_INPUT": (errors.InputError, _Code.INVALID_ARGUMENT),
    "BUDGET": (errors.BudgetError, _Code.RESOURCE_EXHAUSTED),
    "REFUSED": (errors.RefusedError, _Code.PERMISSION_DENIED),
    "OVERLOADED": (errors.OverloadedError, _Code.RESOURCE_EXHAUSTED),
    "UNAVAILABLE": (errors.UnavailableError, _Code.UNAVAILABLE),
    "DEADLINE": (errors.DeadlineError, _Code.DEADLINE_EXCEEDED),
    "JOB": (errors.JobError, _Code.FAILED_PRECONDITION),
    "INTERNAL": (errors.FedSpnError, _Code.INTERNAL),
}
_CAUSES = {
    "connection refused": "nothing listens there; start the service, or check its address",
    "dns": "its host name does not resolve; check the address on the roster",
    "resolving": "its host name does not resolve; check the address on the roster",
    "hostname": "its certificate is for another name; check server_name on the roster",
    "peer name": "its certificate is for another name; check server_name on the roster",
    "verify": "its certificate has expired or is not from its root; compare roster fingerprints",
    "handshake": "the TLS handshake failed; compare roster fingerprints, and look for a proxy",
    "socket closed": "it closed the connection: it stopped, or does not accept this certificate",
    "reset by peer": "it closed the connection: it stopped, or does not accept this certificate",
    "timed out": "it does not answer; check firewalls, and that it is not hung",
    "timeout": "it does not answer; check firewalls, and that it is not hung",
    "deadline": "it does not answer; check firewalls, and that it is not hung",
}


def reason_of(error: errors.FedSpnError) -> str:
    return next(reason for reason, (kind, _) in _KINDS.items() if isinstance(error, kind))


def to_status(error: errors.FedSpnError) -> tuple[grpc.StatusCode, str, tuple[str, bytes]]:
    """The code, the message, and the trailer that carries gRPC's rich status."""
    reason = reason_of(error)
    code, message = _KINDS[reason][1], str(error)[:1200]
    metadata = {"party": error.party} if error.party else {}
    if error.suspects:
        metadata["suspects"] = ",".join(error.suspects)
    status = status_pb2.Status(code=code.value[0], message=message)
    status.details.add().Pack(
        error_details_pb2.ErrorInfo(reason=reason, domain=_DOMAIN, metadata=metadata)
    )
    return code, message, (_DETAILS, status.SerializeToString())


def _info(error: grpc.RpcError) -> error_details_pb2.ErrorInfo | None:
    info = error_details_pb2.ErrorInfo()
    trailers: Any = error.trailing_metadata() or ()
    for key, value in trailers:
        if key == _DETAILS and isinstance(value, bytes):
            try:
                unpacked = any(d.Unpack(info) for d in status_pb2.Status.FromString(value).details)
            except DecodeError:
                return None
            return info if unpacked and info.domain == _DOMAIN and info.reason in _KINDS else None
    return None


def _proxy_cause(details: str, proxy: str) -> str | None:
    if status := re.search(r"proxy returned response code (\d+)", details):
        if status[1] in ("401", "407"):
            return f"the proxy {proxy} wants a user name and password, or does not accept these"
        if int(status[1]) < 500:
            return f"the proxy {proxy} forbids it (HTTP {status[1]}); ask for it to be allowed"
        return f"the proxy {proxy} cannot reach it (HTTP {status[1]}); check that it is up"
    if re.search("refused|dns|resolv|unreachable|no route", details):
        return f"the proxy {proxy} cannot be reached; check its address, or set no_proxy"
    return None


def from_rpc_error(
    error: grpc.RpcError, who: str, party: str | None = None, proxy: str | None = None
) -> errors.FedSpnError:
    """`who` describes the service that was called, and `party` names it if it is a site."""
    details = error.details() or ""
    if info := _info(error):
        suspects = tuple(filter(None, info.metadata.get("suspects", "").split(",")))
        blamed = info.metadata.get("party") or party
        return _KINDS[info.reason][0](details, party=blamed, suspects=suspects)
    if error.code() == _Code.RESOURCE_EXHAUSTED:
        if "larger than max" in details:
            return errors.InputError(f"the request is too large for {who}")
        return errors.OverloadedError(f"{who} is overloaded", party=party)
    if error.code() == _Code.UNIMPLEMENTED:
        return errors.FedSpnError(f"{who} does not know this call; upgrade it", party=party)
    causes = (cause for sign, cause in _CAUSES.items() if sign in details.lower())
    cause = next(causes, "the connection was lost")
    if proxy:
        cause = _proxy_cause(details.lower(), proxy) or f"{cause} (by way of the proxy {proxy})"
    return errors.UnavailableError(f"{who} is unreachable: {cause}", party=party)
