"""Choosing the versions that one job refreshes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fedspn.base.errors import InputError, NotFoundError
from fedspn.base.wire.manifests import check_model_name

if TYPE_CHECKING:
    from fedspn._sdk.client import Client


def chosen_versions(client: "Client", name: str, versions: Sequence[int] | None) -> list[int]:
    check_model_name(name)
    known = {model.version for model in client.list_models() if model.name == name}
    if not known:
        known = {client.model_info(name).version}  # it raises, and says why the model is gone
    if versions is None:
        return sorted(known)
    if not len(versions):
        raise InputError("versions is empty; leave it out to mean all")
    if unknown := [version for version in versions if version not in known]:
        raise NotFoundError(f"{name} has no version {unknown[0]!r}; see `fedspn models list`")
    return sorted(known.intersection(versions))
