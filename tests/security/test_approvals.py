"""An approval means what it showed, and the approver's pages say only what was checked.

Sites a, b and c hold shares. Site c approves by hand. Site d only gives data.
"""

import json
import re
import sqlite3
from contextlib import closing
from html import unescape

import pytest

from fedspn import JobError, NotFoundError
from fedspn.base.files import load
from services.console.guard import Guard
from services.console.site import site_app
from services.party.config import PartyConfig
from services.party.state import applied_settings, audit
from services.party.state.database import PartyState
from tests.federation import Federation, binary_rows, eventually, small_sites, write_sites

TOKEN = "a-token-for-this-test"
QUICK = {"components": 4, "iterations": 1}
UPDATE = {"Sec-Fetch-Dest": "empty"}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("approvals")
    federation = Federation(path, small_sites(path, 4), holders=3)
    with federation.settings("c") as config:
        config["policy"]["approval"] = "manual"
    with federation:
        yield federation


class Console:
    def __init__(self, config):
        self.browser = site_app(config, Guard(TOKEN)).test_client()
        self.browser.get(f"/?token={TOKEN}")

    @staticmethod
    def words(response):
        return " ".join(unescape(re.sub("<.*?>", " ", response.text, flags=re.S)).split())

    def page(self, path, **options):
        return self.words(self.browser.get(path, **options))

    def hidden_fields(self, path):
        return dict(
            re.findall(r'type="hidden" name="(\w+)" value="(\w*)"', self.browser.get(path).text)
        )

    def post(self, path, **fields):
        fields = self.hidden_fields("/links") | fields
        return self.browser.post(path, data=fields, follow_redirects=True)


@pytest.fixture
def console(fed):
    return Console(fed.folder.config("c"))


def waiting_job(fed, name="m", site="c"):
    job = fed.client.train(name, wait=False, **QUICK)
    eventually(lambda: PartyState(fed.folder.path / site).job(job.id))
    return job.id


def state_at(fed, site, job_id):
    return PartyState(fed.folder.path / site).job(job_id).state


def add_patient(fed, site="c"):
    with (fed.folder.path.parent / f"{site}.csv").open("a") as table:
        table.write("1,0,1,1,0,1,0,1\n")


def trained(fed, console, name):
    console.post(f"/jobs/{(job_id := waiting_job(fed, name))}/approve")
    return fed.client.watch_job(job_id)


def test_pages_and_commands_show_what_the_running_party_applies(fed, console):
    job_id, original = waiting_job(fed), fed.folder.config("c").read_text()
    assert "config file has changed" not in console.page(f"/jobs/{job_id}")
    with fed.settings("c") as config:
        config["datasets"]["default"]["columns"] = ["x1", "x2"]
        config["policy"]["privacy"]["total_epsilon"] = 0
    try:
        page, command = console.page(f"/jobs/{job_id}"), fed.site("c", "jobs", job_id)
        for shown in (page, command.stdout + command.stderr):
            assert "Withheld" not in shown and "x7, x8" in shown
            assert "(datasets.default.columns, policy.privacy.total_epsilon)" in " ".join(
                shown.split()
            )
        assert "Left No cap" in console.page("/privacy")
    finally:
        fed.folder.config("c").write_text(original)
        fed.client.cancel_job(job_id)


def test_a_table_that_changes_between_the_page_and_the_click_is_not_approved(fed, console):
    job_id = waiting_job(fed)
    form = console.hidden_fields(f"/jobs/{job_id}")
    add_patient(fed)
    assert (
        "this has changed: the table's contents"
        in fed.site("c", "approve", job_id, expect=2).stderr
    )
    console.page(f"/jobs/{job_id}")  # in another tab
    refusal = console.post(f"/jobs/{job_id}/approve", **form)
    assert (refusal.status_code, state_at(fed, "c", job_id)) == (400, "pending")
    assert "Look at the job again" in console.words(refusal)
    fed.client.cancel_job(job_id)
    eventually(lambda: "Cancelled" in console.page(f"/jobs/{job_id}", headers=UPDATE))
    other = waiting_job(fed)
    assert "earlier or waiting model" not in console.page(f"/jobs/{other}")
    fed.client.cancel_job(other)


