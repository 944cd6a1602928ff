"""A model with a learned structure, through real processes."""

import io
import json
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from fedspn import InputError
from services.backup.restoring import restore_backup
from services.backup.service_state import ServiceState
from services.backup.taking import take_backup
from services.console.guard import Guard
from services.console.research import research_app
from tests.federation import assert_close, binary_rows
from tests.released import COMMITS, released_environment
from tests.system.test_job_pages import TOKEN, send

EVERY_ROW = np.array(list(product([0, 1], repeat=8)), np.int16)
PROGRAM = """
import json, sys
from fedspn import Client
client, rows = Client.from_profile(sys.argv[1]), json.load(sys.stdin)
client.list_models()
model = client.model("learned")
print(json.dumps([model.log_density(rows[:2]).tolist(), model.log_density(rows).tolist()]))
"""


@pytest.fixture(scope="module")
def densities(small):
    """Of every row, in floats. One plain component a site leaves the network much to gain.

    The job is started from the console's form.
    """
    form = {"name": "learned", "purpose": "A test", "structure": "learned", "components": "3"}
    with research_app(small.folder.profile, Guard(TOKEN)) as app:
        (browser := app.test_client()).get(f"/?token={TOKEN}")
        assert 'value="learned"' in browser.get("/jobs/new").text
        path = send(browser, "/jobs/new", form | {"iterations": "3"}).location
    assert small.client.watch_job(path.rpartition("/")[2]).terms["Structure"] == "learned"
    parameters = small.parameters("learned@1")
    assert np.exp(parameters.log_weights[:3]).sum() < 0.4
    yield np.exp(small.reference("learned@1")(EVERY_ROW))
    small.client.delete_model("learned")


def chance(densities, **cells):
    holds = [EVERY_ROW[:, int(name[1:]) - 1] == value for name, value in cells.items()]
    return densities[np.all(holds, axis=0)].sum()


def auc_of(densities):
    """For x1, on all sites' rows."""
    rows = np.concatenate([binary_rows(300 + 40 * site, 8, site) for site in range(3)])
    without, with_event = densities.reshape(2, -1)[:, rows[:, 1:] @ 2 ** np.arange(7)[::-1]]
    return roc_auc_score(rows[:, 0], with_event / without)


def test_every_question_agrees_with_enumeration(small, densities):
    model, row = small.client.model("learned"), {"x2": True, "x5": False}
    assert model.info.options["structure"] == "learned"
    assert densities.sum() == pytest.approx(1, abs=1e-5)
    assert_close(model.log_density(EVERY_ROW), np.log(densities))
    assert_close(model.log_density([row]), np.log(chance(densities, **row)))
    given = chance(densities, **row) / chance(densities, x5=False)
    assert_close(model.conditional_log_density([row], given="x5"), np.log(given))
    risk = chance(densities, x1=True, **row) / chance(densities, **row)
    assert_close(model.predict_proba([row], "x1")[True], risk)
    assert_close(model.impute([row])["P(x1)"], max(risk, 1 - risk))
    assert_close(model.explain([row], "x1")["risk"], risk)
    for seed in (None, 0):  # on shares, and from queries
        assert model.sample(3, given=row, seed=seed)["x2"].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
def test_validation_scores_with_the_whole_network(small, densities):
    result = small.client.validate("learned", target="x1")
    assert result.auc == pytest.approx(auc_of(densities), abs=0.011)


def test_a_refresh_and_a_backup_keep_the_structure(small, densities, tmp_path):
    small.client.refresh_model("learned")
    assert_close(small.reference("learned@1")(EVERY_ROW), np.log(densities), 1e-9)
    take_backup(ServiceState("a", "party", small.folder.path / "a"), out := io.BytesIO(), tmp_path)
    restore_backup(out, ServiceState("a", "party", tmp_path / "a"), "a person")
    (file,) = small.share_files("a", "learned@1.*")
    assert (tmp_path / "a" / "shares" / file.name).read_bytes() == file.read_bytes()
    assert file.read_bytes().startswith(b"fedspn shares 2\n")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
def test_a_model_with_an_outcome_is_trained_and_validated(small):
    small.client.train("risks", structure="learned", components=3, iterations=3, outcome="x1")
    densities = np.exp(small.reference("risks@1")(EVERY_ROW))
    without, with_event = densities.reshape(2, -1)
    risks = small.client.model("risks").predict_proba(EVERY_ROW[:128], "x1")[True]
    assert_close(risks, with_event / (without + with_event))
    assert small.client.validate("risks").auc == pytest.approx(auc_of(densities), abs=0.011)
    small.client.delete_model("risks")


def test_noise_is_refused_before_there_is_a_job(small):
    with pytest.raises(InputError, match="cannot take an epsilon"):
        small.client.train("never-asked", structure="learned", epsilon=1)
    assert all(job.model != "never-asked" for job in small.client.list_jobs())


@pytest.mark.slow
@pytest.mark.parametrize("release", COMMITS)
def test_a_released_client_gets_the_right_answers(small, densities, release, tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", PROGRAM, small.folder.profile],
        input=json.dumps(EVERY_ROW[:120].tolist()),
        env=released_environment(tmp_path, release),
        text=True,
    )
    few, many = json.loads(printed)
    assert_close(few, np.log(densities[:2]))
    assert_close(many, np.log(densities[:120]))
