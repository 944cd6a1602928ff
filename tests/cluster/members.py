"""Members of a federation on the cluster. A namespace stands in for each one's own cluster."""

import io
import json
import re
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from services.local.cohort import write_cohort
from tests.cluster.images import REPOSITORY
from tests.deploy.image import NAME
from tests.documents import blocks, shell
from tests.federation import ROOT, eventually

CONFIG = "/etc/fedspn/config/service.yaml"
TODAY = f"--set image.repository={REPOSITORY} --set image.tag={NAME.partition(':')[2]}"
SITES = ("north", "river", "summit")


def documented(words):
    """The one block of the deployment page that has these words."""
    (block,) = (block for block in blocks("docs/deployment.md", "sh") if words in block)
    return block


def side_by_side(action, members):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(action, members))


class Member:
    def __init__(self, cluster, folder, prefix):
        self.cluster, self.folder, self.name = cluster, folder, folder.name
        self.namespace = f"{prefix}-{self.name}"
        self.release = "hub" if self.name == "hub" else "party"
        folder.mkdir()
        for shared in ("helm", "deploy"):
            (folder / shared).symlink_to(ROOT / shared)

    def _script(self, script):
        """With this member's namespace, release and image in place of those of the docs."""
        script = re.sub(r"(-n|create namespace) fedspn\b", rf"\1 {self.namespace}", script)
        script = re.sub(r"registry\.north\.example/fedspn:[\d.]+", NAME, script)
        if self.release == "hub":
            script = script.replace("party-party-0", "hub-coordinator-0")
            script = re.sub(r"\bparty(?= helm/| --|-values)|(?<=helm/fedspn-)party", "hub", script)
        return "bash", "-e", "-o", "pipefail", "-c", script

    def run(self, script, **options):
        return self.cluster.run(*self._script(script), cwd=self.folder, **options)

    def attempt(self, script, **options):
        return self.cluster.attempt(*self._script(script), cwd=self.folder, **options)

    def spawn(self, script):
        return self.cluster.spawn(*self._script(script), cwd=self.folder)

    def items(self, kind):
        return self.cluster.get("--namespace", self.namespace, kind)["items"]

    def service_pods(self):
        pods = self.items("pods")
        return [pod for pod in pods if pod["metadata"].get("ownerReferences")]

    def make_secrets(self):
        """The steps of the docs for each Secret whose files this member has."""
        for line in documented("create namespace").splitlines():
            needed = re.search(r"(?:--cert |url=)(\S+)", line)
            if not needed or (self.folder / needed[1]).exists():
                self.run(line)

    def upgrade(self, flags, chart="helm/fedspn-party"):
        self.run(f"helm -n fedspn upgrade party {chart} {flags}")

    def wait_until_ready(self):
        def is_ready(pod):
            conditions = {c["type"]: c["status"] for c in pod["status"].get("conditions", [])}
            return conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]

        self.run("kubectl -n fedspn rollout status statefulset,deployment --timeout 5m")
        eventually(lambda: (pods := self.service_pods()) and all(map(is_ready, pods)), 300)

    def site(self, command):
        inside = "kubectl -n fedspn exec party-party-0 -c party --"
        return self.run(f"{inside} fedspn site {command} --config {CONFIG}")

    def addresses(self):
        """Step 6 of the docs: each host on the card, with the address of its Service."""
        balancers = [s for s in self.items("services") if s["spec"]["type"] == "LoadBalancer"]
        found = {}
        for service in balancers:
            if not (given := service["status"]["loadBalancer"].get("ingress")):
                return None
            role = service["metadata"]["labels"]["app.kubernetes.io/component"]
            found[f"{role}.{self.namespace}.example"] = given[0]["ip"]
        return [found]


class Members:
    """Three sites with synthetic patients, a hub, and the hub's operator."""

    def __init__(self, cluster, folder, prefix, *, relayed=None):
        self.cluster, self.folder = cluster, folder
        self.all = [Member(cluster, folder / name, prefix) for name in (*SITES, "hub")]
        self.north, self.river, self.summit, self.hub = self.all
        self.sites = self.all[:-1]
        schema = write_cohort(folder)[1]
        for site in self.sites:
            shutil.copy(schema, site.folder)
            shutil.copy(folder / f"{site.name}.csv", site.folder / "heart.csv")
            address = "relay" if site.name == relayed else f"party.{site.namespace}.example:7400"
            command = documented("site init").replace("fedspn.north.example:7400", address)
            command = command.replace("--name north", f"--name {site.name}")
            shell(site._script(command)[-1], site.folder)
        ports = {"coordinator": 7400, "gateway": 7400} | ({"relay": 443} if relayed else {})
        hosts = (f"--{r} {r}.{self.hub.namespace}.example:{port}" for r, port in ports.items())
        shell(f"fedspn site init --name hub {' '.join(hosts)} --image {NAME}", self.hub.folder)
        self.hand_out_roster()
        self.operator = self.new_client(self.hub, "olga", "operator")
        patients = pd.read_csv(folder / "north.csv", nrows=5).drop(columns="heart_disease")
        patients.to_csv(self.hub.folder / "patients.csv", index=False)
        cluster.add_volumes(8)

    def hand_out_roster(self):
        shell("fedspn federation assemble */member/card.yaml --out roster.yaml", self.folder)
        for member in self.all:
            shutil.copy(self.folder / "roster.yaml", member.folder)

    def new_client(self, sponsor, name, role="client"):
        """Returns the flag for its profile."""
        script = f"""fedspn identity request {name}
            fedspn identity sign member {name}/request.csr --name {name} --role {role} \
                --out {name}/tls.crt
            ln -s ../../roster.yaml {name}/"""
        shell(script, sponsor.folder)
        return f"--profile {shlex.quote(str(sponsor.folder / name / 'profile.yaml'))}"

    def prepare(self):
        """Step 3 of the docs."""

        def prepare_one(member):
            member.make_secrets()
            if member is not self.hub:
                eventually(lambda: member.items("serviceaccounts"))
                member.run(documented("deploy/extracts.yaml"))

        side_by_side(prepare_one, self.all)

    def publish_addresses(self):
        known = [eventually(member.addresses)[0] for member in self.all]
        self.cluster.publish({host: ip for own in known for host, ip in own.items()})

    def wait_until_ready(self):
        side_by_side(Member.wait_until_ready, self.all)
        eventually(lambda: self.hub.attempt(f"fedspn models list {self.operator}").returncode == 0)

    def fedspn(self, arguments, **options):
        return self.hub.run(f"fedspn {arguments} {self.operator}", **options)

    def start_job(self, arguments):
        """Starts it, approves it at each site where it waits, and returns its id."""
        job = json.loads(self.fedspn(f"{arguments} --no-wait --json"))["id"]

        def approve(site):
            eventually(lambda: job[:8] in site.site("jobs"), 120)
            site.site(f"approve {job}")

        side_by_side(approve, (self.north, self.river))
        return job

    def risks(self, model, **options):
        answers = self.fedspn(f"query {model} patients.csv --target heart_disease", **options)
        return pd.read_csv(io.StringIO(answers))["P(heart_disease=true)"].to_numpy()

    def risks_once_it_answers(self, model):
        """After a restart, links take a moment to come back."""
        question = f"fedspn query {model} patients.csv {self.operator}"
        eventually(lambda: self.hub.attempt(question).returncode == 0, 180)
        return self.risks(model)

    def remove(self):
        names = [member.namespace for member in self.all]
        self.cluster.run("kubectl", "delete", "namespace", "--wait=false", *names)