@slow
@pytest.mark.parametrize("change", ["table", "columns", "policy"])
def test_an_approval_lapses_if_what_it_showed_changes_before_the_job_reads(fed, console, change):
    job_id, original = waiting_job(fed, change), fed.folder.config("c").read_text()
    rows = re.search(r"(\d+) rows", console.page(f"/jobs/{job_id}"))[1]
    fed.kill("coordinator")  # so that the job cannot start yet
    console.post(f"/jobs/{job_id}/approve")
    if change == "table":
        add_patient(fed)
    else:
        with fed.settings("c") as config:
            if change == "columns":
                config["datasets"]["default"]["columns"] = ["x1", "x2"]
            else:
                config["policy"]["min_sites"] = 2
        fed.restart("c")
    page = console.page(f"/jobs/{job_id}")
    assert f"{rows} rows" in page and "will wait for a new approval" in page
    fed.start("coordinator")
    eventually(lambda: state_at(fed, "c", job_id) == "pending")
    assert "needs a new approval" in console.page(f"/jobs/{job_id}")
    console.post(f"/jobs/{job_id}/approve")
    assert fed.client.watch_job(job_id).state == "succeeded"
    entries = fed.site_json("c", "audit")["entries"]
    decisions = [e for e in entries if e["action"] == "decide" and e["id"] == job_id]
    assert [e["decision"] for e in decisions] == ["approved", "lapsed", "approved"]
    assert (decisions[0]["rows"], len(decisions[0]["columns"])) == (int(rows), 8)
    assert decisions[0]["policy"]["min_rows"] and decisions[0]["data_digest"]
    if change != "table":
        fed.folder.config("c").write_text(original)
        fed.restart("c")


def test_a_late_rejection_shows_at_once_and_its_reason_reaches_no_other_site(fed):
    job_id, console = waiting_job(fed, site="a"), Console(fed.folder.config("a"))
    blank = console.post(f"/jobs/{job_id}/reject", reason="  ")
    assert (blank.status_code, "Give a reason." in console.words(blank)) == (400, True)
    console.post(f"/jobs/{job_id}/reject", reason="No vote\r\n" + "x" * 992)
    with pytest.raises(
        JobError, match=r"site a refuses the job: a person there rejected it: No vote"
    ):
        fed.client.watch_job(job_id)  # although c has not decided
    eventually(lambda: state_at(fed, "b", job_id) == "over")
    assert PartyState(fed.folder.path / "b").job(job_id).reason.endswith("rejected it")
    assert PartyState(fed.folder.path / "a").job(job_id).reason.startswith("No vote\nx")


@slow
def test_withdrawing_offers_every_version_and_job_and_goes_on_until_each_holder_confirms(
    fed, console
):
    for _ in range(2):
        trained(fed, console, "w")
    fed.client.model("w@2").log_density(binary_rows(3, 8, 0))
    job_id, data_only = waiting_job(fed, "w", "d"), Console(fed.folder.config("d"))
    page = data_only.page("/models/w@2")
    assert "Nobody has" not in page and "have not been asked yet" in page
    assert f"These would still answer: w@1. These jobs would go on: {job_id[:8]}" in page
    assert "coordinator/local" in data_only.page("/models/w@2", headers=UPDATE)
    assert "Nobody has" in data_only.page("/models/w@1?ask")

    unticked = data_only.post("/models/w@2/withdraw", reason="Consent was revoked", extent="one")
    assert unticked.status_code == 400 and "Consent was revoked" in unticked.text
    form = {"reason": "Consent was revoked", "sure": "on"}
    page = data_only.words(data_only.post("/models/w@2/withdraw", extent="one", **form))
    assert "These versions still answer: w@1" in page and job_id[:8] in page

    fed.kill("a", "b", "c")
    assert "Nobody has" not in data_only.page("/models/w@1?ask")
    page = data_only.words(data_only.post("/models/w@1/withdraw", extent="all", **form))
    assert "have not confirmed that they erased their shares: a, b, c" in page
    assert "w@1 may still answer" in data_only.page("/models")
    assert "not confirmed by a, b, c" in fed.site("d", "models").stdout
    fed.start("a", "b", "c")
    eventually(lambda: "may still answer" not in data_only.page("/models"), 120)
    with pytest.raises(NotFoundError, match="withdrew"):
        fed.client.model("w")
    with pytest.raises(JobError, match="site d refuses"):
        fed.client.watch_job(job_id)


