"""A party's shares on its disk, one file for each sharing.

A file is first `NAME@VERSION.SHARING.staged`. Once every holder has stored its own, it is renamed
to `.shares`, and only then are the files that it replaces erased.
"""

import os
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from fedspn.base.errors import RefusedError
from fedspn.base.files import PARTIAL_SUFFIX, sync_folder
from fedspn.base.wire.manifests import MODEL_NAME, circuit_of, digest, reference_text
from fedspn.v1.model_pb2 import Holding, Inventory, Manifest, ModelVersion
from fedspn.v1.storage_pb2 import StoredShares
from services.common.checksummed import DamagedError, read_checked, write_checked
from services.common.logs import log
from services.party.faults import fault
from smpc.algebra import field
from smpc.redundancy import checksum
from smpc.shares import Shared
from spn.secure.model.evaluation import SharedParameters

FOLDER = "shares"
FORMAT, FORMAT_WITH_STRUCTURE = 1, 2
"""Only a model with a learned structure has the second, so older releases read all others."""
_CHANGED_IN_MEMORY = "the shares of a model changed in the memory of {0}"
_FILE = re.compile(rf"({MODEL_NAME})@([0-9]+)\.([0-9a-f]{{32}})\.(staged|shares)")


def read_shares(path: Path) -> StoredShares:
    stored = StoredShares.FromString(read_checked(path, "shares", FORMAT, FORMAT_WITH_STRUCTURE))
    parts = filter(None, (stored.log_leaves, stored.log_weights, stored.structure))
    if stored.checksum not in (b"", b"".join(map(checksum, parts))):
        raise DamagedError(f"the shares in {path.name} are not those that were computed")
    return stored


def parameters_of(stored: StoredShares) -> SharedParameters:
    circuit = circuit_of(stored.manifest)
    shape = circuit.structure_shape
    return SharedParameters(
        Shared(field.decode(stored.log_leaves, circuit.value_scopes.shape)),
        Shared(field.decode(stored.log_weights, (circuit.edges,))),
        Shared(field.decode(stored.structure, shape)) if shape else None,
    )


def _checksum_of(parameters: SharedParameters) -> bytes:
    arrays = (matrix.require_degree_t() for matrix in parameters.matrices)
    return b"".join(checksum(np.ascontiguousarray(a).view(np.uint8).data) for a in arrays)


@dataclass(frozen=True, repr=False)
class LoadedShares:
    """Shares in memory, where they may stay for months."""

    parameters: SharedParameters
    checksum: bytes

    @classmethod
    def read(cls, path: Path) -> Self:
        stored = read_shares(path)
        parameters = parameters_of(stored)
        return cls(parameters, stored.checksum or _checksum_of(parameters))

    @property
    def is_intact(self) -> bool:
        return _checksum_of(self.parameters) == self.checksum


@dataclass(frozen=True)
class _File:
    path: Path
    stamp: tuple[int, int]
    model: ModelVersion
    sharing_id: str
    manifest: Manifest | None
    """None if the file is damaged."""

    @cached_property
    def digest(self) -> bytes:
        return b"" if self.manifest is None else digest(self.manifest)

    @cached_property
    def is_published(self) -> bool:
        return self.path.suffix == ".shares"


def _inventory_of(files: Sequence[_File]) -> Inventory:
    return Inventory(
        holdings=[
            Holding(manifest=file.manifest, published=file.is_published)
            for file in files
            if file.manifest is not None
        ],
        damaged=[file.model for file in files if file.manifest is None],
    )


