"""No lost disk and no restore gives a site its epsilon back."""

import json
import math
import shutil
import time
from contextlib import closing

import pytest

from fedspn import InputError, JobError
from fedspn.base.trust.signing import verify
from fedspn.base.wire.manifests import new_id
from fedspn.v1 import record_pb2 as pb
from services.console.guard import Guard
from services.console.site import site_app
from services.party.config import PrivacyPolicy
from services.party.state import charge_records, ledger_status, privacy_ledger
from services.party.state.database import PartyState
from tests.federation import Federation, cli_json, eventually, small_sites
from tests.resilience.store_federation import LAYOUT, STORED
from tests.security import wire


@pytest.fixture
def database(tmp_path):
    with closing(PartyState(tmp_path).database) as opened:
        yield opened


def record(epsilon, begun_at=0, site="a"):
    return pb.ChargeRecord(job_id=new_id(), site=site, epsilon=epsilon, begun_at=begun_at)


def spent_after_learning(database, *records):
    charge_records.keep(database, records, "b")
    charge_records.charge_missing(database, "a")
    return privacy_ledger.balance(database, PrivacyPolicy())[0]


def test_a_job_is_charged_once_and_only_to_its_own_sites(database):
    own = record(1)
    assert spent_after_learning(database, own, own, record(5, site="c")) == 1
    assert spent_after_learning(database, own) == 1


def test_a_stated_amount_is_a_floor_that_is_not_counted_twice(database):
    assert spent_after_learning(database, record(1)) == 1
    ledger_status.state_spent(database, 0.5, "a person")
    assert spent_after_learning(database) == 1
    ledger_status.state_spent(database, 3, "a person")
    assert spent_after_learning(database, record(1.5)) == 3
    assert spent_after_learning(database, record(0.25, begun_at=time.time() + 1)) == 3.25
    ledger_status.state_spent(database, 0, "a person")
    assert spent_after_learning(database) == 3.25
    assert spent_after_learning(database, record(2)) == 4.75


@pytest.mark.parametrize("epsilon", [-1, math.nan, math.inf])
def test_an_impossible_amount_is_neither_stated_nor_learned(database, epsilon):
    with pytest.raises(InputError, match="finite number"):
        ledger_status.state_spent(database, epsilon, "a person")
    with pytest.raises(InputError, match="malformed"):
        charge_records.check(record(epsilon))
    assert ledger_status.report(database, "a").unconfirmed


@pytest.mark.parametrize(("restarted", "spent"), [(False, 0), (True, 1)])
def test_a_job_that_stopped_early_is_free_unless_the_site_may_have_forgotten_it(
    database, restarted, spent
):
    stopped = record(1)
    with database.transaction() as db:
        columns = "id, spec_digest, request, requester, state"
        db.execute(
            f"INSERT INTO jobs ({columns}) VALUES (?, '', '', '', 'approved')", [stopped.job_id]
        )
    charge_records.follow(database, stopped.job_id)
    if restarted:
        charge_records.unfollow_open_jobs(database)
    assert spent_after_learning(database, stopped) == spent


def test_the_console_says_that_a_ledger_is_unconfirmed_or_rebuilt(tmp_path):
    federation, token = Federation(tmp_path, small_sites(tmp_path)), "a-token-for-this-test"
    browser = site_app(federation.folder.config("a"), Guard(token)).test_client()

    def page():
        return browser.get("/privacy", headers={"Authorization": f"Bearer {token}"}).text

    with closing(PartyState(federation.folder.path / "a").database) as opened:
        ledger_status.save(opened, confirmed=False, silent=["c"])
        assert "is unconfirmed, as it lacks the records of c" in page()
        assert "Nothing has been spent" not in page()
        spent_after_learning(opened, learned := record(1))
        assert "was rebuilt" in page()
        assert f"Job {learned.job_id[:8]}, known only from the holders" in page()
        ledger_status.state_spent(opened, 2.5, "a person")
        assert "1.5 is in no listed job" in page()
        assert "unconfirmed" not in page()


def replace_disk(federation, name, backup=None):
    """Leaves the party stopped."""
    federation.kill(name)
    shutil.rmtree(state := federation.folder.path / name)
    if backup:
        shutil.copytree(backup, state)
    else:
        state.mkdir()


def spent_at(federation, name):
    with closing(PartyState(federation.folder.path / name).database) as opened:
        return privacy_ledger.balance(opened, PrivacyPolicy())[0]


def ledger_findings(report):
    return [(f["level"], f["message"]) for f in report["findings"] if "ledger" in f["message"]]


