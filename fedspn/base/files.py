"""Reading YAML documents into typed objects, and writing files so that a crash loses nothing."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, BinaryIO, ClassVar, TypeVar

import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo

from fedspn.base.document_kinds import Kind, require_kind
from fedspn.base.documents import MAX_BYTES, parse_yaml
from fedspn.base.errors import InputError

M = TypeVar("M", bound=BaseModel)
PARTIAL_SUFFIX = ".partial"
_MOST_LINKS = 40
_ACCESS_LIST = "system.posix_acl_access"


class Settings(BaseModel):
    """A document in which an unknown key is a mistake."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, defer_build=True
    )
    file_kind: ClassVar[Kind] = Kind.OTHER
    """What messages call a file of these settings."""


S = TypeVar("S", bound=Settings)


def _beside_document(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "."), path.expanduser())


RelativePath = Annotated[Path, AfterValidator(_beside_document)]
"""Resolved against the folder of the document that it stands in."""


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror or error}")


def parse(model: type[M], data: Any, source: str, folder: Path = Path()) -> M:
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        problem = first["msg"].removeprefix("Value error, ")
        plainer = {
            "extra_forbidden": "unknown key",
            "path_type": "expected a path",
            "tuple_type": "expected a list, such as [a, b]",
            "model_type": "expected `key: value` pairs",
        }
        problem = plainer.get(first["type"], problem)
        raise InputError(f"{source}: {place + ': ' if place else ''}{problem}") from None


def read_document(path: Path) -> bytes:
    """The bytes for `parse_yaml`. Of a file over its limit, only enough to show that."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None


def read_yaml(path: Path, *, as_text: bool = False, kind: Kind = Kind.OTHER) -> Any:
    return parse_yaml(read_document(path), str(path), as_text=as_text, kind=kind)


def parse_settings(model: type[S], data: bytes, source: str, folder: Path = Path()) -> S:
    """From a file's bytes. If they are another kind of document, the error says which."""
    document = parse_yaml(data, source, kind=model.file_kind)
    try:
        return parse(model, document, source, folder)
    except InputError as error:
        if model.file_kind is not Kind.OTHER:
            require_kind(document, model.file_kind, source, str(error).removeprefix(f"{source}: "))
        raise


def load(model: type[S], path: Path) -> S:
    return parse_settings(model, read_document(path), str(path), path.absolute().parent)


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, "|" if "\n" in data else None)


_Dumper.add_representer(str, _Dumper.represent_str)


def yaml_text(data: Any, *, compact: bool = False) -> str:
    flow = None if compact else False
    return yaml.dump(
        data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=flow
    )


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_stream(path: Path) -> bool:
    """Whether it is a device, a pipe, or a name for an open file, such as /dev/stdout."""
    if path.exists() and not path.is_file() and not path.is_dir():
        return True
    for _ in range(_MOST_LINKS):
        if os.path.realpath(path.parent).startswith(("/dev/fd", "/proc/")):
            return True
        if not path.is_symlink():
            return False
        path = path.parent / path.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))


def _copy_access(old: Path, status: os.stat_result, new: int, *, private: bool) -> None:
    """Gives the open file `new` the old one's owner, group and mode, and nobody more access."""
    if os.name != "posix":
        return
    mode = 0o600 if private else status.st_mode & 0o777
    for owner in (status.st_uid, -1):  # only root may give a file away
        with suppress(OSError):
            os.fchown(new, owner, status.st_gid)
            break
    if os.fstat(new).st_gid != status.st_gid:
        mode &= ~0o070
    elif hasattr(os, "setxattr") and not private:
        with suppress(OSError):  # most files have no access control list
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    with suppress(PermissionError):  # some file systems have no modes
        os.fchmod(new, mode)


@contextmanager
def _replacing_file(path: Path, *, private: bool) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    old = path.stat() if path.exists() else None
    mode = 0o600 if private or old else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_access(path, old, file.fileno(), private=private)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and on disk, or not at all.

    It keeps the old file's mode, unless it is `private`. A link stays, and its target is replaced.
    A device or a pipe is written to as it is.
    """
    try:
        if _is_stream(path):
            with path.open("ab") as stream:
                yield stream
        else:
            with _replacing_file(Path(os.path.realpath(path)), private=private) as file:
                yield file
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write(path: Path, data: bytes | str, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(data.encode() if isinstance(data, str) else data)
