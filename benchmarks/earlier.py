"""The services of an earlier commit, so that one run can compare them with today's."""

import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import yaml

from services.local import processes
from services.local.setup import Folder, LocalService

_PACKAGES = ("fedspn", "services", "smpc", "spn")
_NEW_POLICY_KEYS = ("by_site", "cohorts", "exact")
"""A local federation sets them, and the released parties would refuse to start with them."""


def extract(commit: str, folder: Path) -> bool:
    """Writes that commit's packages into `folder`. False if this checkout lacks the commit."""
    if not shutil.which("git"):
        return False
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", commit, *_PACKAGES]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode == 0:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return archive.returncode == 0


@contextmanager
def code_of(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        if not extract(commit, Path(folder)):
            raise SystemExit(f"error: cannot read fedspn's packages from commit {commit}")
        yield Path(folder)


@contextmanager
def starting_from(code: Path) -> Iterator[None]:
    """Processes that start meanwhile import that code in place of today's."""
    start = processes.start

    def start_with_older_settings(
        folder: Folder, services: Sequence[LocalService], **options: Any
    ) -> Any:
        for service in services:
            config = yaml.safe_load(folder.config(service.name).read_text())
            for key in _NEW_POLICY_KEYS:
                config.get("policy", {}).pop(key, None)
            folder.config(service.name).write_text(yaml.safe_dump(config))
        return start(folder, services, **options)

    with (
        mock.patch.dict(os.environ, PYTHONPATH=str(code)),
        mock.patch.object(processes, "start", start_with_older_settings),
    ):
        yield
