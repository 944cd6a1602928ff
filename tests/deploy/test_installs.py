import os
import subprocess
import sys
import tomllib

import pytest

from tests.deploy.conftest import pip
from tests.federation import ROOT


def assert_the_demo_answers_and_runs_its_study(environment, folder):
    command = [environment / "bin/fedspn", "demo", "--out", "report.html"]
    assert "P(heart_disease)" in subprocess.check_output(command, cwd=folder, text=True)
    assert "Internal validation" in (folder / "report.html").read_text()


def test_the_wheel_runs_the_demo_outside_the_checkout(installed, tmp_path):
    assert_the_demo_answers_and_runs_its_study(installed, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_an_install_from_a_git_url_runs_the_demo(installed, tmp_path):
    try:
        pip(installed, "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
        assert_the_demo_answers_and_runs_its_study(installed, tmp_path)
    finally:
        pip(installed, "--force-reinstall", "--no-deps", *installed.parent.glob("*.whl"))


@pytest.mark.parametrize("platform", ["x86_64-pc-windows-msvc", "aarch64-apple-darwin"])
def test_every_dependency_has_a_wheel_for(platform, tmp_path):
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (listed := tmp_path / "wanted.txt").write_text("\n".join(wanted))
    pip_config = [sys.executable, "-m", "pip", "config", "get", "global.index-url"]
    configured = subprocess.run(pip_config, capture_output=True, text=True, check=False)
    index = os.environ.get("PIP_INDEX_URL") or configured.stdout.strip()
    command = [sys.executable, "-m", "uv", "pip", "compile", listed, "--only-binary", ":all:"]
    command += ["--python-platform", platform, *(["--default-index", index] if index else [])]
    resolved = subprocess.check_output(command, env=os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14"})
    assert b"grpcio==" in resolved
    assert (b"uvloop==" in resolved) == ("darwin" in platform)
