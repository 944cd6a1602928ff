"""The files that were dropped in, and their answers, in the console's private temporary folder."""

import re
import secrets
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from flask import abort, current_app
from werkzeug.datastructures import FileStorage

from fedspn.base.presentation.content import Presentation

_KEPT_UPLOADS = 5


@dataclass(frozen=True, repr=False)
class Upload:
    id: str
    name: str
    """The file's own. It might name a patient, so it goes in no address, path or log."""
    path: Path
    lock: threading.Lock = field(default_factory=threading.Lock)
    """Held while it is answered, so that a second click waits for the first one's answers."""

    def reworded(self, text: object) -> str:
        return str(text).replace(str(self.path), self.name)


@dataclass(frozen=True, repr=False)
class Answers:
    id: str
    file: str
    model: str
    path: Path
    rows: int
    is_complete: bool
    shown: Presentation
    question: tuple[object, ...]
    """All that decides them. The same question is not paid for twice."""
    created: datetime = field(default_factory=lambda: datetime.now(UTC))


class Uploads:
    """Only the latest files are kept. Answers were paid for, and stay until the console stops."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._uploads: dict[str, Upload] = {}
        self.answers: list[Answers] = []

    def new_path(self, suffix: str) -> tuple[str, Path]:
        name = secrets.token_hex(16)
        return name, self._folder / f"{name}{suffix}"

    def save(self, file: FileStorage) -> Upload:
        name = file.filename or ""
        suffixes = re.search(r"(\.[A-Za-z0-9]{1,8})?(\.gz)?$", name)
        upload_id, path = self.new_path(suffixes[0] if suffixes else "")
        file.save(path)
        upload = Upload(upload_id, name, path)
        with self._lock:
            self._uploads[upload_id] = upload
            for old in list(self._uploads.values())[:-_KEPT_UPLOADS]:
                if not old.lock.locked():
                    self._uploads.pop(old.id).path.unlink()
        return upload

    def upload(self, upload_id: str) -> Upload:
        if (upload := self._uploads.get(upload_id)) is None:
            abort(404, "That file is no longer here. Drop it in again.")
        return upload

    def answered(self, answers_id: str) -> Answers:
        found = [answers for answers in self.answers if answers.id == answers_id]
        if not found:
            abort(404, "Those answers are not here. They are kept only until the console stops.")
        return found[0]


def uploads() -> Uploads:
    found: Uploads = current_app.extensions["uploads"]
    return found
