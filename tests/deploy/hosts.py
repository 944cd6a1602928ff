"""Stands in for a kubelet: a pod gets a network namespace, a host name and a read-only root.

The namespaces are joined by a bridge in a namespace of its own, with no route to anything else.
"""

import os
import secrets
import subprocess
import sys
from pathlib import Path

SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/nsswitch.conf")


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


class Hosts:
    def __init__(self, folder, installed, names, aliases=None):
        self.folder, self.installed = folder, installed
        prefix = f"fedspn-{secrets.token_hex(3)}"
        self.namespaces = {name: f"{prefix}-{i}" for i, name in enumerate(["switch", *names])}
        self.addresses = {name: f"192.0.2.{i + 1}" for i, name in enumerate(names)}
        lines = ["127.0.0.1 localhost", *(f"{a} {name}" for name, a in self.addresses.items())]
        lines += (f"{self.addresses[name]} {alias}" for alias, name in (aliases or {}).items())
        (folder / "hosts").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        switch = self.namespaces["switch"]
        for namespace in self.namespaces.values():
            ip("netns", "add", namespace)
        ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for number, (name, address) in enumerate(self.addresses.items()):
            own, port = self.namespaces[name], f"port{number}"
            ip(
                "-n",
                switch,
                "link",
                "add",
                port,
                "type",
                "veth",
                "peer",
                "name",
                "eth0",
                "netns",
                own,
            )
            ip("-n", switch, "link", "set", port, "master", "bridge0", "up")
            ip("-n", own, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("eth0", "lo"):
                ip("-n", own, "link", "set", device, "up")
        return self

    def __exit__(self, *_):
        for namespace in self.namespaces.values():
            ip("netns", "delete", namespace)

    def inside(self, host):
        return ["ip", "netns", "exec", self.namespaces[host]]

    def plainly(self, host, command):
        """With this machine's files, and only the namespaces' host names."""
        names = ["--bind", self.folder / "hosts", "/etc/hosts"]
        sandbox = ["bwrap", "--die-with-parent", "--unshare-pid", "--dev-bind", "/", "/", *names]
        return [*self.inside(host), *map(str, [*sandbox, *command])]

    def wall_in(self, host, only, port):
        """Nothing comes in, and one address and port can be reached."""
        known = "ct state established accept"
        rules = f"""table inet wall {{
            chain in {{ type filter hook input priority 0; policy drop; iif lo accept; {known}; }}
            chain out {{
                type filter hook output priority 0; policy drop; oif lo accept
                ip daddr {self.addresses[only]} tcp dport {port} accept
            }}
        }}"""
        subprocess.run([*self.inside(host), "nft", "-f", "-"], input=rules, text=True, check=True)

    def container(self, host, command, mounts, user, environment):
        """`mounts` is (source, target, read-only). The checkout is not among them."""
        shared = [*SYSTEM, sys.base_prefix, self.installed]
        mounts = [*mounts, (self.folder / "hosts", "/etc/hosts", True)]
        mounts += [(path, path, True) for path in shared if Path(path).exists()]
        arguments = [
            "bwrap",
            "--die-with-parent",
            "--unshare-pid",
            "--unshare-uts",
            "--hostname",
            host,
        ]
        for source, target, read_only in mounts:
            for parent in reversed(Path(target).parents[:-1]):
                arguments += ["--perms", "0755", "--dir", parent]
            arguments += ["--ro-bind" if read_only else "--bind", source, target]
        arguments += [
            "--proc",
            "/proc",
            "--dev",
            "/dev",
            "--remount-ro",
            "/",
            "--chdir",
            "/",
            "--clearenv",
        ]
        for name, value in (environment | {"PATH": f"{self.installed}/bin:/usr/bin:/bin"}).items():
            arguments += ["--setenv", name, value]
        arguments += [
            "setpriv",
            f"--reuid={user}",
            f"--regid={user}",
            "--clear-groups",
            "--no-new-privs",
        ]
        return [
            *self.inside(host),
            *map(str, arguments),
            "--inh-caps=-all",
            "--bounding-set=-all",
            *command,
        ]


def give_to_group(path, group, mode):
    """What `fsGroup` does to a volume."""
    for entry in (path, *path.rglob("*")):
        os.chown(entry, 0, group)
        entry.chmod(mode | 0o110 if entry.is_dir() else mode)
