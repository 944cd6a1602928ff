"""Handing a revocation list to the federation."""

from pathlib import Path

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.connection import Connection
from fedspn.base.errors import InputError, RefusedError, UnavailableError
from fedspn.base.files import read_bytes
from fedspn.base.profile import Target
from fedspn.base.trust.revocation import notice_id, to_der
from fedspn.v1.notice_pb2 import ExchangeNoticesRequest, Notice


def publish_revocations(connection: Connection, path: Path, timeout: float | None) -> None:
    pem = read_bytes(path)
    try:
        notice = Notice(revocations=to_der(pem))
        connection.revoked.add(notice.revocations, connection.roster)
    except ValueError:
        raise InputError(f"{path} is not a revocation list signed by a member") from None
    request = ExchangeNoticesRequest(known=[notice_id(notice)], notices=[notice])

    def hand_to(target: Target) -> None:
        if connection.call(target, "ExchangeNotices", request, context).wanted:
            raise RefusedError(f"the {target} does not accept {path}; compare roster fingerprints")

    def attempt() -> None:
        try:
            hand_to("gateway")  # which answers once it has told the holders
        except UnavailableError:
            hand_to("coordinator")

    with CallContext(timeout).entered() as context:
        context.retrying(attempt)
