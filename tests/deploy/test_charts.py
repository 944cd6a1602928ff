"""Both charts, for every example and option, and the image's and the Compose file's sources."""

import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from fedspn.base.files import load, parse
from services.common.trust import Trust
from services.coordinator.config import CoordinatorConfig
from services.gateway.config import GatewayConfig
from services.party.config import PartyConfig
from tests.deploy.charts import (
    RenderError,
    example,
    lint_errors,
    make_members,
    of_kind,
    pods,
    render,
)
from tests.documents import shell
from tests.federation import ROOT, cli

CONFIGS = {"party": PartyConfig, "coordinator": CoordinatorConfig, "gateway": GatewayConfig}
CUSTOM_KINDS = ("Certificate", "ServiceMonitor", "PrometheusRule")
PEERS = [{"ipBlock": {"cidr": "198.51.100.0/24"}}]
EVERYTHING = {
    "revocations": {"north": "-----BEGIN X509 CRL-----\n"},
    "image": {"tag": "1", "pullPolicy": "Always", "pullSecrets": ["registry"]},
    "networkPolicy": {"from": PEERS, "to": PEERS, "monitoringNamespace": "metrics"},
    "monitoring": {"labels": {"release": "stack"}, "operationsPage": "https://wiki.example/fedspn"},
    "nodeSelector": {"zone": "a"},
    "tolerations": [{"key": "research", "operator": "Exists"}],
    "affinity": {"podAntiAffinity": {}},
}
FROM_ISSUER = {
    "identity": {"existingSecret": "", "issuer": "root"},
    "expose": {"type": "ClusterIP"},
}
CASES = [
    *((name, {}) for name in ("north", "river", "summit", "hub")),
    ("north", EVERYTHING | {"settings": {"drain_seconds": 60, "max_query_batches": 4}}),
    ("north", {"networkPolicy": {"enabled": False}, "expose": {"annotations": {"a": "b"}}}),
    ("hub", EVERYTHING | {"coordinator": FROM_ISSUER, "gateway": FROM_ISSUER}),
    ("hub", {"coordinator": {"enabled": False}, "gateway": {"plaintextClientSecret": "relay"}}),
]


@pytest.fixture(scope="module")
def roster(tmp_path_factory):
    return make_members(tmp_path_factory.mktemp("members"))


@pytest.mark.parametrize(("name", "changes"), CASES)
def test_it_lints_validates_and_is_hardened(roster, name, changes):
    chart, values = example(name, roster, **changes)
    assert lint_errors(chart, values) == []
    documents = render(chart, values)
    for document in documents:
        if document["kind"] not in CUSTOM_KINDS:  # their schemas are not part of Kubernetes
            kubernetes_validate.validate(document, "1.33", strict=True)
    assert not of_kind(documents, "Secret")
    assert bool(of_kind(documents, "NetworkPolicy")) == changes.get("networkPolicy", {}).get(
        "enabled", True
    )
    for pod in pods(documents):
        (container,) = pod["spec"]["containers"]
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["resources"]["limits"]["memory"]
    for service in of_kind(documents, "Service"):
        public = service["spec"].get("type") == "LoadBalancer"
        assert not public or [port["targetPort"] for port in service["spec"]["ports"]] == ["grpc"]
    for stateful in of_kind(documents, "StatefulSet"):
        assert stateful["spec"]["persistentVolumeClaimRetentionPolicy"]["whenDeleted"] == "Retain"
    for config in of_kind(documents, "ConfigMap"):
        if text := config.get("data", {}).get("service.yaml"):
            role = config["metadata"]["labels"]["app.kubernetes.io/component"]
            parse(CONFIGS[role], yaml.safe_load(text), role)


def test_a_config_change_rolls_out_and_a_revocation_does_not(roster):
    def checksum(**changes):
        return pods(render(*example("north", roster, **changes)))[0]["metadata"]["annotations"]

    assert checksum() == checksum(revocations={"hub": "x"}) != checksum(policy={"min_rows": 9})


def test_names_ports_and_egress_follow_the_roster(roster):
    documents = render(*example("river", roster))
    (certificate,), (ingress,), (policy,) = (
        of_kind(documents, k) for k in ("Certificate", "Ingress", "NetworkPolicy")
    )
    assert certificate["spec"]["uris"] == ["urn:fedspn:river:party"]
    assert (
        certificate["spec"]["dnsNames"]
        == [ingress["spec"]["rules"][0]["host"]]
        == ["fedspn.river.example"]
    )
    assert {p["port"] for rule in policy["spec"]["egress"] for p in rule["ports"]} == {
        53,
        443,
        7400,
        5432,
    }


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("north", {"polcy": {}}, "polcy"),
        ("north", {"identity": {"key": "-----BEGIN"}}, "key"),
        ("north", {"identity": {"issuer": "root"}}, "not both"),
        ("north", {"identity": {"existingSecret": ""}}, "set identity.existingSecret"),
        ("north", {"member": "hub"}, "runs no party"),
        ("north", {"data": {"existingClaim": ""}}, "needs data.existingClaim"),
        ("summit", {"expose": {"type": "Passthrough"}}, "needs port 443"),
        ("river", {"datasets": {"heart": {"file": "a.csv"}}}, "oneOf"),
        ("hub", {"gateway": {"autoscaling": {"minReplicas": 9}}}, "above maxReplicas"),
    ],
)
def test_wrong_values_do_not_render(roster, name, changes, message):
    with pytest.raises(RenderError, match=message):
        render(*example(name, roster, **changes))


def test_hadolint_passes_the_dockerfile():
    hadolint = shutil.which("hadolint", path=Path(sys.executable).parent)
    assert subprocess.run([hadolint, ROOT / "deploy/Dockerfile"]).returncode == 0


def test_the_compose_set_up_gives_each_service_working_settings(tmp_path):
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    for volume in services["prepare"]["volumes"][1:]:
        (tmp_path / volume.partition(":")[0]).mkdir()
    shell(
        f"sh {ROOT}/deploy/compose/prepare.sh . && sh {ROOT}/deploy/compose/prepare.sh .", tmp_path
    )
    served = {
        name: service["command"][1] for name, service in services.items() if "command" in service
    }
    assert len(served) == 5
    for name, role in served.items():
        trust = Trust(load(CONFIGS[role], tmp_path / name / "service.yaml"), role)
        assert trust.roster.member(trust.me.member).services[role].address == f"{name}:7400"
    assert "90 rows" in cli("site", "check", "--config", tmp_path / "summit/service.yaml").stdout
