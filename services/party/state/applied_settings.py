"""The policy and the data sets that the party last started with.

A party reads its config file once. The site's commands and console must show what it really
applies, and not what the file has said since. So the party leaves a copy in its state, with its
schemas. A database's URL may hold a password, so the copy has only its digest.
"""

import hashlib
import json
import os
import shutil
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedspn.base.errors import FedSpnError
from fedspn.base.files import parse, read_bytes, write
from services.common.checksummed import read_checked, write_checked
from services.party.config import DatasetConfig, PartyConfig, Policy

_FOLDER, _FILE, _KIND, _FORMAT = "applied", "settings", "settings", 1


@dataclass(frozen=True)
class AppliedSettings:
    config: PartyConfig
    """The config file's, with the policy and the data sets that the party applies."""
    warning: str | None = None
    """How the file differs from those, or that they could not be seen."""


def _url_digest(url: str) -> str:
    return f"sha256:{hashlib.sha256(url.encode()).hexdigest()}"


def _dataset_document(dataset: DatasetConfig) -> dict[str, Any]:
    document = dataset.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    document["schema"] = hashlib.sha256(read_bytes(dataset.schema_file)).hexdigest()
    if dataset.sql and dataset.sql.url:
        document["sql"]["url"] = _url_digest(dataset.sql.url)
    return document


def _document(config: PartyConfig) -> dict[str, Any]:
    return {
        "policy": config.policy.model_dump(mode="json", exclude_defaults=True),
        "datasets": {name: _dataset_document(each) for name, each in config.datasets.items()},
    }


def changed_keys(before: Any, after: Any, path: str = "") -> list[str]:
    """The dotted paths at which two documents differ."""
    if not isinstance(before, dict) or not isinstance(after, dict):
        return [] if before == after else [path]
    return [
        changed
        for key in sorted(before.keys() | after.keys())
        for changed in changed_keys(before.get(key), after.get(key), f"{path}.{key}".lstrip("."))
    ]


def _with_real_paths(settings: dict[str, Any]) -> dict[str, Any]:
    """The party and a command may reach one config file by different paths, as through a link."""
    settings = deepcopy(settings)
    for dataset in settings["datasets"].values():
        sql = dataset.get("sql", {})
        for holder, key in ((dataset, "file"), (sql, "omop"), (sql, "url_file")):
            if key in holder:
                holder[key] = os.path.realpath(holder[key])
    return settings


def save(config: PartyConfig) -> None:
    """The old copy goes first, so that a full disk cannot leave one that is out of date."""
    shutil.rmtree(folder := config.state / _FOLDER, ignore_errors=True)
    folder.mkdir(mode=0o700)
    document, schemas = _document(config), {}
    for number, (name, dataset) in enumerate(config.datasets.items()):
        schemas[name] = f"schema-{number}{dataset.schema_file.suffix}"
        write(folder / schemas[name], read_bytes(dataset.schema_file), private=True)
    body = json.dumps({"settings": document, "schemas": schemas}).encode()
    write_checked(folder / _FILE, _KIND, _FORMAT, body)


def _dataset_from(document: dict[str, Any], schema: Path, file: PartyConfig) -> DatasetConfig:
    """Its URL is taken from the file. If that no longer has it, the table cannot be read here."""
    document = document | {"schema": str(schema)}
    if "url" in (sql := document.get("sql", {})):
        urls = (each.sql.url for each in file.datasets.values() if each.sql and each.sql.url)
        by_digest = {_url_digest(url): url for url in urls}
        document["sql"] = sql | {"url": by_digest.get(sql["url"], sql["url"])}
    return parse(DatasetConfig, document, "the running party's data set")


def applied(file: PartyConfig) -> AppliedSettings:
    """`file` is the config file as it is now."""
    folder = file.state.resolve() / _FOLDER
    try:
        saved = json.loads(read_checked(folder / _FILE, _KIND, _FORMAT))
    except (OSError, FedSpnError):
        return AppliedSettings(
            file,
            "what the running party applies could not be seen, so the config file's settings are "
            "shown; restart the party to be sure that they are the same",
        )
    settings = saved["settings"]
    try:
        if (document := _document(file)) == settings:
            return AppliedSettings(file)
        changed = changed_keys(_with_real_paths(settings), _with_real_paths(document))
    except FedSpnError:
        changed = ["a schema that cannot be read"]
    datasets = {
        name: _dataset_from(each, folder / saved["schemas"][name], file)
        for name, each in settings["datasets"].items()
    }
    policy = parse(Policy, settings["policy"], "the running party's policy")
    config = file.model_copy(update={"policy": policy, "datasets": datasets})
    if not changed:  # an approval is bound to the paths as the party spells them
        return AppliedSettings(config)
    return AppliedSettings(
        config,
        f"the config file has changed since the party started ({', '.join(changed)}). What is "
        "shown is what the party applies; restart it to apply the file",
    )
