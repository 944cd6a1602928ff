"""The code of a release, from this repository's history."""

import os

import pytest

from benchmarks.earlier import extract

COMMITS = {"0.1": "c5c7b04", "0.2": "fec89c3", "0.3": "8923a47"}


def released_environment(folder, release="0.1"):
    """One in which Python imports that code in place of today's."""
    if not extract(COMMITS[release], folder):
        pytest.skip(f"this checkout does not have commit {COMMITS[release]}")
    return os.environ | {"PYTHONPATH": str(folder)}
