"""The rendered manifests of three sites and a hub, run from the built wheel."""

import io
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from fedspn.base.trust.identity import Identity
from services.local.cohort import write_cohort
from services.local.membership import MemberFolder
from tests.deploy.charts import ADDRESSES, example, hooks, make_members, of_kind, pods, render
from tests.deploy.hosts import Hosts, give_to_group
from tests.federation import eventually

ABLE = os.geteuid() == 0 and all(map(shutil.which, ("ip", "bwrap", "setpriv")))
pytestmark = pytest.mark.skipif(
    not ABLE and "CI" not in os.environ, reason="needs root, iproute2 and bubblewrap"
)
TOKEN = "a-token-for-this-test"
PROBE = """import sys, urllib.request as web
web.build_opener(web.ProxyHandler({})).open(sys.argv[1], timeout=5)"""

PAGE = """import sys, urllib.request as web
request = web.Request(sys.argv[1], headers={"Authorization": "Bearer " + sys.argv[2]})
print(web.build_opener(web.ProxyHandler({})).open(request, timeout=60).read())"""


def host_of(member, role):
    address = ADDRESSES[member][role]
    return f"{member}.internal" if address == "relay" else address.partition(":")[0]


class Release:
    """One member's manifests, with the Secrets and claims that its administrator would make."""

    def __init__(self, hosts, name, roster, schema):
        self.hosts, self.name, self.folder = hosts, name, hosts.folder
        self.documents = render(*example(name, roster, schema))

    def _fill(self, volume, path, role):
        if "configMap" in volume:
            (found,) = (
                d
                for d in of_kind(self.documents, "ConfigMap")
                if d["metadata"]["name"] == volume["configMap"]["name"]
            )
            for key, text in found.get("data", {}).items():
                (path / key).write_text(text)
        elif volume["name"] == "identity":  # from the Secret, or as cert-manager would issue it
            shutil.copytree(self.folder / self.name / role, path, dirs_exist_ok=True)
        elif volume["name"] == "console":
            (path / "token").write_text(TOKEN)
        elif "secret" in volume:
            (path / "url").write_text("sqlite:////warehouse/site.db")
        elif "persistentVolumeClaim" in volume:
            shutil.copy(self.folder / f"{self.name}.csv", path / "heart.csv")

    def command(self, pod, role, command=None, place=0):
        container, security = pod["spec"]["containers"][place], pod["spec"]["securityContext"]
        volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        mounts = [(self.folder / "warehouse", "/warehouse", True)]
        for mount in container["volumeMounts"]:
            volume = volumes.get(mount["name"], {"name": mount["name"]})  # else a claim template
            path = (
                self.folder
                / "volumes"
                / self.name
                / pod["spec"]["containers"][0]["name"]
                / mount["name"]
            )
            if not path.exists():
                path.mkdir(parents=True)
                self._fill(volume, path, role)
                give_to_group(
                    path, security["fsGroup"], volume.get("secret", {}).get("defaultMode", 0o660)
                )
            mounts.append((path, mount["mountPath"], mount.get("readOnly", False)))
        environment = {entry["name"]: entry["value"] for entry in container["env"]}
        command = command or container["command"]
        return self.hosts.container(
            self.host(role), command, mounts, security["runAsUser"], environment
        )

    def host(self, role):
        return host_of(self.name, role)

    def probes_pass(self, pod, role):
        container, host = pod["spec"]["containers"][0], self.host(role)
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
            probe = container[kind]["httpGet"]
            url = f"http://{self.hosts.addresses[host]}:{ports[probe['port']]}{probe['path']}"
            command = [*self.hosts.inside(host), sys.executable, "-S", "-c", PROBE, url]
            if subprocess.run(command, capture_output=True).returncode:
                return False
        return True

    def route_service_ports(self, role):
        """What kube-proxy or the passthrough does, where the roster's port is not the pod's."""
        found = [
            d for d in of_kind(self.documents, "Service") if d["metadata"]["name"] == f"site-{role}"
        ]
        if found and (port := found[0]["spec"]["ports"][0]["port"]) != 7400:
            chain = f"type nat hook prerouting priority -100; tcp dport {port} redirect to :7400;"
            rules = f"table ip svc {{ chain in {{ {chain} }}; }}"
            subprocess.run([*self.hosts.inside(self.host(role)), "nft", rules], check=True)


