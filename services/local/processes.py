"""Starting, finding and stopping the processes of a local federation."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from importlib import import_module
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from fedspn.base.errors import FedSpnError, UnavailableError
from fedspn.base.files import write
from services.local.setup import Folder, LocalService, Recipe, lay_out
from spn.schema import Schema

_START_SECONDS = 180
_STOP_SECONDS = 25
_POLL_SECONDS = 0.03
_SHARED_MACHINE = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_Child = subprocess.Popen[bytes]


def _pid_file(folder: Folder, name: str) -> Path:
    return folder.member(name) / "pid"


def _alive(process: psutil.Process) -> bool:
    try:
        # A killed process keeps its ports until its last thread has gone.
        return process.is_running() and (
            process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
        )
    except psutil.Error:
        return False


def find(folder: Folder, name: str) -> psutil.Process | None:
    """The service's process. Its command line is checked, as the id may have been used again."""
    try:
        process = psutil.Process(int(_pid_file(folder, name).read_text()))
        return process if str(folder.config(name).resolve()) in process.cmdline() else None
    except (OSError, ValueError, psutil.Error):
        return None


def is_ready(service: LocalService, path: str = "/readyz") -> bool:
    try:
        with closing(HTTPConnection(urlsplit(service.metrics_url).netloc, timeout=2)) as connection:
            connection.request("GET", path)
            return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False


def _spawn(folder: Folder, service: LocalService, tied: bool) -> _Child:
    config, state = folder.config(service.name).resolve(), folder.path / service.name
    state.mkdir(mode=0o700, exist_ok=True)
    # -P keeps a `services` package in the working folder from standing in for ours.
    command = [sys.executable, "-P", "-m", "services.cli.main", "serve", service.role]
    with (state / "service.log").open("ab") as log:
        child = subprocess.Popen(
            [*command, "--config", str(config), *(["--tied"] if tied else [])],
            stdin=subprocess.PIPE if tied else subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=_SHARED_MACHINE | os.environ,
            start_new_session=True,
        )
    write(_pid_file(folder, service.name), str(child.pid))
    return child


def _last_words(folder: Folder, name: str) -> str:
    log = (folder.path / name / "service.log").read_text(errors="replace")
    return log.strip().rpartition("\n")[2].removeprefix("error: ")


def _await_ready(
    folder: Folder, service: LocalService, child: _Child | None, until: float, path: str
) -> None:
    log = folder.path / service.name / "service.log"
    while not is_ready(service, path):
        if child is None and find(folder, service.name) is None:
            raise FedSpnError(f"{service.name} was stopping; start it again")
        if child is not None and child.poll() is not None:
            raise FedSpnError(f"{service.name} did not start: {_last_words(folder, service.name)}")
        if time.monotonic() > until:
            raise FedSpnError(f"{service.name} did not become ready; see {log}")
        time.sleep(_POLL_SECONDS)


def kill(children: Sequence[_Child]) -> None:
    for child in children:
        child.kill()
    for child in children:
        child.wait()
        if child.stdin:
            child.stdin.close()


def start(folder: Folder, services: Sequence[LocalService], *, tied: bool = False) -> list[_Child]:
    """Start those that are not running, and return once all are ready, or with none started.

    `tied` processes end when this one does, however it ends.
    """
    if sum(service.role == "party" for service in services) > 1:
        import_module("smpc.algebra.kernels")  # compile once here, and not once in every party
    children: dict[str, _Child] = {}
    try:
        for service in services:
            if find(folder, service.name) is None:
                children[service.name] = _spawn(folder, service, tied)
        until = time.monotonic() + _START_SECONDS + 5 * len(services)
        relayed = folder.layout().recipe.relay and find(folder, "relay")
        for service in sorted(services, key=lambda service: service.role != "relay"):
            path = "/linkz" if relayed else "/readyz"
            _await_ready(folder, service, children.get(service.name), until, path)
    except BaseException:
        kill(list(children.values()))
        raise
    return list(children.values())


def stop(folder: Folder, services: Sequence[LocalService]) -> None:
    processes = [process for s in services if (process := find(folder, s.name))]
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.terminate()
            process.resume()
    until = time.monotonic() + _STOP_SECONDS
    while processes := list(filter(_alive, processes)):
        for process in processes if time.monotonic() > until else ():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        time.sleep(_POLL_SECONDS)


@contextmanager
def temporary_federation(recipe: Recipe, schema: Schema) -> Iterator[Folder]:
    """Its processes, keys and shares are gone afterwards."""
    with tempfile.TemporaryDirectory(prefix="fedspn-") as path:
        folder = Folder(Path(path))
        lay_out(folder, recipe, schema)
        services = folder.layout().services
        children = start(folder, services, tied=True)
        try:
            yield folder
        except UnavailableError as error:
            # The logs are about to go, so say here why a service is missing.
            for service, child in zip(services, children, strict=True):
                if (code := child.poll()) is not None:
                    last = _last_words(folder, service.name)
                    ended = f"{service.name} ended with code {code}, after logging: {last}"
                    raise UnavailableError(f"{error}. {ended}", party=error.party) from None
            raise
        finally:
            kill(children)
