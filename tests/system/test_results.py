"""What the SDK makes of manifests and jobs: events, warnings and the limit on epsilon."""

import json
import math
import warnings
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from opendp.mod import OpenDPException

import fedspn
from fedspn import Client, FedSpnWarning, InputError, JobError
from fedspn.base.model_file import model_text
from fedspn.base.model_records import FAILED_SITE_CHECK, model_record
from fedspn.base.wire import manifests
from fedspn.v1 import job_pb2, model_pb2
from services.console.guard import Guard
from services.console.research import research_app
from spn.dp.mechanism import rho_for
from spn.learning.options import Options, Privacy
from spn.learning.validation import validate
from spn.model.circuit import Parameters
from spn.model.rat_spn import mixtures
from spn.schema import Schema
from tests.federation import assert_close, cli
from tests.system.test_consoles import BEARER, TOKEN


def manifest_of(values=("died", "survived"), event=None, **more):
    schema = Schema.model_validate({"fields": [{"name": "status", "categories": values}]})
    return model_pb2.Manifest(
        name="m",
        version=1,
        schema_json=schema.to_json(),
        options=manifests.options_message(Options(outcome="status", event=event, epsilon=1)),
        structures=map(manifests.structure_message, mixtures(1, 1)),
        privacy=model_pb2.Privacy(epsilon=1, delta=1e-6, threshold=1),
        **more,
    )


def exported(folder, manifest):
    parameters = Parameters(np.log([[0.2, 0.8]]), np.zeros(1))
    (path := folder / "m.json").write_text(model_text(manifest, parameters))
    return path


def test_a_request_without_an_event_has_no_field_that_released_parties_would_refuse():
    assert not manifests.options_message(Options(outcome="status")).HasField("event")


def test_calibration_for_the_first_value_is_what_scoring_that_value_gives():
    rng = np.random.default_rng(0)
    death = rng.beta(2, 3, 5000).clip(0.01, 0.79)
    risks, survived = np.c_[death, 1 - death], (rng.random(5000) > death**2).astype(int)
    opened = model_pb2.Validation(**asdict(validate(risks, survived)))
    turned = model_record(manifest_of(event="died", validation=opened)).validation
    direct = validate(risks[:, ::-1], 1 - survived)
    assert (turned["event"], turned["auc"], turned["brier"]) == ("died", direct.auc, direct.brier)
    got, expected = pd.DataFrame(turned["calibration"]), pd.DataFrame(direct.calibration)
    assert_close(got["predicted"], expected["predicted"])
    assert_close(got[["events", "rows"]], expected[["events", "rows"]], 5)


def test_held_out_figures_of_three_values_do_not_pass_for_those_of_the_event():
    opened = model_pb2.Validation(rows=100, auc=0.7, brier=0.5)
    info = model_record(manifest_of(("home", "ward", "died"), "died", validation=opened))
    assert (info.event, info.validation["event"]) == ("died", None)
    assert "AUC for each value of status against the rest" in info._repr_html_()


@pytest.mark.parametrize(("event", "version"), [(None, 1), ("survived", 1), ("died", 2)])
def test_only_a_file_that_needs_it_has_the_second_format(tmp_path, event, version):
    path = exported(tmp_path, manifest_of(event=event))
    assert json.loads(path.read_text())["version"] == version
    assert ('"event"' in path.read_text()) == (version == 2)
    assert fedspn.load(path).info.event == (event or "survived")


def test_a_file_keeps_the_warning_of_a_failed_site_check(tmp_path):
    assert model_record(manifest_of()).warnings == ()
    path = exported(tmp_path, manifest_of(failed_site_check=True))
    with pytest.warns(FedSpnWarning, match="contradict"):
        assert "contradict" in fedspn.load(path)._repr_html_()
    assert cli("models", "show", path).stderr.count(FAILED_SITE_CHECK) == 1


def test_an_opened_model_and_the_console_warn_of_a_failed_site_check(small, monkeypatch):
    def failed(manifest, *more):
        return model_record(manifest_of(failed_site_check=True), *more)

    for module in ("client", "querying"):
        monkeypatch.setattr(f"fedspn._sdk.{module}.model_record", failed)
    with pytest.warns(FedSpnWarning, match="contradict"):
        small.client.model("m")
    with research_app(small.folder.profile, Guard(TOKEN)) as app:
        assert "contradict" in app.test_client().get("/models/m@1", headers=BEARER).text


def watching(final_state, manifest=None):
    request = job_pb2.JobRequest(job_id="j", model="m", options={"outcome": "status"})
    updates = [
        SimpleNamespace(job=job_pb2.Job(request=request, version=1, state=state, warnings=texts))
        for state, texts in ((job_pb2.STATE_RUNNING, ["one"]), (final_state, ["one", "two"]))
    ]
    connection = SimpleNamespace(
        stream=lambda *_: updates, call=lambda *_: SimpleNamespace(manifest=manifest, shares={})
    )
    return Client(connection, None)


def test_each_warning_of_a_job_and_its_model_is_given_once():
    client = watching(job_pb2.STATE_SUCCEEDED, manifest_of(failed_site_check=True))
    with warnings.catch_warnings(record=True, action="always") as given:
        assert client.watch_job("j").warnings == ("one", "two")
    assert [str(each.message) for each in given] == ["one", "two", FAILED_SITE_CHECK]


def test_a_failed_job_gives_its_warnings():
    with warnings.catch_warnings(record=True, action="always") as given, pytest.raises(JobError):
        watching(job_pb2.STATE_FAILED).watch_job("j")
    assert [str(each.message) for each in given] == ["one", "two"]


@pytest.mark.parametrize("delta", [1e-15, 0.1])
def test_exactly_the_epsilons_that_have_no_noise_are_refused(delta):
    most = manifests.MOST_EPSILON
    manifests.check_epsilon(Privacy(epsilon=most, delta=delta))
    assert 0 < rho_for(most, delta) < most
    above = Privacy(epsilon=math.nextafter(most, math.inf), delta=delta)
    with pytest.raises(OpenDPException):
        rho_for(above.epsilon, delta)
    with pytest.raises(InputError, match="at most 35,141"):
        manifests.check_epsilon(above)


def test_too_large_an_epsilon_is_refused_before_any_call():
    client = Client(None, None)
    with pytest.raises(InputError, match="epsilon of 50,000"):
        client.train("m", epsilon=50_000)
    with pytest.raises(InputError, match="epsilon of 50,000"):
        client.tabulate(epsilon=50_000)
