"""The pages of `fedspn console`. They are a client like any other, and use the SDK."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flask import Flask

from fedspn import Client
from fedspn.base.profile import load_profile
from fedspn.base.trust.credential import Credential
from services.console.app import new_app
from services.console.guard import Guard
from services.console.research import files, jobs, models, patient, tables
from services.console.research.context import ResearchContext

_SECTIONS = {"/models": "Models", "/jobs": "Jobs", "/tables": "Table 1"}


@contextmanager
def research_app(profile: Path | None, guard: Guard) -> Iterator[Flask]:
    """Files that were dropped in, and their answers, are gone afterwards."""
    me = Credential.read(load_profile(profile).identity).identity
    with (
        Client.from_profile(profile) as client,
        tempfile.TemporaryDirectory(prefix="fedspn-") as folder,
    ):
        sections = _SECTIONS if me.role == "operator" else {"/models": "Models"}
        app = new_app(guard, "Research console", str(me), sections)
        app.extensions["bench"] = ResearchContext(client, Path(folder))
        for module in (models, patient, files, jobs, tables):
            app.register_blueprint(module.pages)
        yield app
