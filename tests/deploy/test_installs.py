import subprocess

import pytest

from tests.deploy.conftest import pip
from tests.federation import ROOT


def demo(environment, folder):
    return subprocess.check_output([environment / "bin/fedspn", "demo"], cwd=folder, text=True)


def test_the_wheel_runs_the_demo_outside_the_checkout(installed, tmp_path):
    assert "P(heart_disease)" in demo(installed, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_so_does_an_install_from_a_git_url(installed, tmp_path):
    try:
        pip(installed, "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
        assert "P(heart_disease)" in demo(installed, tmp_path)
    finally:
        pip(installed, "--force-reinstall", "--no-deps", *installed.parent.glob("*.whl"))