def test_three_sites_and_a_hub_start_pass_their_probes_train_and_answer(installed, request):
    folder = Path(tempfile.mkdtemp())
    request.addfinalizer(lambda: shutil.rmtree(folder))
    roster, schema = make_members(folder), write_cohort(folder)[1].read_text()
    (folder / "warehouse").mkdir()
    with sqlite3.connect(folder / "warehouse/site.db") as database:
        pd.read_csv(folder / "river.csv").to_sql("heart", database, index=False)
    MemberFolder.open(folder / "hub").issue_into(
        handle := folder / "desk", Identity("hub", "operator", "olga"), 30
    )
    (handle / "roster.yaml").write_text(roster)
    (handle / "profile.yaml").write_text("{roster: roster.yaml, identity: .}")
    (handle / "rows.csv").write_text("age,smoker,chest_pain\n80,yes,typical\n30,no,none\n")
    give_to_group(handle, 1234, 0o440)
    names = [host_of(member, role) for member, roles in ADDRESSES.items() for role in roles]
    services = {f"site-{role}": host_of("hub", role) for role in ADDRESSES["hub"]}

    def run(command):
        result = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    with Hosts(folder, installed, [*names, "desk.example"], services) as hosts:

        def as_operator(*arguments):  # with nowhere at all to write
            environment, mounts = (
                {"FEDSPN_PROFILE": "/desk/profile.yaml"},
                [(handle, "/desk", True)],
            )
            return hosts.container(
                "desk.example", ["fedspn", *arguments], mounts, 1234, environment
            )

        def operator(*arguments):
            return run(as_operator(*arguments))

        releases, running = {name: Release(hosts, name, roster, schema) for name in ADDRESSES}, []
        for release in releases.values():
            for pod in pods(release.documents):
                if (role := pod["spec"]["containers"][0]["name"]) != "doctor":
                    release.route_service_ports(role)
                    child = subprocess.Popen(release.command(pod, role))
                    request.addfinalizer(lambda child=child: (child.kill(), child.wait()))
                    running.append((release, pod, role, child))
        assert len(running) == 6
        for release, pod, role, child in running:
            eventually(
                lambda r=release, p=pod, k=role, c=child: (
                    c.poll() is not None or r.probes_pass(p, k)
                ),
                180,
            )
            assert child.poll() is None

        eventually(
            lambda: (
                "FAILED"
                not in subprocess.run(as_operator("doctor"), capture_output=True, text=True).stdout
            )
        )
        for name, release in releases.items():
            (test,) = hooks(release.documents, "test")
            assert "are in order" in run(
                release.command(test, "coordinator" if name == "hub" else "party")
            )

        flags = ["--epsilon", "1", "--outcome", "heart_disease", "--components", "30"]
        job = operator("train", "heart", *flags, "--no-wait").split()[1]
        north, pod, *_ = running[0]
        config = ["--config", "/etc/fedspn/config/service.yaml"]
        eventually(
            lambda: job in run(north.command(pod, "party", ["fedspn", "site", "jobs", *config]))
        )
        console = subprocess.Popen(
            north.command(pod, "party", place=1), stdout=subprocess.PIPE, text=True
        )
        request.addfinalizer(lambda: (console.kill(), console.communicate()))
        page = [
            sys.executable,
            "-S",
            "-c",
            PAGE,
            f"{console.stdout.readline().strip()}jobs/{job}",
            TOKEN,
        ]
        assert "Train heart@1" in run([*hosts.inside(north.host("party")), *page])
        run(north.command(pod, "party", ["fedspn", "site", "approve", job, *config]))
        assert "heart@1 is ready" in operator("jobs", "watch", job)
        answers = pd.read_csv(
            io.StringIO(operator("query", "heart", "/desk/rows.csv", "--target", "heart_disease"))
        )
        high, low = answers["P(heart_disease=true)"]
        assert high > 0.5 > 0.2 > low
