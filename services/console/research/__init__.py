"""The pages of `fedspn console`. They are a client like any other, and use the SDK."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flask import Flask

from fedspn import Client
from fedspn.base.profile import load_profile
from fedspn.base.results import model_warnings
from fedspn.base.trust.credential import Credential
from services.console.app import new_app
from services.console.guard import Guard
from services.console.research import analyses, files, jobs, models, patient, studies, tables
from services.console.research.context import ResearchContext
from services.console.research.uploads import Uploads

_SECTIONS = {"/models": "Models", "/answers": "Answers"}
_OPERATORS_SECTIONS = {
    "/jobs": "Jobs",
    "/tables": "Table 1",
    "/effects": "Effects",
    "/validations": "Validations",
}


@contextmanager
def research_app(profile: Path | None, guard: Guard) -> Iterator[Flask]:
    """Files that were dropped in, and their answers, are gone afterwards."""
    me = Credential.read(load_profile(profile).identity).identity
    with (
        Client.from_profile(profile) as client,
        tempfile.TemporaryDirectory(prefix="fedspn-") as folder,
    ):
        sections = _SECTIONS | _OPERATORS_SECTIONS if me.role == "operator" else _SECTIONS
        app = new_app(guard, "Research console", str(me), sections)
        app.extensions["bench"] = ResearchContext(client, Path(folder))
        app.extensions["uploads"] = Uploads(Path(folder))
        app.jinja_env.globals["model_warnings"] = model_warnings
        for module in (models, patient, files, jobs, tables, analyses, studies):
            app.register_blueprint(module.pages)
        yield app
