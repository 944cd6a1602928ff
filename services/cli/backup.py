"""`fedspn backup` and `fedspn restore`, for a party or the coordinator."""

import shutil
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.terminal import note

if TYPE_CHECKING:
    from services.backup.archive import Contents

_STREAM = Path("-")


def _describe(contents: "Contents") -> str:
    return f"the {contents.role} of {contents.member}, as of {contents.created:%F %T} UTC"


def _check_destination(out: Path, state: Path) -> None:
    from services.backup.archive import is_backup

    if out.is_dir() or not out.absolute().parent.is_dir():
        raise InputError(f"cannot write {out}: it is a folder, or its folder does not exist")
    if out.resolve().is_relative_to(state.resolve()):
        raise InputError(f"{out} is inside the state folder, and would be lost with it")
    if out.exists() and not (out.is_file() and (is_backup(out) or not out.stat().st_size)):
        raise InputError(f"{out} exists, and is not an earlier backup; choose another name")


def backup(
    config: o.Config,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write it, or - for stdout.")],
) -> None:
    """Save a party's or the coordinator's state as of one moment. The service may be running.

    \b
    Example: fedspn backup --config party.yaml --out north.zip
    """
    o.require_posix()
    from fedspn.base.files import replacing
    from services.backup.service_state import ServiceState
    from services.backup.taking import require_state, take_backup

    require_state(state := ServiceState.of_config(config))
    if out == _STREAM:
        if sys.stdout.isatty():
            raise InputError("a backup is not text; redirect it to a file, and give kubectl no -t")
        with tempfile.TemporaryFile(dir=state.folder) as whole:
            taken = take_backup(state, whole, state.folder)
            whole.seek(0)
            shutil.copyfileobj(whole, sys.stdout.buffer)
    else:
        _check_destination(out, state.folder)
        with replacing(out, private=True) as file:
            taken = take_backup(state, file, out.absolute().parent)
    for name in taken.damaged:
        note(f"warning: {name} is damaged, and was left out; keep your earlier backup")
    note(f"Saved {_describe(taken.contents)}.")
    if any(name.startswith("shares/") for name in taken.contents.files):
        note("It holds shares, and is not encrypted. Never keep it beside another holder's.")


def restore(
    file: Annotated[Path, Argument(help="A file from `fedspn backup`, or - for stdin.")],
    config: o.Config,
) -> None:
    """Put a backup back while the service is stopped. Spent epsilon stays spent.

    \b
    Example: fedspn restore north.zip --config party.yaml
    """
    o.require_posix()
    from services.backup.restoring import restore_backup
    from services.backup.service_state import ServiceState
    from services.steward.party_handle import administrator

    state = ServiceState.of_config(config)
    with nullcontext(sys.stdin.buffer) if file == _STREAM else file.open("rb") as source:
        restored = restore_backup(source, state, administrator())
    print(f"restored {_describe(restored.contents)}")
    for warning in restored.warnings:
        note(f"warning: {warning}")
    if restored.jobs_ended:
        note(f"Unfinished jobs that were ended: {restored.jobs_ended}.")
    if restored.replaced:
        note(f"The database that was there is in {restored.replaced}. Delete it when all is well.")
    if state.role == "party":
        note("Start the party. An operator then repairs what `fedspn models show` says it lacks.")
    else:
        note("Start the coordinator. It learns of later models from the holders.")
