"""A new member's choices, and the config files that follow from them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.files import parse, yaml_text
from fedspn.base.trust.identity import SERVICE_ROLES, ServiceRole
from fedspn.base.trust.roster import Endpoint, host_and_port
from services.common.config import ServiceConfig
from services.coordinator.config import CoordinatorConfig
from services.gateway.config import GatewayConfig
from services.party.config import PartyConfig
from services.relay.config import RelayConfig

MEMBER_FOLDER, ROSTER_FILE, REVOCATIONS_FOLDER = "member", "roster.yaml", "revocations"
STATE_FOLDERS: dict[ServiceRole, str] = {"party": "state", "coordinator": "coordinator-state"}

_FIRST_METRICS_PORT = 9400
_MODELS: dict[ServiceRole, type[ServiceConfig]] = {
    "party": PartyConfig,
    "coordinator": CoordinatorConfig,
    "gateway": GatewayConfig,
    "relay": RelayConfig,
}


@dataclass(frozen=True)
class Choices:
    """`datasets`, `policy` and `routing` are as in a config file, with paths that work from it."""

    folder: Path
    name: str
    services: dict[ServiceRole, Endpoint]
    datasets: dict[str, dict[str, Any]]
    policy: dict[str, Any]
    routing: dict[str, str]


def path_from(folder: Path, path: Path) -> str:
    """Relative if it lies in the folder, so that the folder can be moved."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def port_of(endpoint: Endpoint) -> int | None:
    return None if endpoint.relayed else host_and_port(endpoint.address)[1]


def require_own_ports(choices: Choices) -> None:
    """A service that has a config already may listen elsewhere than its card says."""
    users = {_FIRST_METRICS_PORT + n: "metrics" for n in range(len(SERVICE_ROLES))}
    is_new = {role: not (choices.folder / f"{role}.yaml").exists() for role in choices.services}
    for role in sorted(choices.services, key=is_new.__getitem__):
        if (port := port_of(choices.services[role])) is None:
            continue
        if port in users and is_new[role]:
            raise InputError(
                f"the {users[port]} and the {role} would both use port {port} of this machine; "
                "give each its own"
            )
        users[port] = role


def config_document(choices: Choices, role: ServiceRole) -> dict[str, Any]:
    document: dict[str, Any] = {
        "roster": ROSTER_FILE,
        "identity": f"{MEMBER_FOLDER}/{role}",
        "revocations": REVOCATIONS_FOLDER,
    }
    if role in STATE_FOLDERS:
        document["state"] = STATE_FOLDERS[role]
    if (port := port_of(choices.services[role])) is not None:
        document["listen"] = f"[::]:{port}"
    document["metrics_listen"] = f"127.0.0.1:{_FIRST_METRICS_PORT + SERVICE_ROLES.index(role)}"
    document |= choices.routing
    if role == "party":
        document |= {"datasets": choices.datasets, "policy": choices.policy}
    return document


def checked_config(choices: Choices, role: ServiceRole) -> ServiceConfig:
    """Raises InputError if the service would refuse it."""
    document = config_document(choices, role)
    return parse(_MODELS[role], document, f"the {role}'s settings", choices.folder.absolute())


def config_text(choices: Choices, role: ServiceRole) -> str:
    heading = f"# Restart the {role} after a change. docs/configuration.md lists every key.\n"
    return heading + yaml_text(config_document(choices, role))
