"""Raw calls to a test federation's own services, with any certificate and any bytes."""

from contextlib import contextmanager

import grpc

from fedspn._sdk.envelopes import Attempt, Description, SharedRows
from fedspn.base.trust.credential import Credential
from fedspn.base.wire.links import Link
from fedspn.base.wire.status import from_rpc_error
from fedspn.v1.gateway_pb2 import (
    DescribeModelRequest,
    DescribeModelResponse,
    QueryRequest,
    QueryResponse,
)
from fedspn.v1.model_pb2 import ModelVersion
from services.common.rpc_client import method_of


def credential(federation, name):
    if name == "operator":
        return Credential.read(federation.shared / "operator")
    return Credential.read(federation.folder.member(name) / federation.services[name].role)


@contextmanager
def channel(federation, service, caller):
    link = Link.to(federation.roster, service, federation.services[service].role)
    tls = link.credentials(caller) if caller else grpc.ssl_channel_credentials(link.root.encode())
    with grpc.secure_channel(link.target, tls, link.options) as opened:
        yield opened


def raw(opened, method, payloads):
    """The responses. `method` is a full name, such as fedspn.v1.PeerService.Join."""
    path = "/" + "/".join(method.rsplit(".", 1))
    return list(opened.stream_stream(path)(iter(payloads), timeout=30))


def call(federation, service, caller, response, *requests):
    if isinstance(caller, str):
        caller = credential(federation, caller)
    with channel(federation, service, caller) as opened:
        try:
            payloads = [request.SerializeToString() for request in requests]
            parts = raw(opened, method_of(type(requests[0])).full_name, payloads)
        except grpc.RpcError as error:
            raise from_rpc_error(error, service) from None
    return response.FromString(b"".join(parts))


def describe(federation, name="m"):
    request = DescribeModelRequest(model=ModelVersion(name=name))
    return call(federation, "gateway", "operator", DescribeModelResponse, request)


def description(federation, name="m"):
    return Description.checked(
        describe(federation, name), ModelVersion(name=name), federation.roster
    )


def attempt(federation, rows, caller=None):
    """`rows` is codes, or a batch that is already shared."""
    model = description(federation)
    if not isinstance(rows, SharedRows):
        rows = SharedRows.of_codes(rows, (2,) * 8, model.manifest.sharing)
    quorum = list(model.sealing_keys)[: model.quorum_size]
    sealed = Attempt(rows, model, quorum, caller or credential(federation, "operator"))
    sealed.queries = [sealed.query(party) for party in quorum]
    return sealed


def send(federation, sealed, caller="operator"):
    requests = [QueryRequest(query=query) for query in sealed.queries]
    return call(federation, "gateway", caller, QueryResponse, *requests)
