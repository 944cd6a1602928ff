"""Both charts, for every example and option, and the image's and the Compose file's sources."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from fedspn.base.files import load, parse
from fedspn.base.profile import Profile
from fedspn.base.trust.roster import Roster
from services.common.trust import Trust
from services.coordinator.config import CoordinatorConfig
from services.gateway.config import GatewayConfig
from services.local.membership import MemberFolder, assemble_roster, document_text
from services.party.config import PartyConfig
from services.relay.config import RelayConfig
from tests.deploy.charts import (
    RenderError,
    example,
    example_values,
    hooks,
    lint_errors,
    make_members,
    of_kind,
    pods,
    render,
)
from tests.documents import shell
from tests.federation import ROOT, cli

CONFIGS = {
    "party": PartyConfig,
    "coordinator": CoordinatorConfig,
    "gateway": GatewayConfig,
    "relay": RelayConfig,
}
CUSTOM_KINDS = ("Certificate", "ServiceMonitor", "PrometheusRule", "TLSRoute")
PEERS = [{"ipBlock": {"cidr": "198.51.100.0/24"}}]
EVERYTHING = {
    "revocations": {"north": "-----BEGIN X509 CRL-----\n"},
    "image": {"tag": "1", "pullPolicy": "Always", "pullSecrets": ["registry"]},
    "networkPolicy": {"from": PEERS, "to": PEERS, "monitoringNamespace": "metrics"},
    "monitoring": example_values("monitoring")["monitoring"]
    | {"operationsPage": "https://wiki.example/fedspn"},
    "env": [{"name": "https_proxy", "value": "http://proxy.example:3128"}],
    "envFrom": [{"secretRef": {"name": "proxy"}}],
    "proxyCA": "-----BEGIN CERTIFICATE-----\n",
    "podSecurity": {"fixedUser": False, "supplementalGroups": [4711]},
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
    ("north", {"expose": {"type": "NodePort", "sourceRanges": [], "nodePort": 30400}}),
    ("north", {"console": {"publicUrl": "https://f.example", "userHeader": "X-User"}}),
    ("north", {"notify": {"webhook_file": "/etc/fedspn/notify/url"}, "notifySecret": "hook"}),
    ("river", {"expose": {"type": "TLSRoute", "parentRefs": [{"name": "edge"}]}}),
    ("hub", {"relay": FROM_ISSUER | {"expose": {"type": "Ingress", "tlsSecret": "web"}}}),
    ("hub", {"coordinator": {"enabled": False}, "gateway": {"enabled": False}}),
    ("north", {"maintenance": True, "persistence": {"chown": True, "storageClass": "local"}}),
    ("hub", example_values("trial-hub") | {"maintenance": True}),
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
    every_pod = pods(documents) + hooks(documents, "post-delete")
    for pod, container in ((p, c) for p in every_pod for c in p["spec"]["containers"]):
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
            parse(Profile, yaml.safe_load(config["data"]["profile.yaml"]), role)


def test_a_config_change_rolls_out_and_a_revocation_does_not(roster):
    def checksum(**changes):
        return pods(render(*example("north", roster, **changes)))[0]["metadata"]["annotations"]

    assert checksum() == checksum(revocations={"hub": "x"}) != checksum(policy={"min_rows": 9})


def test_a_new_member_on_the_roster_restarts_no_pod(roster, tmp_path):
    newcomer = MemberFolder.create(tmp_path, "new", {"party": "relay"}, operators=False, days=1)
    members = [*parse(Roster, yaml.safe_load(roster), "").members, newcomer.member]
    rosters = roster, document_text(assemble_roster(members, 1))
    before, after = (pods(render(*example("north", each)))[0] for each in rosters)
    assert before == after


def test_a_relayed_party_accepts_nothing_and_reaches_only_the_relay(roster):
    documents = render(*example("summit", roster))
    (service,), (policy,) = (of_kind(documents, kind) for kind in ("Service", "NetworkPolicy"))
    assert service["spec"]["clusterIP"] == "None"
    assert [rule["ports"] for rule in policy["spec"]["ingress"]] == [[{"port": 9400}]]
    *anywhere, in_cluster = policy["spec"]["egress"]
    assert {p["port"] for rule in anywhere for p in rule["ports"]} == {53, 5353, 443}
    (peer,) = in_cluster["to"]
    assert in_cluster["ports"] == [{"port": 7400}] and peer["namespaceSelector"] == {}
    selected = [
        pod["spec"]["containers"][0]
        for pod in pods(render(*example("hub", roster)))
        if peer["podSelector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    ]
    assert [(c["name"], c["ports"][0]["containerPort"]) for c in selected] == [("relay", 7400)]


@pytest.mark.parametrize("near", [[], [{"podSelector": {"matchLabels": {"at": "hub"}}}]])
def test_a_relayed_party_with_a_list_of_peers_reaches_no_other_pod(roster, near):
    documents = render(*example("summit", roster, networkPolicy={"to": PEERS + near}))
    rules = of_kind(documents, "NetworkPolicy")[0]["spec"]["egress"]
    assert [p for rule in rules if {"port": 7400} in rule["ports"] for p in rule["to"]] == near


def test_a_sites_own_mapping_and_its_omop_file_reach_the_party(roster):
    mapping = {"sex": {"from": "Geschlecht", "values": {"1": "male"}}}
    chart, values = example("river", roster, datasets={"heart": {"mapping": mapping}})
    values["datasets"]["heart"]["sql"] = {"omop": "cohort: {id: 7}", "urlSecret": "warehouse"}
    configs = (each.get("data", {}) for each in of_kind(render(chart, values), "ConfigMap"))
    (files,) = (data for data in configs if "service.yaml" in data)
    dataset = parse(PartyConfig, yaml.safe_load(files["service.yaml"]), "party").datasets["heart"]
    assert dataset.mapping["sex"].source == "Geschlecht"
    assert files[dataset.sql.omop.name] == "cohort: {id: 7}"


def test_what_real_clusters_need(roster):
    documents = render(*example("river", roster, **EVERYTHING))
    (stateful,), (policy,) = (of_kind(documents, k) for k in ("StatefulSet", "NetworkPolicy"))
    assert stateful["spec"]["podManagementPolicy"] == "Parallel"
    for pod in pods(documents):
        security, (container,) = pod["spec"]["securityContext"], pod["spec"]["containers"]
        assert security["supplementalGroups"] == [4711]
        assert not {"runAsUser", "runAsGroup", "fsGroup"} & security.keys()
        assert EVERYTHING["env"][0] in container["env"]
        assert container["envFrom"] == EVERYTHING["envFrom"]
    callers = policy["spec"]["ingress"][0]["from"]
    assert [next(iter(peer)) for peer in callers] == ["ipBlock", "podSelector", "namespaceSelector"]


def test_each_service_has_an_alert_for_never_starting(roster):
    documents = render(*example("hub", roster, **example_values("monitoring")))
    (rules,) = of_kind(documents, "PrometheusRule")
    missing = [r for r in rules["spec"]["groups"][0]["rules"] if r["alert"].endswith("Missing")]
    assert [rule["expr"] for rule in missing] == [
        f'absent(up{{job="fedspn", site="hub", role="{role}"}})'
        for role in ("coordinator", "gateway", "relay")
    ]
    for document in of_kind(documents, "PrometheusRule", "ServiceMonitor"):
        assert "release" in document["metadata"]["labels"]


def test_an_upgrade_keeps_revocations_and_what_cannot_change(roster, tmp_path):
    """There is no cluster to look things up in, so `lookup` is given what one would return."""
    chart, values = example(
        "north", roster, persistence={"size": "9Gi"}, revocations={"hub": "new"}
    )
    claim = {"spec": {"resources": {"requests": {"storage": "5Gi"}}}}
    there = {
        "data": {"north.crl": "kept", "hub.crl": "old", "leaver.crl": "unverifiable"},
        "spec": {"podManagementPolicy": "OrderedReady", "volumeClaimTemplates": [claim]},
    }
    for file in (copy := shutil.copytree(chart, tmp_path / "chart")).glob("templates/*.tpl"):
        stand_in = f"(list `{json.dumps(there)}` (list "
        text = re.sub(
            r"\(lookup (.*?)\)\.(data|spec)",
            rf"({stand_in}\1)) | first | fromJson).\2",
            file.read_text(),
        )
        file.write_text(text)
    documents = render(copy, values)
    (stateful,) = of_kind(documents, "StatefulSet")
    assert stateful["spec"]["podManagementPolicy"] == "OrderedReady"
    assert (
        stateful["spec"]["volumeClaimTemplates"][0]["spec"]["resources"]
        == claim["spec"]["resources"]
    )
    assert {"north.crl": "kept", "hub.crl": "new"} in [d.get("data") for d in documents]


def test_the_charts_hold_current_copies_and_no_links():
    sources = {f"templates/{path.name}": path for path in (ROOT / "helm/shared").iterdir()}
    sources["files/alerts.yaml"] = ROOT / "deploy/prometheus/alerts.yaml"
    boards = (ROOT / "deploy/grafana/dashboards").iterdir()
    sources |= {f"files/dashboards/{path.name}": path for path in boards}
    for chart in ROOT.glob("helm/fedspn-*"):
        assert not [path for path in chart.rglob("*") if path.is_symlink()]
        for name, source in (sources | {"files/defaults.yaml": chart / "values.yaml"}).items():
            assert (chart / name).read_bytes() == source.read_bytes(), "run `make charts`"


def test_names_ports_and_egress_follow_the_roster(roster):
    documents = render(*example("river", roster, identity=FROM_ISSUER["identity"]))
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
        5353,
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
        ("north", {"expose": {"type": "Passthrough", "sourceRanges": []}}, "needs port 443"),
        ("river", {"expose": {"type": "TLSRoute"}}, "needs expose.parentRefs"),
        ("north", {"console": {"tokenSecret": ""}}, "needs console.tokenSecret"),
        ("hub", {"relay": {"address": "other.example:443"}}, "not an address of this relay"),
        ("north", {"expose": {"type": "NodePort", "sourceRanges": []}}, "from 30000 to 32767"),
        (
            "hub",
            {
                role: {"expose": {"type": "NodePort", "nodePort": 30400}}
                for role in ("gateway", "relay")
            },
            "both ask for node port 30400",
        ),
        (
            "north",
            {"persistence": {"chown": True}, "podSecurity": {"fixedUser": False}},
            "fixedUser",
        ),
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
    assert len(served) == 6
    for name, role in served.items():
        trust = Trust(load(CONFIGS[role], tmp_path / name / "service.yaml"), role)
        assert trust.roster.member(trust.me.member).services[role].address in (
            f"{name}:7400",
            "relay",
        )
        assert services[name]["environment"]["no_proxy"] == "*"
    assert "90 rows" in cli("site", "check", "--config", tmp_path / "summit/service.yaml").stdout
