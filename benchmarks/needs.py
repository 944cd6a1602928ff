"""What each `make` target needs beyond the repository: `python -m benchmarks.needs TARGET`.

A target has parts. It says at the start which parts it must skip, and runs the others. This
module uses only the standard library, so that `make` can ask before it installs anything.
"""

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
BINARY_SETS = ("nltcs", "plants", "baudio", "bnetflix", "tretail")
HEART_CENTRES = ("budapest", "cleveland", "long-beach", "switzerland")
LAST_RELEASE = "8923a47"


def data_folder() -> Path:
    return Path(os.environ.get("FEDSPN_DATA", ROOT.parent / "shared" / "data"))


def binary_set_file(name: str, part: str) -> Path | None:
    """Finds it as gzipped CSV under debd/, or as the original file from the DEBD repository."""
    stem = f"{name}.{part}"
    places = (
        f"debd/{stem}.csv.gz",
        f"datasets/{name}/{stem}.data",
        f"{name}/{stem}.data",
        f"{stem}.data",
    )
    return next((path for place in places if (path := data_folder() / place).exists()), None)


def commit_to_compare() -> str:
    return os.environ.get("FEDSPN_AGAINST", LAST_RELEASE)


@dataclass(frozen=True)
class Need:
    name: str
    met: bool
    remedy: str


def _data_remedy() -> str:
    return f"FEDSPN_DATA is {data_folder()}. docs/quality.md says where to get the data."


def _data(folder: str, *files: str) -> Need:
    absent = [file for file in files if not (data_folder() / folder / file).exists()]
    name = f"{folder}/" if len(absent) == len(files) else f"{', '.join(absent)} in {folder}/"
    return Need(name, not absent, _data_remedy())


def _binary_set(name: str) -> Need:
    met = all(binary_set_file(name, part) for part in ("train", "valid"))
    return Need(f"the data set {name}", met, _data_remedy())


def _programs(*names: str) -> list[Need]:
    remedy = "On Debian, .ci/run installs the programs that tests need."
    return [Need(f"the program {name}", bool(shutil.which(name)), remedy) for name in names]


def _commit(commit: str) -> Need:
    command = ["git", "-C", str(ROOT), "cat-file", "-e", f"{commit}^{{commit}}"]
    met = bool(shutil.which("git")) and not subprocess.run(command, capture_output=True).returncode
    return Need(f"commit {commit}", met, "Earlier commits need git, and a clone with full history.")


def _cluster() -> list[Need]:
    """What the kernel must allow for a Kubernetes node in namespaces of its own."""
    command = ["unshare", "--net", "--mount", "--pid", "--cgroup", "--fork", "--mount-proc", "true"]
    found = bool(shutil.which("unshare"))
    namespaces = found and not subprocess.run(command, capture_output=True).returncode
    kernel = {
        "new namespaces": namespaces,
        "a writable cgroup v1": os.access("/sys/fs/cgroup/memory", os.W_OK),
        "br_netfilter": Path("/proc/sys/net/bridge").exists(),
    }
    remedy = "The test cluster needs a Linux machine or virtual machine with cgroup v1."
    return [Need(name, met, remedy) for name, met in kernel.items()]


def _peer(name: str, environments: Path | None) -> list[Need]:
    if environments is None:
        return []
    remedy = "`make` installs the environments from benchmarks/peers. SPU needs Python 3.11."
    folder = environments / name
    return [Need(f"the environment {folder}", (folder / ".ready").exists(), remedy)]


