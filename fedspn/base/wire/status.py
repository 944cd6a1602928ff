"""Errors to gRPC statuses and back."""

from typing import Any

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

from fedspn.base import errors
from fedspn.base.wire.causes import cause_in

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
_OLD_RELEASES_REFUSAL = "the job is of an unknown kind"
"""All that releases 0.1 and 0.2 say of a job that is too new for them."""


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


def from_rpc_error(
    error: grpc.RpcError, who: str, party: str | None = None, proxy: str | None = None
) -> errors.FedSpnError:
    """`who` describes the service that was called, and `party` names it if it is a site."""
    details = error.details() or ""
    if info := _info(error):
        suspects = tuple(filter(None, info.metadata.get("suspects", "").split(",")))
        if details.endswith(_OLD_RELEASES_REFUSAL):
            details += f"; {who} runs an older release of fedspn, so upgrade it"
        blamed = info.metadata.get("party") or party
        return _KINDS[info.reason][0](details, party=blamed, suspects=suspects)
    if error.code() == _Code.RESOURCE_EXHAUSTED:
        if "larger than max" in details:
            return errors.InputError(f"the request is too large for {who}")
        return errors.OverloadedError(f"{who} is overloaded", party=party)
    if error.code() == _Code.UNIMPLEMENTED and "http2 header" not in details:
        return errors.FedSpnError(f"{who} does not know this call; upgrade it", party=party)
    cause = cause_in(details)
    if proxy:
        cause += f" (by way of the proxy {proxy})"
    return errors.UnavailableError(f"{who} is unreachable: {cause}", party=party)
