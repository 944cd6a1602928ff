"""Code blocks of the docs, so that tests run what readers will type."""

import os
import re
import subprocess
import sys
from pathlib import Path

from fedspn.base.files import write
from tests.federation import ROOT


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


class Step:
    """One block of docs/joining.md: where it is typed, the files that arrive, and its commands."""

    def __init__(self, block):
        first, *lines = block.replace("\\\n", "").splitlines()
        self.places = first.removeprefix("# at ").split(", ")
        self.files = re.findall(r"^# from (\w+): (\S+)(?: as (\S+))?$", block, re.M)
        self.commands = [line for line in lines if not line.startswith("#")]

    def receive(self, folder, place):
        for sender, name, renamed in self.files:
            target = folder / place / (renamed or name)
            target.parent.mkdir(exist_ok=True)
            write(target, (folder / sender / name).read_bytes())

    def commands_at(self, place):
        return [command.replace("NAME", place) for command in self.commands]


def joining_steps(language):
    return [Step(block) for block in blocks("docs/joining.md", f"(?:{language})")]


def shell(script, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    result = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
