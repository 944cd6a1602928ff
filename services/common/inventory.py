"""What the parties' inventories say about models, taken together."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from fedspn.v1.model_pb2 import Holding, Inventory, Manifest, ModelVersion

Version = tuple[str, int]


def version_of(model: Manifest | ModelVersion) -> Version:
    return model.name, model.version


def holding_key(holding: Holding) -> str:
    """Tells a holding from all others of its party."""
    return f"{holding.manifest.sharing.id}.{'shares' if holding.published else 'staged'}"


def withdrawn(wanted: ModelVersion, reasons: Mapping[str, str], after: int = 0) -> str | None:
    """Why a model that is not there has gone, if a site withdrew from it.

    Only versions later than `after` count.
    """
    versions = [(key.partition("@")[::2], reason) for key, reason in reasons.items()]
    found = [
        (int(version), reason)
        for (name, version), reason in versions
        if name == wanted.name
        and version.isdecimal()
        and wanted.version in (0, int(version))
        and int(version) > after
    ]
    return "{}@{} is gone: {}".format(wanted.name, *max(found)) if found else None


@dataclass(frozen=True)
class Inventories:
    """A sharing counts once any party has published it, which happens only after all stored it."""

    inventories: Mapping[str, Inventory]
    """Of the parties that answered."""

    @property
    def deleted(self) -> set[Version]:
        return {version_of(m) for inventory in self.inventories.values() for m in inventory.deleted}

    @property
    def reasons(self) -> dict[str, str]:
        """The reasons that the parties recorded for versions that have gone, by NAME@VERSION."""
        return {
            k: v for inventory in self.inventories.values() for k, v in inventory.reasons.items()
        }

    @cached_property
    def _held(self) -> dict[tuple[str, Version], list[Manifest]]:
        held: dict[tuple[str, Version], list[Manifest]] = {}
        for party, inventory in self.inventories.items():
            for holding in inventory.holdings:
                held.setdefault((party, version_of(holding.manifest)), []).append(holding.manifest)
        return held

    def published(self) -> list[Manifest]:
        """The manifests of published versions that are not deleted, by version and generation."""
        return self._published

    @cached_property
    def _published(self) -> list[Manifest]:
        deleted = self.deleted
        manifests = {
            holding.manifest.sharing.id: holding.manifest
            for inventory in self.inventories.values()
            for holding in inventory.holdings
            if holding.published and version_of(holding.manifest) not in deleted
        }
        return sorted(manifests.values(), key=lambda m: (*version_of(m), m.sharing.generation))

    def state(self, party: str, manifest: Manifest) -> str:
        if (inventory := self.inventories.get(party)) is None:
            return "unreachable"
        held = self._held.get((party, version_of(manifest)), [])
        if manifest in held:
            return "ok"
        if version_of(manifest) in map(version_of, inventory.damaged):
            return "damaged"
        return "stale" if held else "missing"

    def holders(self, manifest: Manifest) -> list[str]:
        return [party for party in manifest.sharing.holders if self.state(party, manifest) == "ok"]
