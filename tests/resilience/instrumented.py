"""A federation whose parties run `instrumented_service.py`."""

import json
import os
import subprocess
import sys
import tempfile
from multiprocessing.connection import Client
from pathlib import Path

from services.local import processes
from tests.federation import Federation, eventually


class InstrumentedFederation(Federation):
    def __enter__(self):
        self.sockets = tempfile.TemporaryDirectory()  # a socket's path must be short
        return super().__enter__()

    def __exit__(self, *_):
        super().__exit__()
        self.sockets.cleanup()

    def start(self, *names):
        for name in names:
            if name in self.parties and self.process(name) is None:
                self._start_party(name)
        super().start(*names)

    def _start_party(self, name):
        state, script = self.folder.path / name, Path(__file__).with_name("instrumented_service.py")
        state.mkdir(mode=0o700, exist_ok=True)
        environment = os.environ | {
            "FEDSPN_TEST_CONTROL": str(Path(self.sockets.name, name)),
            "FEDSPN_TEST_RECORD": str(self.folder.path.parent / f"{name}.jsonl"),
        }
        arguments = ["serve", "party", "--tied", "--config", self.folder.config(name).resolve()]
        with (state / "service.log").open("ab") as log:
            child = subprocess.Popen(
                [sys.executable, "-P", script, *arguments],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        processes._pid_file(self.folder, name).write_text(str(child.pid))
        eventually(lambda: self.process(name))
        self.children.append(child)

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
