"""A party's shares on its disk, one file for each sharing.

A file is first `NAME@VERSION.SHARING.staged`. Once every holder has stored its own, it is renamed
to `.shares`, and only then are the files that it replaces erased.
"""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from fedspn.base.errors import RefusedError
from fedspn.base.files import PARTIAL_SUFFIX, sync_folder
from fedspn.base.wire.manifests import MODEL_NAME, circuit_of, reference_text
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
FORMAT = 1
_CHANGED_IN_MEMORY = "the shares of a model changed in the memory of {0}"
_FILE = re.compile(rf"({MODEL_NAME})@([0-9]+)\.([0-9a-f]{{32}})\.(staged|shares)")


def read_shares(path: Path) -> StoredShares:
    stored = StoredShares.FromString(read_checked(path, "shares", FORMAT))
    if stored.checksum not in (b"", checksum(stored.log_leaves) + checksum(stored.log_weights)):
        raise DamagedError(f"the shares in {path.name} are not those that were computed")
    return stored


def parameters_of(stored: StoredShares) -> SharedParameters:
    circuit = circuit_of(stored.manifest)
    return SharedParameters(
        Shared(field.decode(stored.log_leaves, circuit.value_scopes.shape)),
        Shared(field.decode(stored.log_weights, (circuit.edges,))),
    )


def _checksum_of(parameters: SharedParameters) -> bytes:
    arrays = parameters.log_leaves.require_degree_t(), parameters.log_weights.require_degree_t()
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


class ShareStore:
    """Safe to call from several threads. Its calls block on the disk."""

    def __init__(self, state: Path, holder: str) -> None:
        self._folder, self._holder = state / FOLDER, holder
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = threading.RLock()
        self._known: dict[Path, _File] = {}
        self._load = lru_cache(maxsize=4)(lambda path, stamp: LoadedShares.read(path))

    def tidy(self) -> None:
        """When the party starts."""
        for leftover in self._folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()

    def _inspect(self, path: Path, name: re.Match[str]) -> _File:
        status = path.stat()
        stamp = status.st_ino, status.st_ctime_ns
        if (known := self._known.get(path)) and known.stamp == stamp:
            return known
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
        return _File(
            path, stamp, ModelVersion(name=name[1], version=int(name[2])), name[3], manifest
        )

    def _files(self, name: str | None = None) -> list[_File]:
        with self._lock:
            files = {}
            for path in self._folder.iterdir():
                if (match := _FILE.fullmatch(path.name)) and name in (None, match[1]):
                    with suppress(FileNotFoundError):  # a command beside the party erased it
                        files[path] = self._inspect(path, match)
            self._known = files if name is None else self._known | files
            return list(files.values())

    def inventory(self, name: str | None = None) -> Inventory:
        files = self._files(name)
        return Inventory(
            holdings=[
                Holding(manifest=file.manifest, published=file.path.suffix == ".shares")
                for file in files
                if file.manifest is not None
            ],
            damaged=[file.model for file in files if file.manifest is None],
        )

    def load(self, manifest: Manifest) -> LoadedShares | None:
        """None unless this party holds intact shares with exactly this manifest."""
        with self._lock:
            for file in self._files(manifest.name):
                if file.manifest == manifest:
                    try:
                        if not self._load(file.path, file.stamp).is_intact:
                            fault(_CHANGED_IN_MEMORY, [self._holder])
                            self._load.cache_clear()
                        return self._load(file.path, file.stamp)
                    except (DamagedError, FileNotFoundError):
                        del self._known[file.path]  # so that the next look reports it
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
        for holding in self.inventory(manifest.name).holdings:
            other = holding.manifest
            if (
                holding.published
                and other.version == manifest.version
                and other.job_id != manifest.job_id
            ):
                raise RefusedError(f"another model is already stored as {reference_text(manifest)}")
        path = self._folder / f"{reference_text(manifest)}.{manifest.sharing.id}.staged"
        write_checked(path, "shares", FORMAT, stored.SerializeToString())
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
            self._erase([file.path for file in self._files() if file.model == model])

    def _erase(self, paths: list[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)
        if paths:
            self._load.cache_clear()
            sync_folder(self._folder)