@slow
def test_a_table_that_has_lost_most_of_its_rows_is_pointed_out(fed, console):
    trained(fed, console, "cut")
    table = fed.folder.path.parent / "c.csv"
    original = table.read_text()
    table.write_text("".join(original.splitlines(True)[:31]))
    try:
        job = waiting_job(fed, "cut")
        assert "has 30 rows here, and had" in console.page(f"/jobs/{job}")
        console.post(f"/jobs/{job}/approve")
        fed.client.watch_job(job)
    finally:
        table.write_text(original)
    assert "has 30 rows here" in console.page("/models/cut@2")


@slow
def test_links_name_the_sites_that_were_not_tested(fed, console):
    page = console.words(console.post("/links"))
    assert "All is in order" not in page and "Not tested from here d may be up or down" in page


@slow
def test_a_site_that_lost_its_database_still_follows_its_withdrawal(fed, console):
    trained(fed, console, "lost")
    fed.kill("a", "b")
    for file in (fed.folder.path / "b").glob("party.db*"):
        file.unlink()
    fed.start("b")
    try:
        own = Console(fed.folder.config("b"))
        page = own.words(own.post("/models/lost@1/withdraw", extent="all", sure="on", reason="No"))
        assert "lost@1 may still answer" in page
        assert "lost@1 is not confirmed by a," in fed.site("b", "models").stdout
    finally:
        fed.start("a")
    assert fed.site_json("b", "withdraw", "lost")["pending"] == {}
    assert "may still answer" not in own.page("/models")


@pytest.fixture
def stopped(tmp_path):
    """A party's state with no party, and its console."""
    federation = Federation(tmp_path, write_sites(tmp_path, [binary_rows(60, 3, 0)] * 3))
    return PartyState(federation.folder.path / "a"), Console(federation.folder.config("a"))


def test_a_damaged_audit_entry_is_marked_and_hides_no_other(stopped):
    state, console = stopped
    with state.database.transaction() as db:
        for number in range(250):
            audit.append(db, "a/ann", "query", "accepted", model="m@1", rows=1000 + number)
    with closing(sqlite3.connect(state.database.rows("PRAGMA database_list")[0]["file"])) as db:
        db.executescript(
            "DROP TRIGGER audit_is_not_changed; UPDATE audit SET entry = 'x' WHERE number = 7"
        )
    latest = console.page("/audit")
    assert "Rows: 1,249" in latest and "Only the entries on this page have been checked" in latest
    oldest = console.page("/audit?before=51")
    assert oldest.count("Damaged") == 1 and "Rows: 1,000" in oldest and "Rows: 1,049" in oldest
    assert "altered at entry 7." in console.words(console.post("/audit"))
    assert console.page("/audit?find=1123").count("a/ann") == 1
    exported = json.loads(console.browser.get("/audit.json").text)
    assert (exported["verified"], exported["count"]) == (False, 250)
    assert [e["number"] for e in exported["entries"] if e.get("damaged")] == [7]
    assert len(console.browser.get("/audit.csv").text.splitlines()) == 251


def test_settings_that_could_not_be_seen_are_not_claimed(stopped):
    assert "What the running party applies could not be seen" in stopped[1].page("/jobs")


def test_another_path_to_the_config_file_is_no_change(tmp_path):
    (home := tmp_path / "home").mkdir()
    (tmp_path / "link").symlink_to(home)
    (home / "state").mkdir()
    (home / "s.yaml").write_text("fields: [{name: x, type: boolean}]")
    text = "{roster: r, identity: i, state: state, datasets: {d: {schema: s.yaml, file: a.csv}}}"
    (home / "party.yaml").write_text(text)
    applied_settings.save(started := load(PartyConfig, home / "party.yaml"))
    for folder in ("link", "home/state/.."):
        seen = applied_settings.applied(load(PartyConfig, tmp_path / folder / "party.yaml"))
        assert seen.warning is None
        assert seen.config.datasets["d"].file == started.datasets["d"].file
    (home / "party.yaml").write_text(text.replace("a.csv", "b.csv"))
    seen = applied_settings.applied(load(PartyConfig, tmp_path / "link" / "party.yaml"))
    assert "(datasets.d.file)" in seen.warning
