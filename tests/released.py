"""The code of the first release, from this repository's history."""

import io
import os
import subprocess
import tarfile

import pytest

from tests.federation import ROOT

COMMIT = "c5c7b04"


def released_environment(folder):
    """One in which Python imports that code in place of today's."""
    command = ["git", "-C", ROOT, "archive", COMMIT, "fedspn", "services", "smpc", "spn"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout does not have commit {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder)}
