"""An exported model whose codes differ from its labels, behind the commands and the console."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import numpy as np
import pytest

import fedspn
from fedspn.base.model_file import model_text
from fedspn.base.wire import manifests
from fedspn.v1 import model_pb2
from services.cli.main import app
from services.console.guard import Guard
from services.console.research import research_app
from spn.learning.options import Options
from spn.model.circuit import Parameters
from spn.model.rat_spn import mixtures
from spn.schema import Schema
from tests.presentation.stroke import FIELDS
from tests.system.test_consoles import TOKEN, form_token


@pytest.fixture(scope="session")
def model_path(tmp_path_factory):
    schema, rng = Schema.model_validate({"fields": FIELDS}), np.random.default_rng(0)
    manifest = model_pb2.Manifest(
        name="stroke",
        version=1,
        schema_json=schema.to_json(),
        options=manifests.options_message(Options(outcome="st", event="died", epsilon=2)),
        structures=map(manifests.structure_message, mixtures(4, 1)),
        privacy=model_pb2.Privacy(epsilon=2, delta=1e-6, threshold=1),
        trained_by=["north", "river", "summit"],
        created_at=1_700_000_000,
    )
    leaves = np.hstack([rng.dirichlet(np.ones(size), 4) for size in schema.sizes])
    path = tmp_path_factory.mktemp("model") / "stroke.json"
    path.write_text(model_text(manifest, Parameters(np.log(leaves), np.log([0.25] * 4))))
    return path


@pytest.fixture
def model(model_path):
    return fedspn.load(model_path)


@pytest.fixture
def run(model_path):
    """A command, in this process. It gives what was printed, and the SDK's warnings."""

    def command(*arguments):
        words = [str(model_path) if each == "MODEL" else str(each) for each in arguments]
        with (
            warnings.catch_warnings(record=True, action="always") as given,
            redirect_stdout(io.StringIO()) as out,
            redirect_stderr(io.StringIO()) as err,
        ):
            app(words, standalone_mode=False)
        texts = [str(each.message) for each in given if each.category is fedspn.FedSpnWarning]
        return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue(), warnings=texts)

    return command


@pytest.fixture
def console(small, model, monkeypatch):
    """The researcher's pages. Whatever name they ask for, they get the exported model."""
    monkeypatch.setattr(fedspn.Client, "model", lambda *_: model)
    monkeypatch.setattr(fedspn.Client, "model_info", lambda *_: model.info)
    with research_app(small.folder.profile, Guard(TOKEN)) as made:
        browser = made.test_client()
        browser.get(f"/?token={TOKEN}")
        token = {"form_token": form_token(browser, "/models/stroke@1/patient")}

        def post(path, form):
            return browser.post(path, data=token | form, follow_redirects=True)

        yield SimpleNamespace(get=browser.get, post=post)
