"""Runs the cluster, inside namespaces of its own, until its standard input is closed.

`Cluster` starts it. When it ends, so does every process and every mount of the cluster.
"""

import json
import os
import select
import socket
import ssl
import subprocess
import sys
from contextlib import closing, suppress
from http.client import HTTPException, HTTPSConnection
from pathlib import Path

from tests.cluster import settings, stand_ins

_SET_BY_THE_KUBELET = (
    "kernel/keys/root_maxbytes",
    "kernel/keys/root_maxkeys",
    "kernel/panic",
    "kernel/panic_on_oops",
    "vm/overcommit_memory",
    "vm/panic_on_oom",
)


def _run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def _mount(folder):
    _run("mount", "--make-rshared", "/")  # among its own processes: unshare has made it private
    _run("mount", "-t", "tmpfs", "run", "/run")
    for name, place in (
        ("lib", "/var/lib"),
        ("log", "/var/log"),
        ("resolv.conf", "/etc/resolv.conf"),
    ):
        _run("mount", "--bind", folder / name, place)
    for name in _SET_BY_THE_KUBELET:  # they are the whole machine's, so it gets copies
        real, copy = Path("/proc/sys", name), Path("/run", name.replace("/", "."))
        copy.write_text(real.read_text())
        _run("mount", "--bind", copy, real)
    _run("mount", "-t", "sysfs", "sysfs", "/sys")
    _run("mount", "-t", "tmpfs", "cgroups", "/sys/fs/cgroup")
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        if controllers := line.split(":")[1]:
            place = Path("/sys/fs/cgroup", controllers.removeprefix("name="))
            place.mkdir()
            options = f"none,{controllers}" if controllers.startswith("name=") else controllers
            _run("mount", "-t", "cgroup", "-o", options, "cgroup", place)


def _connect():
    """There is no route to anything outside."""
    socket.sethostname("node")
    steps = [
        "link set lo up",
        "link add pods address 02:00:00:00:00:01 up type bridge",
        f"address add {settings.NODE}/24 dev pods",
        f"route add {settings.SERVICES} dev pods",
        f"route add {settings.BALANCERS} dev pods",
    ]
    _run("ip", "-batch", "-", input="\n".join(steps) + "\n", text=True)
    for name in ("ipv4/ip_forward", "bridge/bridge-nf-call-iptables"):
        Path("/proc/sys/net", name).write_text("1")
    for chain in stand_ins.DIRECTIONS:
        _run("iptables", "--new-chain", chain)


class _Api:
    def __init__(self, folder):
        self._context = ssl.create_default_context(cafile=folder / "root.crt")
        self._context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        self._context.load_cert_chain(folder / "admin.crt", folder / "admin.key")

    def call(self, path, patch=None):
        with closing(HTTPSConnection(settings.NODE, 6443, context=self._context)) as connection:
            if patch:
                headers = {"Content-Type": "application/merge-patch+json"}
                connection.request("PATCH", path, json.dumps(patch), headers)
            else:
                connection.request("GET", path)
            response = connection.getresponse()
            if response.status != 200:
                raise HTTPException(f"{path}: {response.status}")
            return response.read()

    def items(self, path):
        return json.loads(self.call(path))["items"]


def _ticks():
    """Once a second, for as long as the test lives."""
    while not select.select([sys.stdin], [], [], 1)[0]:
        yield
    os._exit(0)


def _start(folder, commands):
    for command in commands:
        with (folder / "logs" / command[0]).open("w") as log:
            subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def _give_addresses(api):
    for service in api.items("/api/v1/services"):
        if status := stand_ins.balancer_status(service):
            path = "/api/v1/namespaces/{namespace}/services/{name}/status"
            api.call(path.format(**service["metadata"]), status)


def _enforce(rules):
    _run("iptables-restore", "--wait", "--noflush", input=rules, text=True)
    for chain in stand_ins.DIRECTIONS:  # ahead of kube-proxy's rules, which accept packets
        subprocess.run(["iptables", "--wait", "-D", "FORWARD", "-j", chain], capture_output=True)
        _run("iptables", "--wait", "-I", "FORWARD", "-j", chain)


def main(folder):
    _mount(folder)
    _connect()
    api, commands, enforced = _Api(folder), settings.commands(folder), None
    _start(folder, commands[:3])
    for _ in _ticks():
        with suppress(OSError, HTTPException):
            api.call("/readyz")
            break
    _start(folder, commands[3:])
    for _ in _ticks():
        with suppress(OSError, HTTPException):  # as when an object has gone meanwhile
            _give_addresses(api)
            policies = api.items("/apis/networking.k8s.io/v1/networkpolicies")
            if (rules := stand_ins.firewall(policies, api.items("/api/v1/pods"))) != enforced:
                _enforce(enforced := rules)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
