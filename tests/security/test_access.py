"""Every RPC that the services expose, against every kind of caller."""

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2

from fedspn.base.trust.authority import Authority, new_key
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import Identity
from tests.security import wire

ANYONE = "party coordinator gateway operator client"
ASKERS = "party operator client"
REFLECTION = "grpc.reflection.v1alpha.ServerReflection.ServerReflectionInfo"
STANDARD = {
    "DiagnosticService.Echo": ANYONE,
    "DiagnosticService.Diagnose": "party coordinator operator",
    "DiagnosticService.Reach": ASKERS,
    "NoticeService.ExchangeNotices": ANYONE,
    "Health.Check": ANYONE,
    "Health.List": ANYONE,
    "Health.Watch": ANYONE,
    "ServerReflection.ServerReflectionInfo": ANYONE,
}
ALLOWED = {
    "a": {
        "PeerService.Join": "party",
        "PeerService.DistributeShares": "party",
        "PeerService.ReduceDegree": "party",
        "PeerService.OpenValues": "party",
        "PeerService.Exchange": "party",
        "PartyService.GetSchema": "coordinator",
        "PartyService.GetDatasets": "coordinator",
        "PartyService.RunStage": "coordinator",
        "PartyService.GetInventory": "coordinator",
        "PartyService.Settle": "coordinator",
        "PartyService.GetOffers": "gateway",
        "PartyService.AnswerQuery": "gateway",
        "PartyService.ReleaseShares": "gateway",
        "PartyService.GetUsage": "party",
        "RecordService.ListCharges": "party",
        "RecordService.ExchangePolicies": "party",
    },
    "coordinator": {
        "CoordinatorService.SubmitJob": "operator",
        "CoordinatorService.WatchJob": "operator",
        "CoordinatorService.ListJobs": "operator",
        "CoordinatorService.ListDatasets": "operator",
        "CoordinatorService.CancelJob": "operator",
        "CoordinatorService.DeleteModel": "operator",
        "CoordinatorService.ListModels": ASKERS,
        "CoordinatorService.GetModel": ASKERS,
    },
    "gateway": {
        "GatewayService.DescribeModel": ASKERS,
        "GatewayService.Query": ASKERS,
        "GatewayService.QueryPlaintext": ASKERS,
        "GatewayService.ExportShares": ASKERS,
    },
}
UNDECODABLE = b"\xff"
"""A caller who gets past the gate is told that this is malformed, and nothing else happens."""


def served_methods(federation, service):
    """What the running service itself reports, so that a new RPC cannot go unlisted."""
    with wire.channel(federation, service, wire.credential(federation, "operator")) as channel:

        def ask(**question):
            request = reflection_pb2.ServerReflectionRequest(**question).SerializeToString()
            (reply,) = wire.raw(channel, REFLECTION, [request])
            return reflection_pb2.ServerReflectionResponse.FromString(reply)

        methods = {}
        for listed in ask(list_services="").list_services_response.service:
            files = ask(file_containing_symbol=listed.name).file_descriptor_response
            for entry in FileDescriptorProto.FromString(files.file_descriptor_proto[0]).service:
                for method in entry.method:
                    methods[f"{entry.name}.{method.name}"] = f"{listed.name}.{method.name}"
        return methods


def issued(authority, identity, days=1):
    key = new_key()
    return Credential(authority.issue(identity, key.public_key(), days), key)


def callers(federation):
    a, hub = federation.member("a").authority, federation.member("coordinator").authority
    members = {
        "party": "b",
        "coordinator": "coordinator",
        "gateway": "gateway",
        "operator": "operator",
    }
    found = {role: wire.credential(federation, name) for role, name in members.items()}
    found |= {"client": issued(a, Identity("a", "client", "x")), "no certificate": None}
    for role, member in (members | {"operator": "coordinator", "client": "b"}).items():
        identity = Identity(member, role, "x" if role in ("operator", "client") else "")
        found[f"expired {role}"] = issued(federation.member(member).authority, identity, -1)
        found[f"stranger's {role}"] = issued(Authority.create(member), identity)
        found[f"a's root claiming another's {role}"] = issued(a, identity)
    found["a role that the member may not issue"] = issued(hub, Identity("coordinator", "party"))
    return found


@pytest.mark.parametrize("service", ALLOWED)
def test_every_rpc_against_every_caller(small, service):
    table, methods = ALLOWED[service] | STANDARD, served_methods(small, service)
    assert set(methods) == set(table)
    for kind, caller in callers(small).items():
        stopped_by_tls = kind.startswith(("no ", "expired", "stranger"))
        with wire.channel(small, service, caller) as channel:
            for name, full_name in methods.items():
                with pytest.raises(grpc.RpcError) as caught:
                    wire.raw(channel, full_name, [UNDECODABLE])
                expected = "UNAVAILABLE" if stopped_by_tls else "PERMISSION_DENIED"
                if kind in table[name].split():
                    expected = "INVALID_ARGUMENT"
                assert caught.value.code().name == expected, (name, kind)


@pytest.mark.parametrize("service", ALLOWED)
def test_standard_health_and_no_plaintext_port(small, service):
    request, response = health_pb2.HealthCheckRequest(), health_pb2.HealthCheckResponse
    assert wire.call(small, service, "operator", response, request).status == response.SERVING
    address = small.roster.member(service).services[small.services[service].role].address
    with grpc.insecure_channel(address) as channel, pytest.raises(grpc.RpcError) as caught:
        wire.raw(channel, "grpc.health.v1.Health.Check", [b""])
    assert caught.value.code() == grpc.StatusCode.UNAVAILABLE
