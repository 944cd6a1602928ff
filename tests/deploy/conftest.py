import subprocess
import sys

import pytest

from tests.federation import ROOT


def pip(environment, *arguments):
    command = [sys.executable, "-m", "pip", "--python", environment / "bin/python", "install", "-q"]
    subprocess.run([*command, "-c", ROOT / "constraints.txt", *arguments], check=True)


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """A new environment with the built wheel and its declared dependencies, and nothing else."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT], check=True
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "env"], check=True)
    pip(folder / "env", *folder.glob("*.whl"))
    return folder / "env"