class ShareStore:
    """Safe to call from several threads. Its calls block on the disk."""

    def __init__(self, state: Path, holder: str) -> None:
        self._folder, self._holder = state / FOLDER, holder
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = threading.RLock()
        self._known: dict[str, _File] = {}
        self._listing: list[str] = []
        self._index: dict[str, dict[int, list[re.Match[str]]]] = {}
        """The files' names, by model and version."""
        self._load = lru_cache(maxsize=4)(lambda path, stamp: LoadedShares.read(path))

    def tidy(self) -> None:
        """When the party starts."""
        for leftover in self._folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()

    def _inspect(self, name: re.Match[str]) -> _File:
        status = os.stat(f"{self._folder}/{name[0]}")  # noqa: PTH116 (a Path is slower)
        stamp = status.st_ino, status.st_ctime_ns
        if (known := self._known.get(name[0])) and known.stamp == stamp:
            return known
        path = self._folder / name[0]
        manifest: Manifest | None = Manifest()
        try:
            stored = read_shares(path)
            expected = self._holder, f"{name[1]}@{name[2]}", name[3]
            if (
                stored.holder,
                reference_text(stored.manifest),
                stored.manifest.sharing.id,
            ) != expected:
                raise DamagedError(f"{path.name} belongs to another site or model")
            manifest = Manifest.FromString(stored.manifest.SerializeToString())  # frees the shares
        except (DamagedError, OSError) as error:
            log.error("shares are damaged and will not be used: %s", error)
            manifest = None
        model = ModelVersion(name=name[1], version=int(name[2]))
        self._known[name[0]] = file = _File(path, stamp, model, name[3], manifest)
        return file

    def _names(self) -> dict[str, dict[int, list[re.Match[str]]]]:
        """The folder is listed every time, as a command beside the party may have changed it."""
        if (listing := os.listdir(self._folder)) != self._listing:  # noqa: PTH208
            self._index = {}
            for match in filter(None, map(_FILE.fullmatch, listing)):
                self._index.setdefault(match[1], {}).setdefault(int(match[2]), []).append(match)
            self._known = {name: self._known[name] for name in listing if name in self._known}
            self._listing = listing
        return self._index

    def _inspected(self, names: Iterable[re.Match[str]]) -> Iterator[_File]:
        for name in names:
            with suppress(FileNotFoundError):  # a command beside the party erased it
                yield self._inspect(name)

    def _files(self, name: str | None = None, version: int = 0) -> list[_File]:
        """Only the files that are asked for are looked at."""
        with self._lock:
            index = self._names()
            models = index.values() if name is None else [index.get(name, {})]
            groups = (g for m in models for g in ([m.get(version, [])] if version else m.values()))
            return list(self._inspected(chain.from_iterable(groups)))

    def inventory(self, name: str | None = None, version: int = 0) -> Inventory:
        return _inventory_of(self._files(name, version))

    def latest(self, name: str, count: int) -> Inventory:
        """The last `count` versions that are published and intact, and all from the first on."""
        with self._lock:
            versions, files = self._names().get(name, {}), list[_File]()
            for version in sorted(versions, reverse=True):
                files += (own := list(self._inspected(versions[version])))
                count -= any(file.is_published and file.manifest is not None for file in own)
                if not count:
                    break
            return _inventory_of(files)

    def with_digest(self, name: str, manifest_digest: bytes) -> Sequence[Holding]:
        with self._lock:
            seen = (file for file in self._known.values() if file.digest == manifest_digest)
            files = self._files(name, next((file.model.version for file in seen), 0))
            return _inventory_of([f for f in files if f.digest == manifest_digest]).holdings

    def fingerprints(self) -> tuple[dict[str, tuple[bytes, Manifest]], list[ModelVersion]]:
        """By `holding_key`, each manifest's digest and the manifest. Then the damaged versions."""
        files = self._files()
        intact = {
            f"{file.sharing_id}.{'shares' if file.is_published else 'staged'}": (file.digest, m)
            for file in files
            if (m := file.manifest) is not None
        }
        return intact, [file.model for file in files if file.manifest is None]

    def load(self, manifest: Manifest) -> LoadedShares | None:
        """None unless this party holds intact shares with exactly this manifest."""
        with self._lock:
            for file in self._files(manifest.name, manifest.version):
                if file.manifest == manifest:
                    try:
                        if not self._load(file.path, file.stamp).is_intact:
                            fault(_CHANGED_IN_MEMORY, [self._holder])
                            self._load.cache_clear()
                        return self._load(file.path, file.stamp)
                    except (DamagedError, FileNotFoundError):
                        del self._known[file.path.name]  # so that the next look reports it
            return None

    @contextmanager
    def watching(self, loaded: LoadedShares) -> Iterator[None]:
        """Raises if the shares change while they are in use, whatever else that has made fail."""
        try:
            yield
        finally:
            if not loaded.is_intact:
                raise fault(_CHANGED_IN_MEMORY, [self._holder])

    def stage(self, manifest: Manifest, copies: Sequence[SharedParameters]) -> None:
        """Writes the first copy of the shares, and reads it back to compare it with the last."""
        parameters = copies[0]
        stored = StoredShares(
            manifest=manifest,
            holder=self._holder,
            log_leaves=parameters.log_leaves.require_degree_t().tobytes(),
            log_weights=parameters.log_weights.require_degree_t().tobytes(),
            checksum=_checksum_of(copies[-1]),
        )
        if parameters.structure is not None:
            stored.structure = parameters.structure.require_degree_t().tobytes()
        for holding in self.inventory(manifest.name, manifest.version).holdings:
            other = holding.manifest
            if (
                holding.published
                and other.version == manifest.version
                and other.job_id != manifest.job_id
            ):
                raise RefusedError(f"another model is already stored as {reference_text(manifest)}")
        path = self._folder / f"{reference_text(manifest)}.{manifest.sharing.id}.staged"
        version = FORMAT_WITH_STRUCTURE if stored.structure else FORMAT
        write_checked(path, "shares", version, stored.SerializeToString())
        try:
            read_shares(path)
        except DamagedError:
            path.unlink()
            raise fault("the shares that {0} stored are damaged", [self._holder]) from None

    def publish(self, sharing_id: str) -> Manifest | None:
        """The manifest, if this changed anything."""
        with self._lock:
            files = self._files()
            new = next((file for file in files if file.sharing_id == sharing_id), None)
            if new is None or new.manifest is None:
                return None
            generation = new.manifest.sharing.generation
            replaced = [
                file.path
                for file in files
                if file.model == new.model
                and file is not new
                and (file.manifest is None or file.manifest.sharing.generation <= generation)
            ]
            if new.path.suffix == ".shares" and not replaced:
                return None
            new.path.rename(new.path.with_suffix(".shares"))
            sync_folder(self._folder)
            self._erase(replaced)
            return new.manifest

    def discard(self, sharing_id: str) -> None:
        with self._lock:
            staged = (file for file in self._files() if file.path.suffix == ".staged")
            self._erase([file.path for file in staged if file.sharing_id == sharing_id])

    def delete(self, model: ModelVersion) -> None:
        with self._lock:
            self._erase(
                [
                    file.path
                    for file in self._files(model.name, model.version)
                    if file.model == model
                ]
            )

    def _erase(self, paths: list[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)
        if paths:
            self._load.cache_clear()
            sync_folder(self._folder)
