"""Releases that can be subtracted, and the warnings that a site's own people see.

Sites a, b and c hold shares. Site d only gives data. The rows are synthetic.
"""

import shutil
from contextlib import closing
from html import unescape

import pytest

from services.console.guard import Guard
from services.console.site import site_app
from services.party.state.data_provenance import note_check
from services.party.state.database import PartyState
from services.steward.approval import Approvals
from services.steward.party_handle import open_party
from services.steward.releases import Release, subtraction_warnings
from tests.federation import Federation, eventually, small_sites

TOKEN = "t" * 40
PATIENT = {f"x{place}": value for place, value in enumerate("10110010", 1)}

pytestmark = pytest.mark.filterwarnings("ignore:the sites' data sets have different names")


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("subtraction")
    files = small_sites(path, 4)
    with Federation(path, files, holders=3) as federation:
        federation.files = files
        yield federation


def warnings_at(fed, site, job_id):
    with open_party(fed.folder.config(site)) as handle:
        eventually(lambda: handle.state.job(job_id))
        return " ".join(Approvals(handle).describe(handle.state.find(job_id))["warnings"])


def page(fed, site, path):
    browser = site_app(fed.folder.config(site), Guard(TOKEN)).test_client()
    return unescape(browser.get(path, headers={"Authorization": f"Bearer {TOKEN}"}).text)


def test_two_tables_give_a_new_patient_away_and_the_approver_is_warned_under_any_name(fed):
    columns = ["x1", "x2", "x3"]
    before = [fed.client.tabulate(by) for by in columns]
    renamed = fed.files[3].with_name("other.csv")
    renamed.write_text(fed.files[3].read_text() + ",".join(PATIENT.values()) + "\n")
    with fed.settings("d") as config:
        config["datasets"] = {"other": config["datasets"]["default"] | {"file": str(renamed)}}
    fed.restart("d")
    after = [fed.client.tabulate(by) for by in columns]

    learned = {}
    for old, new in zip(before, after, strict=True):
        for was, now in zip(old.counts, new.counts, strict=True):
            if was["count"] != now["count"]:
                learned |= {now["column"]: now["value"], new.by: now["group"]}
    record = {column: "true" if value == "1" else "false" for column, value in PATIENT.items()}
    assert len(learned) >= 4
    assert learned.items() <= record.items()

    assert warnings_at(fed, "d", before[0].job) == ""
    shown = fed.site("d", "jobs", after[0].job).stdout
    assert "WARNING: This table has no noise" in shown
    assert all(f"table {table.job[:8]}" in shown for table in before)
    assert "can give the whole record" in page(fed, "d", f"/jobs/{after[0].job}")


def test_a_site_is_warned_of_a_job_that_it_alone_was_left_out_of(fed):
    without = fed.client.tabulate(sites=["a", "b", "d"]).job
    assert "by c alone" in warnings_at(fed, "c", without)
    assert f"job {without[:8]} by c alone" in warnings_at(fed, "c", fed.client.tabulate().job)


def test_a_site_whose_rows_contradict_a_model_is_told_what_to_do(fed):
    job = fed.client.train("m", components=4)
    for failed in (None, False, True):
        if failed is not None:
            with closing(PartyState(fed.folder.path / "d").database) as database:
                note_check(database, job.id, failed=failed)
        (model,) = fed.site_json("d", "models")["models"]
        assert model["failed_check"] is failed
        assert (
            bool(model["warnings"]) == ("contradict" in page(fed, "d", "/models")) == bool(failed)
        )
    (warning,) = model["warnings"]
    assert all(f"fedspn site {step}" in warning for step in ("check", "report m@1", "withdraw m@1"))
    assert f"WARNING: {warning}" in fed.site("d", "models").stdout
    assert warning in page(fed, "d", "/models/m@1")
    assert "contradict" not in page(fed, "a", "/models/m@1")


@pytest.mark.slow
def test_waiting_jobs_count_and_so_do_models_from_before_a_lost_disk(fed):
    fed.client.train("old", components=4)
    fed.kill("d")
    shutil.rmtree(fed.folder.path / "d")
    (fed.folder.path / "d").mkdir()
    with fed.settings("d") as config:
        config["policy"]["approval"] = "manual"
    fed.start("d")
    table = fed.client.start_tabulation()
    assert "the same patients as old" in warnings_at(fed, "d", table.id)
    model = fed.client.train("new", components=4, wait=False)
    assert f"table {table.id[:8]} [not finished]" in warnings_at(fed, "d", model.id)
    assert "new [not finished]" in warnings_at(fed, "d", table.id)
    fed.site("d", "reject", model.id, "--reason", "One at a time")
    assert "new" not in warnings_at(fed, "d", table.id)


def release(kind, sites="abc"):
    model = "m" if kind.endswith("model") else ""
    return Release("0" * 32, model, kind.startswith("noisy"), frozenset(sites))


@pytest.mark.parametrize(
    ("new", "other", "words"),
    [
        ("model", "model", "work out the record of a patient"),
        ("table", "table", "in spite of the rounding"),
        ("model", "table", "both a table and a model's answers"),
        ("table", "model", "both a table and a model's answers"),
        *(
            (f"noisy {new}", other, "epsilon does not cover")
            for new in ("model", "table")
            for other in ("model", "table")
        ),
        *(
            (new, f"noisy {other}", "does not cover this job")
            for new in ("model", "table")
            for other in ("model", "table")
        ),
    ],
)
def test_every_pair_with_a_release_without_noise_has_its_warning(new, other, words):
    (warning,) = subtraction_warnings(release(new), [release(other)], "a")
    assert words in warning
    assert not list(subtraction_warnings(release(new), [release(other, "bcd")], "a"))


def test_two_noisy_releases_are_warned_of_only_if_their_sites_differ_by_one():
    new = release("noisy table")
    assert not list(subtraction_warnings(new, [release("noisy model")], "a"))
    (warning,) = subtraction_warnings(new, [release("noisy model", "abcd")], "a")
    assert "by d alone" in warning and "Noise blurs" in warning
