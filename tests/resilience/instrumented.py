"""A federation whose parties run `instrumented_service.py`."""

import json
import os
import subprocess
import sys
import tempfile
from multiprocessing.connection import Client
from pathlib import Path

from services.local import processes
from tests.federation import Federation


class InstrumentedFederation(Federation):
    def __enter__(self):
        self.sockets = tempfile.TemporaryDirectory()  # a socket's path must be short
        self.launchers = {}
        return super().__enter__()

    def __exit__(self, *_):
        super().__exit__()
        self.sockets.cleanup()

    def start(self, *names):
        starting = [name for name in names if name in self.parties and not self.process(name)]
        for name in starting:
            (self.folder.path / name).mkdir(mode=0o700, exist_ok=True)
            if name not in self.launchers:
                self.launchers[name] = self._launcher(name)
            self.launchers[name].stdin.write(b"\n")
        for name in starting:
            pid = self.launchers[name].stdout.readline()
            processes._pid_file(self.folder, name).write_bytes(pid)
        super().start(*names)

    def _launcher(self, name):
        script = Path(__file__).with_name("instrumented_service.py")
        environment = os.environ | {
            "FEDSPN_TEST_CONTROL": str(Path(self.sockets.name, name)),
            "FEDSPN_TEST_RECORD": str(self.folder.path.parent / f"{name}.jsonl"),
            "FEDSPN_TEST_LOG": str(self.folder.path / name / "service.log"),
        }
        arguments = ["serve", "party", "--tied", "--config", self.folder.config(name).resolve()]
        command, pipe = [sys.executable, "-P", script, *arguments], subprocess.PIPE
        launcher = subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, bufsize=0)
        self.children.append(launcher)
        return launcher

    def control(self, party, command, *given, **named):
        with Client(str(Path(self.sockets.name, party)), "AF_UNIX") as connection:
            connection.send((command, given, named))
            return connection.recv()

    def recorded(self, job_id):
        """What the holders have dealt and opened with noise, each entry with its holder."""
        files = {name: self.folder.path.parent / f"{name}.jsonl" for name in self.parties}
        entries = (
            json.loads(line) | {"holder": name}
            for name, file in files.items()
            if file.exists()
            for line in file.read_text().splitlines()
        )
        return [entry for entry in entries if entry["job"] == job_id]
