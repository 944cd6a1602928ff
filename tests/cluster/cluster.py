"""A real one-node Kubernetes cluster, in a network namespace that has no way out."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from tests.cluster import settings
from tests.federation import ROOT, eventually

_CGROUPS = Path("/sys/fs/cgroup")


def _make_cgroups(name):
    """Under the test's own, so that whatever limits the test limits the cluster."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, own = line.split(":", 2)
        parent = _CGROUPS / (controllers.removeprefix("name=") or "unified") / own.lstrip("/")
        if parent.is_dir():
            (parent / name).mkdir()
            for limit in ("cpuset.cpus", "cpuset.mems") if controllers == "cpuset" else ():
                (parent / name / limit).write_text((parent / limit).read_text())
            yield parent / name


def _removed(cgroup):
    for path, _, _ in os.walk(cgroup, topdown=False):
        with suppress(OSError):  # until its last process has gone
            Path(path).rmdir()
    return not cgroup.exists()


class Cluster:
    def __init__(self, folder):
        self.folder, self._volumes, self._cgroups, self._child = folder, 0, [], None
        programs = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self.environment = {
            "PATH": programs,
            "HOME": str(folder),
            "KUBECONFIG": str(folder / "kubeconfig"),
            "PYTHONPATH": str(ROOT),
            "OPENBLAS_NUM_THREADS": "1",
        }

    def start(self, images):
        settings.write(self.folder)
        self._cgroups += _make_cgroups(f"fedspn-test-{os.getpid()}")
        join = "".join(f"echo $$ > '{path}/cgroup.procs'; " for path in self._cgroups)
        unshare = (
            "unshare --net --mount --uts --ipc --cgroup --pid --fork --mount-proc --kill-child"
        )
        # The shell stays as process 1, which must collect the processes that lose their parents.
        node = ["bash", "-c", '"$@"; exit', "node", sys.executable, "-m", "tests.cluster.node"]
        with (self.folder / "logs/node").open("w") as log:
            self._child = subprocess.Popen(
                ["sh", "-ec", f'{join} exec {unshare} "$@"', "sh", *node, self.folder],
                env=self.environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        self._until_started(lambda: (self.folder / "logs/coredns").exists())
        (self._first_process,) = psutil.Process(self._child.pid).children()
        self.run("ctr", "--namespace", "k8s.io", "images", "import", images)
        ready = ["kubectl", "wait", "node/node", "--for", "condition=Ready", "--timeout", "5s"]
        self._until_started(lambda: self.succeeds(*ready))
        default = {"storageclass.kubernetes.io/is-default-class": "true"}
        self.create(
            {
                "apiVersion": "storage.k8s.io/v1",
                "kind": "StorageClass",
                "metadata": {"name": "local", "annotations": default},
                "provisioner": "kubernetes.io/no-provisioner",
            }
        )

    def _until_started(self, condition):
        eventually(lambda: self._child.poll() is not None or condition(), 240)
        assert self._child.poll() is None, (self.folder / "logs/node").read_text()

    def stop(self):
        if self._child:
            self._child.kill()
            self._child.communicate()
        for cgroup in self._cgroups:
            eventually(lambda cgroup=cgroup: _removed(cgroup))

    def spawn(self, *command, cwd=None, env=None, **options):
        """Starts a command on the cluster's network, with its DNS."""
        enter = ["nsenter", f"--target={self._first_process.pid}", "--net", "--mount", "--pid"]
        return subprocess.Popen(
            [*enter, f"--wdns={cwd or self.folder}", *map(str, command)],
            env=self.environment | (env or {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )

    def attempt(self, *command, input=None, **options):
        child = self.spawn(*command, **options)
        output = child.communicate(input, timeout=420)
        return subprocess.CompletedProcess(command, child.returncode, *output)

    def succeeds(self, *command, **options):
        return self.attempt(*command, **options).returncode == 0

    def run(self, *command, **options):
        result = self.attempt(*command, **options)
        assert result.returncode == 0, f"{command}\n{result.stdout}{result.stderr}"
        return result.stdout

    def get(self, *arguments):
        return json.loads(self.run("kubectl", "get", "--output", "json", *arguments))

    def create(self, *documents):
        listed = {"apiVersion": "v1", "kind": "List", "items": documents}
        self.run("kubectl", "create", "--filename", "-", input=json.dumps(listed))

    def add_volumes(self, count):
        """In place of a provisioner. They are `local`, as `fsGroup` does not reach a `hostPath`."""
        anywhere = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "Exists"}]}
        volumes = []
        for number in range(self._volumes, self._volumes + count):
            (path := self.folder / "volumes" / str(number)).mkdir()
            spec = {
                "storageClassName": "local",
                "capacity": {"storage": "10Gi"},
                "accessModes": ["ReadWriteOnce"],
                "local": {"path": str(path)},
                "nodeAffinity": {"required": {"nodeSelectorTerms": [anywhere]}},
            }
            kind = {"apiVersion": "v1", "kind": "PersistentVolume"}
            volumes.append(kind | {"metadata": {"name": f"local-{number}"}, "spec": spec})
        self._volumes += count
        self.create(*volumes)

    def publish(self, addresses):
        """Sets the "public" DNS, from each host's name to its address."""
        (self.folder / "hosts").write_text("".join(f"{ip} {n}\n" for n, ip in addresses.items()))
