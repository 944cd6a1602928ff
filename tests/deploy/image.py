"""The image, built without a registry: debootstrap makes a stand-in for its base.

A build takes minutes, so its archive is kept under build/ until a file that goes into it changes.
"""

import hashlib
import os
import shutil
import ssl
import subprocess
from pathlib import Path

from tests.federation import ROOT

NAME = "localhost/fedspn:today"
_KEPT = ROOT / "build/image"
_FILES = ("deploy/Dockerfile", "pyproject.toml", "constraints.txt")
_PACKAGES = ("fedspn", "services", "smpc", "spn")


def run(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    return result.stdout.strip()


def archive_path():
    files = [ROOT / name for name in _FILES]
    files += sorted(path for name in _PACKAGES for path in (ROOT / name).rglob("*"))
    digest = hashlib.sha256()
    for path in files:
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(bytes(path.relative_to(ROOT)) + path.read_bytes())
    return _KEPT / f"{digest.hexdigest()[:16]}.tar"


def _build_base(buildah, folder):
    packages = "--include=python3-pip,python3-venv,python-is-python3"
    run("debootstrap", "--variant=minbase", packages, "bookworm", folder)
    trusted = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
    shutil.copy(trusted, folder / "etc/ssl/certs/ca-certificates.crt")  # as this machine trusts
    container = run(*buildah, "from", "scratch")
    run(*buildah, "add", container, folder, "/")
    variables = ["PATH=/usr/sbin:/usr/bin", "PIP_CERT=/etc/ssl/certs/ca-certificates.crt"]
    if index := os.environ.get("PIP_INDEX_URL"):
        variables.append(f"PIP_INDEX_URL={index}")
    run(*buildah, "config", *(f"--env={each}" for each in variables), container)
    run(*buildah, "commit", "--rm", container, "stand-in")


def build(scratch: Path):
    """Builds the image with a database driver, and returns the buildah command that has it."""
    buildah = ["buildah", "--root", scratch / "images", "--runroot", scratch / "run"]
    buildah += ["--storage-driver", "vfs"]
    _build_base(buildah, scratch / "base")
    options = ["--isolation", "chroot", "--pull-never", "-t", NAME]
    options += ["--build-arg", "BASE=localhost/stand-in", "--build-arg", "DRIVERS=pymssql"]
    options += ["-f", ROOT / "deploy/Dockerfile"]
    options += ["--ignorefile", ROOT / "deploy/Dockerfile.dockerignore"]
    run(*buildah, "build", *options, ROOT)
    shutil.rmtree(_KEPT, ignore_errors=True)
    _KEPT.mkdir(parents=True)
    run(*buildah, "push", NAME, f"docker-archive:{_KEPT / 'unfinished'}:{NAME}")
    (_KEPT / "unfinished").rename(archive_path())
    return buildah


def archive(scratch: Path):
    """The image of today's code, as `docker save` would write it."""
    if not archive_path().exists():
        try:
            build(scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    return archive_path()
