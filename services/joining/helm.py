"""Values for the charts, and the commands that install them. No key or password goes in values."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from fedspn.base.errors import InputError
from fedspn.base.files import read_bytes, yaml_text
from fedspn.base.trust.identity import ServiceRole
from services.joining.settings import MEMBER_FOLDER, ROSTER_FILE, Choices, checked_config

_HUB_ROLES: tuple[ServiceRole, ...] = ("coordinator", "gateway", "relay")
_DATABASE_SECRET, _PROXY_SECRET, _PROXY_FILE = "fedspn-database", "fedspn-proxy", "proxy-url"
_DATASET_NAME = re.compile(r"[a-z0-9]([a-z0-9-]{0,48}[a-z0-9])?")


@dataclass(frozen=True)
class Cluster:
    image: str
    """REPOSITORY or REPOSITORY:TAG."""
    claim: str | None
    """The claim that has the site's file at its top."""


def _text(path: Path) -> str:
    try:
        return read_bytes(path).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} must be saved as UTF-8") from None


def _common_values(choices: Choices, cluster: Cluster) -> dict[str, Any]:
    if not (image := re.fullmatch(r"([\w.:/-]+?)(?::(\w[\w.-]*))?", cluster.image)):
        raise InputError("give --image as REPOSITORY or REPOSITORY:TAG")
    values: dict[str, Any] = {"member": choices.name, "image": {"repository": image[1]}}
    if image[2]:
        values["image"]["tag"] = image[2]
    if proxy := choices.routing.get("proxy"):
        values["envFrom"] = [{"secretRef": {"name": _PROXY_SECRET}}]
        values["networkPolicy"] = {"extraEgress": [{"ports": [{"port": urlsplit(proxy).port}]}]}
    if authority := choices.routing.get("proxy_ca"):
        values["proxyCA"] = _text(choices.folder / authority)
    return values


def _service_values(choices: Choices, role: ServiceRole) -> dict[str, Any]:
    values: dict[str, Any] = {"identity": {"existingSecret": f"fedspn-{role}"}}
    if choices.services[role].server_name:
        values["expose"] = {"type": "Passthrough"}
    return values


def _database_port(url_file: Path) -> int:
    try:
        url = urlsplit(_text(url_file).strip())
        usual = {"postgresql": 5432, "mysql": 3306, "mssql": 1433, "oracle": 1521}
        return url.port or usual[url.scheme.partition("+")[0]]
    except (KeyError, ValueError):
        raise InputError(f"the URL in {url_file} needs a port, for the network policy") from None


def _party_values(choices: Choices, cluster: Cluster) -> dict[str, Any]:
    values = _common_values(choices, cluster) | _service_values(choices, "party")
    values |= {"policy": choices.policy, "datasets": {}}
    for name, given in choices.datasets.items():
        if not _DATASET_NAME.fullmatch(name):
            raise InputError(
                "on Kubernetes, --dataset takes lower-case letters, digits and hyphens"
            )
        entry = {key: value for key, value in given.items() if key != "schema"}
        if sql := given.get("sql"):
            entry["sql"] = {"query": sql["query"], "urlSecret": _DATABASE_SECRET}
            egress = values.setdefault("networkPolicy", {}).setdefault("extraEgress", [])
            egress.append({"ports": [{"port": _database_port(choices.folder / sql["url_file"])}]})
        elif cluster.claim:
            entry["file"], values["data"] = (
                Path(given["file"]).name,
                {"existingClaim": cluster.claim},
            )
        else:
            raise InputError("give --claim, the volume claim on which the cluster has the file")
        values["datasets"][name] = entry | {"schema": _text(choices.folder / given["schema"])}
    return values


def _hub_values(choices: Choices, cluster: Cluster) -> dict[str, Any]:
    values = _common_values(choices, cluster)
    for role in _HUB_ROLES:
        values[role] = {"enabled": role in choices.services}
        if role in choices.services:
            values[role] |= _service_values(choices, role)
    return values


def _charts(choices: Choices) -> list[str]:
    return sorted({"party" if role == "party" else "hub" for role in choices.services})


def helm_files(choices: Choices, cluster: Cluster) -> dict[str, str]:
    """Each file's text, by its name."""
    values = {"party": _party_values, "hub": _hub_values}
    files = {f"{c}-values.yaml": yaml_text(values[c](choices, cluster)) for c in _charts(choices)}
    if proxy := checked_config(choices, next(iter(choices.services))).configured_proxy():
        files[_PROXY_FILE] = proxy
    return files


def helm_commands(choices: Choices) -> list[str]:
    """To be run in the member's folder. CHARTS stands for the `helm` folder of a checkout."""
    create = "kubectl -n fedspn create secret"
    commands = ["kubectl create namespace fedspn"]
    for role in choices.services:
        pair = f"--cert {MEMBER_FOLDER}/{role}/tls.crt --key {MEMBER_FOLDER}/{role}/tls.key"
        commands.append(f"{create} tls fedspn-{role} {pair}")
    for sql in (each["sql"] for each in choices.datasets.values() if "sql" in each):
        source = shlex.quote(f"url={sql['url_file']}")
        commands.append(f"{create} generic {_DATABASE_SECRET} --from-file {source}")
    if "proxy" in choices.routing:
        commands.append(f"{create} generic {_PROXY_SECRET} --from-file https_proxy={_PROXY_FILE}")
    for chart in _charts(choices):
        given = f"-f {chart}-values.yaml --set-file roster={ROSTER_FILE}"
        commands.append(f"helm -n fedspn upgrade --install {chart} CHARTS/fedspn-{chart} {given}")
    return [*commands, *(f"helm -n fedspn test {chart} --logs" for chart in _charts(choices)[-1:])]