def parts_of(target: str, environments: Path | None = None) -> dict[str, list[Need]]:
    """The needs of each part of a target.

    `environments` is the folder with the other engines' virtual environments. Without it they
    are not checked, as `make` has yet to install them.
    """
    stroke = _data("stroke", "stroke.csv.gz", "schema.yaml")
    heart = _data("heart", "schema.yaml", "holdout.csv", *(f"{c}.csv" for c in HEART_CENTRES))
    messy = _data("messy", "messy_aki.xlsx", "messy_aki.schema.yaml")
    brca = _data("brca", "schema.yaml", "train.csv", "test.csv")
    rotterdam = _data("rotterdam", "schema.yaml", "rotterdam.csv", "gbsg.csv")
    binary = {name: _binary_set(name) for name in BINARY_SETS}
    accidents, mushrooms = _binary_set("accidents"), _binary_set("mushrooms")
    wide = [accidents, mushrooms, binary["plants"]]
    root = Need("root", os.geteuid() == 0, "Network namespaces and image builds need root.")
    postgres = Need(
        "a PostgreSQL server",
        "FEDSPN_TEST_POSTGRES" in os.environ,
        "Set FEDSPN_TEST_POSTGRES to the URL of a scratch database, as .ci/run does.",
    )
    targets: dict[str, dict[str, list[Need]]] = {
        "bench": {
            "patient": [],
            "command": [],
            "conditions": [],
            "sampling": [heart],
            "engines": [],
            "SPU": _peer("spu", environments),
            "MPyC": _peer("mpyc", environments),
            "scaling": [],
            "relayed": [],
            "earlier": [_commit(commit_to_compare())],
            "breakdown": [],
        },
        "paper": {"quick": [binary["nltcs"]], "full": list(binary.values())},
        "prediction": {
            "stroke-12": [stroke],
            "stroke-30": [stroke],
            "heart": [heart],
            **{name: [binary[name]] for name in ("nltcs", "plants", "baudio")},
            "cost": [stroke],
        },
        "privacy": {
            "sweep": [stroke],
            "AIM and MST": [stroke, *_peer("dpmm", environments)],
            "wide": [binary["plants"], binary["baudio"]],
            "cost": [stroke],
        },
        "sites": {"processes": [stroke], "hospitals": [stroke]},
        "structure": {
            "wide": wide,
            "narrow": [binary["nltcs"], heart, stroke],
            "membership": [*wide, binary["nltcs"], stroke],
            "cost": [accidents],
        },
        "survival": {
            "rotterdam": [rotterdam],
            "brca": [brca],
            "competing": [],
            "latency": [rotterdam],
        },
        "test": {
            "tests on synthetic data": [],
            "tests on public data": [stroke, heart, messy, brca, rotterdam, *binary.values()],
            "tests against releases": [_commit(LAST_RELEASE)],
            "tests on PostgreSQL": [postgres],
            "tests from R": _programs("Rscript"),
            "tests through proxies": _programs("nginx", "tinyproxy", "squid"),
            "tests with an injected clock": _programs("faketime"),
        },
        "test-browser": {"tests in a browser": _programs("chromium", "chromedriver", "npm")},
        "test-cluster": {
            "tests on a cluster": [
                root,
                _commit(LAST_RELEASE),
                *(_cluster() if target == "test-cluster" else ()),
                *_programs("buildah", "debootstrap", "containerd", "runc", "iptables", "conntrack"),
                *_programs("kubelet", "kube-apiserver", "kubectl", "helm", "etcd", "coredns"),
            ]
        },
        "test-deploy": {
            "tests of the charts": [],
            "tests of the manifests": [root, *_programs("ip", "bwrap", "setpriv")],
            "tests through proxies": [
                root,
                *_programs("ip", "bwrap", "nft", "nginx", "tinyproxy", "squid", "openssl"),
            ],
            "tests of the image": [root, *_programs("buildah", "debootstrap")],
            "tests of monitoring": _programs("promtool"),
        },
    }
    return targets[target]


def _report(parts: dict[str, list[Need]]) -> Iterator[str]:
    remedies = []
    for part, needs in parts.items():
        if unmet := [need for need in needs if not need.met]:
            yield f"Skipping {part}. Missing: {', '.join(need.name for need in unmet)}."
            remedies += [need.remedy for need in unmet]
    yield from dict.fromkeys(remedies)


def runnable(
    target: str, wanted: Iterable[str] | None = None, environments: Path | None = None
) -> list[str]:
    """Returns the wanted parts that can run, and says on stderr what the others lack.

    Exits with an error if no part can run.
    """
    parts = parts_of(target, environments)
    if wanted is not None:
        parts = {part: parts[part] for part in wanted}
    for line in _report(parts):
        print(line, file=sys.stderr, flush=True)
    ready = [part for part, needs in parts.items() if all(need.met for need in needs)]
    if not ready:
        sys.exit(f"error: nothing is left for `make {target}` to run")
    return ready


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target")
    runnable(parser.parse_args().target)