def ledger_decisions(federation, name):
    entries = federation.site_json(name, "audit")["entries"]
    return [entry["decision"] for entry in entries if entry["action"] == "ledger"]


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Holders a to d with t = 1, and e, which only gives data. All have spent 1.5 of 4."""
    path = tmp_path_factory.mktemp("lost")
    federation = Federation(path, small_sites(path, 5), holders=4)
    for name in federation.parties:
        with federation.settings(name) as config:
            config["policy"]["privacy"] = {"total_epsilon": 4}
            config["peer_timeout_seconds"] = 8
    with federation:
        federation.client.tabulate(epsilon=1)
        federation.kill("a")
        shutil.copytree(federation.folder.path / "a", path / "backup")
        federation.backup = path / "backup"
        federation.start("a")
        federation.client.tabulate(epsilon=0.5)
        yield federation


@pytest.mark.slow
def test_a_restored_site_learns_the_jobs_since_its_backup(fed):
    assert ledger_findings(fed.json("doctor")) == []
    replace_disk(fed, "a", fed.backup)
    fed.start("a")
    shown = fed.site_json("a", "privacy")
    assert [(c["dataset"], c["epsilon"]) for c in shown["charges"]] == [
        ("default", 1),
        ("default", 0.5),
    ]
    assert (shown["epsilon_left"], shown["confirmed"]) == (2.5, True)
    ((level, message),) = ledger_findings(fed.json("doctor"))
    assert (level, [message]) == ("warning", shown["warnings"])
    assert "site a lacked charges, and was rebuilt" in message
    assert ledger_decisions(fed, "a") == ["rebuilt"]


@pytest.mark.slow
def test_disks_that_are_lost_one_after_another_lose_no_charge(fed):
    for name in fed.parties:
        replace_disk(fed, name)
        fed.start(name)
        assert spent_at(fed, name) == 1.5
    with pytest.raises(JobError, match=r"an epsilon of 2\.5 left, of 4"):
        fed.client.tabulate(epsilon=3)


@pytest.mark.slow
def test_a_data_only_site_gets_only_its_own_records_and_none_twice(fed):
    def page(caller, after=None):
        request = pb.ListChargesRequest(after=after)
        signed = wire.call(fed, "b", caller, pb.ListChargesResponse, request).charges
        author, listed = verify(fed.roster.verify, signed, pb.ChargeList, ["party"])
        assert author.member == "b"
        return listed

    assert {each.site for each in page("e").records} == {"e"}
    assert {each.site for each in page("a").records} == set(fed.parties)
    assert not page("a", page("a").next).records


@pytest.mark.slow
def test_a_new_database_refuses_noisy_jobs_until_all_answer_or_an_amount_is_stated(fed):
    def tabulate(**options):
        return fed.client.tabulate(sites=["a", "b", "c"], **options)

    fed.kill("d")
    replace_disk(fed, "a")
    fed.start("a")
    unconfirmed = "ledger of site a is unconfirmed, as it lacks the records of d;"
    with pytest.raises(JobError, match=f"site a refuses the job: .*{unconfirmed}"):
        tabulate(epsilon=0.25)
    tabulate()
    for options in ([], ["--config", fed.folder.config("a")]):
        report = cli_json("doctor", *options, env=fed.environment, expect=1)
        assert [level for level, text in ledger_findings(report) if unconfirmed in text] == [
            "error"
        ]
    assert unconfirmed in fed.site("a", "privacy").stdout

    assert "spent 2, left 2" in fed.site("a", "privacy", "--spent", 2).stdout
    tabulate(epsilon=0.25)
    fed.start("d")
    assert not [text for _, text in ledger_findings(fed.json("doctor")) if "site a" in text]
    assert (spent_at(fed, "a"), spent_at(fed, "d")) == (2.25, 1.5)
    assert ledger_decisions(fed, "a")[-3:] == ["unconfirmed", "stated", "confirmed"]


@pytest.mark.slow
def test_a_job_waits_for_holders_that_are_restarting(fed):
    before = spent_at(fed, "e")
    with fed.settings("e") as config:
        config["policy"]["approval"] = "manual"
    fed.restart("e")
    job = fed.client.train("m", epsilon=0.125, components=3, wait=False)
    eventually(lambda: list(fed.client.list_jobs()[0].stages[0].waiting_for) == ["e"])
    fed.kill("c", "d")  # more than t
    fed.restart("e")
    fed.site("e", "approve", job.id)
    reason = "ledger of site e is unconfirmed, as it lacks the records of c, d;"
    eventually(lambda: reason in fed.client.list_jobs()[0].stages[0].waiting_for["e"])
    fed.start("c", "d")
    fed.client.watch_job(job.id)
    assert spent_at(fed, "e") == before + 0.125


@pytest.mark.slow
def test_relayed_sites_learn_what_they_spent_under_release_0_2(tmp_path):
    stored = STORED / "format-2"
    assert json.loads((stored / "expected.json").read_text())["layout"] == LAYOUT
    federation = Federation(tmp_path, small_sites(tmp_path), **LAYOUT)
    for name in ("helper-1", "coordinator"):  # a, b and the data-only c have lost their disks
        shutil.copytree(stored / name, federation.folder.path / name, dirs_exist_ok=True)
    with federation:
        eventually(lambda: [spent_at(federation, name) for name in "abc"] == [1, 1, 1])
        federation.client.tabulate(epsilon=0.5)
        assert [spent_at(federation, name) for name in "abc"] == [1.5, 1.5, 1.5]
