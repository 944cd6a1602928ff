"""The image, built without a registry: debootstrap makes a stand-in for its base."""

import os
import shutil
import ssl
import subprocess

import pytest

from tests.federation import ROOT

ABLE = os.geteuid() == 0 and all(map(shutil.which, ("buildah", "debootstrap")))
pytestmark = [
    pytest.mark.skipif(
        not ABLE and "CI" not in os.environ, reason="needs root, buildah and debootstrap"
    ),
    pytest.mark.timeout(900),
]


def run(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    return result.stdout.strip()


def test_the_image_builds_with_a_driver_and_runs_the_demo(tmp_path, request):
    request.addfinalizer(lambda: shutil.rmtree(tmp_path, ignore_errors=True))
    storage = [
        "--root",
        tmp_path / "images",
        "--runroot",
        tmp_path / "run",
        "--storage-driver",
        "vfs",
    ]
    buildah, base = ["buildah", *storage], tmp_path / "base"
    packages = "--include=python3-pip,python3-venv,python-is-python3"
    run("debootstrap", "--variant=minbase", packages, "bookworm", base)
    trusted = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
    shutil.copy(trusted, base / "etc/ssl/certs/ca-certificates.crt")  # as this machine trusts
    container = run(*buildah, "from", "scratch")
    run(*buildah, "add", container, base, "/")
    passed_on = [
        f"--env={name}={os.environ[name]}" for name in ["PIP_INDEX_URL"] if name in os.environ
    ]
    run(
        *buildah,
        "config",
        "--env=PATH=/usr/sbin:/usr/bin",
        "--env=PIP_CERT=/etc/ssl/certs/ca-certificates.crt",
        *passed_on,
        container,
    )
    run(*buildah, "commit", "--rm", container, "stand-in")
    arguments = ["--build-arg", "BASE=localhost/stand-in", "--build-arg", "DRIVERS=pymssql"]
    files = [
        "-f",
        ROOT / "deploy/Dockerfile",
        "--ignorefile",
        ROOT / "deploy/Dockerfile.dockerignore",
    ]
    run(
        *buildah,
        "build",
        "--isolation",
        "chroot",
        "--pull-never",
        *arguments,
        *files,
        "-t",
        "fedspn",
        ROOT,
    )
    inside = [
        *buildah,
        "run",
        "--isolation",
        "chroot",
        run(*buildah, "from", "--pull-never", "fedspn"),
        "--",
    ]
    assert run(*inside, "python", "-c", "import os, pymssql; print(os.getuid())") == "10001"
    assert "P(heart_disease)" in run(*inside, "fedspn", "demo")
