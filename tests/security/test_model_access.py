"""What an approver sees and decides, and that the terms last.

Sites a and b and a helper hold shares. Site c only gives data, and approves by hand.
"""

import csv
import json
import threading
import time
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from aiosmtpd.controller import Controller

from fedspn import Client, FedSpnWarning, InputError, JobError, NotFoundError, RefusedError
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.signing import sign
from fedspn.v1.notice_pb2 import ExchangeNoticesRequest, ExchangeNoticesResponse, Notice, Withdrawal
from fedspn.v1.party_pb2 import (
    AnswerQueryRequest,
    AnswerQueryResponse,
    SettleRequest,
    SettleResponse,
)
from services.local.setup import free_ports
from services.party.state.database import PartyState
from services.party.state.share_store import read_shares
from services.steward import decisions
from services.steward.party_handle import open_party
from tests.federation import Federation, assert_close, binary_rows, eventually, small_sites
from tests.security import wire

ROWS = binary_rows(3, 8, 0)
PURPOSE = "Referral study \x1b[2J<b>2027</b>"


class Inbox(BaseHTTPRequestHandler):
    """It fails the first time."""

    def do_POST(self):
        self.server.posts.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.send_response(500 if len(self.server.posts) == 1 else 204)
        self.end_headers()

    def log_message(self, *_):
        pass


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(message_from_bytes(envelope.content, policy=policy.default))
        return "250 OK"


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("terms")
    federation = Federation(path, small_sites(path), holders=2, helpers=1)
    hook, federation.mails = HTTPServer(("127.0.0.1", 0), Inbox), Mailbox()
    hook.posts = federation.posts = []
    threading.Thread(target=hook.serve_forever, daemon=True).start()
    (smtp := Controller(federation.mails, "127.0.0.1", free_ports(1)[0])).start()
    with federation.settings("c") as config:
        config["datasets"] = {
            "cohort": config["datasets"]["default"] | {"columns": ["x1", "x2", "x3"]}
        }
        config["policy"] |= {"approval": "manual", "privacy": {"total_epsilon": 3}}
        mail = {
            "server": f"127.0.0.1:{smtp.port}",
            "sender": "f@c.example",
            "to": ["dpo@c.example"],
        }
        config["notify"] = {
            "webhook": f"http://127.0.0.1:{hook.server_port}/hook",
            "email": mail | {"starttls": False},
        }
    with federation.settings("b") as config:
        config["policy"]["deletion"] = "manual"
    with federation:
        yield federation
    smtp.stop()
    hook.shutdown()
    hook.server_close()


pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:the sites' data sets have different names"),
]


def waiting(fed, job):
    eventually(lambda: PartyState(fed.folder.path / "c").job(job.id))
    return job


def asked(fed, name, **options):
    return waiting(fed, fed.client.train(name, components=3, wait=False, **options))


def approved(fed, job, **options):
    PartyState(fed.folder.path / "c").decide(waiting(fed, job).id, "approved", "test")
    return fed.client.watch_job(job.id, **options)


def shown(fed, job, site="c"):
    return fed.site_json(site, "jobs", job.id)["jobs"][0]


def test_the_approver_is_told_sees_everything_and_may_take_longer_than_the_computing(fed):
    with pytest.warns(FedSpnWarning, match="'default' at a, 'cohort' at c"):
        job = asked(
            fed,
            "m",
            purpose=PURPOSE,
            queriers=["coordinator/*", "a/*", "late/*"],
            holdout=0.1,
            compute_limit=6,
        )
    eventually(lambda: len(fed.posts) == 2 and fed.mails)
    fed.restart("c", "coordinator")
    view, text = shown(fed, job), fed.site("c", "jobs").stdout
    assert (view["requester"], view["purpose"], view["dataset"]) == (
        "coordinator/local",
        PURPOSE,
        "cohort",
    )
    assert (view["data"]["rows"], view["data"]["columns"]) == (380, ["x1", "x2", "x3"])
    assert (view["sites"], view["holders"], view["threshold"]) == (
        [*"abc"],
        ["a", "b", "helper-1"],
        1,
    )
    assert view["options"] == {"method": "stack", "iterations": 30, "components": 3, "holdout": 0.1}
    for words in (
        "c.csv",
        "2 of them would have to collude",
        "mean log-density",
        "coordinator/*",
        "cannot be exported",
        "No noise",
    ):
        assert words in text
    assert "\x1b" not in text
    eventually(lambda: time.time() - job.created.timestamp() > 7)  # longer than its compute limit
    approved(fed, job)

    assert (len(fed.posts), len(fed.mails), json.loads(fed.posts[1])["job"]) == (2, 1, job.id)
    assert job.id[:8] in fed.mails[0].get_content()
    assert "Referral" not in fed.posts[1] + fed.mails[0].as_string()
    info = fed.client.model_info("m")
    assert (info.purpose, info.datasets) == (
        PURPOSE,
        {"a": "default", "b": "default", "c": "cohort"},
    )
    eventually(lambda: PartyState(fed.folder.path / "c").job(job.id).outcome == "succeeded")


def test_what_differs_is_shown_and_a_rejection_carries_its_reason(fed):
    job = asked(fed, "m", sites=["b", "c"], epsilon=1)
    view = shown(fed, job)
    assert {"Sites removed: a", "Option epsilon: was not set, is now 1.0"} <= set(view["changes"])
    assert any(change.startswith("Who may query: was coordinator/*") for change in view["changes"])
    assert (view["privacy"]["epsilon_left"], view["exportable"]) == (3, True)
    warnings = " ".join(view["warnings"])
    assert "only two sites" in warnings and "by a alone" in warnings
    fed.site("c", "reject", job.id, "--reason", "No ethics vote")
    with pytest.raises(JobError, match=r"site c refuses .* rejected it: No ethics vote"):
        fed.client.watch_job(job.id)
    eventually(lambda: PartyState(fed.folder.path / "b").job(job.id).outcome)
    assert [shown(fed, job, site)["state"] for site in "bc"] == ["failed", "rejected"]


def test_a_deadline_that_is_given_still_includes_the_approvals(fed):
    with pytest.raises(JobError, match="its deadline passed; site c has not approved"):
        fed.client.train("m", components=3, deadline=1)


def test_every_holder_enforces_who_may_query_until_the_sites_agree_to_more(fed):
    fed.enrol("late")
    late, outsider = fed.new_profile("late", "lena"), fed.new_profile("b", "bob")
    for profile, message in ((late, "late joined after"), (outsider, "do not let b/bob")):
        for query in wire.attempt(fed, ROWS, Credential.read(profile.parent)).queries:
            with pytest.raises(RefusedError, match=message):
                wire.call(
                    fed,
                    query.party,
                    "gateway",
                    AnswerQueryResponse,
                    AnswerQueryRequest(query=query),
                )
    fed.client.refresh_model("m")  # the terms stay, so c is not asked
    with Client.from_profile(late) as client:
        with pytest.raises(RefusedError, match="late joined after"):
            client.model("m").log_density(ROWS)
        job = waiting(
            fed, fed.client.refresh_model("m", queriers=["late/*", "coordinator/*"], wait=False)
        )
        view = shown(fed, job)
        assert (view["version"], view["changes"][0]) == (1, "Members who may query added: late")
        approved(fed, job)
        assert_close(client.model("m").log_density(ROWS), fed.reference("m@1")(ROWS))


def test_a_site_lists_its_models_and_who_asked_and_exports_its_log(fed, tmp_path):
    (model,) = fed.site_json("c", "models", "--dataset", "cohort")["models"]
    assert (model["name"], model["rows"], model["holds_shares"]) == ("m", 380, False)
    assert [(q["client"], q["rows"]) for q in model["queried_by"]] == [("late/lena", 3)]
    assert "it has cohort" in fed.site("c", "models", "--dataset", "other", expect=2).stderr
    for name in ("log.csv", "log.json"):
        fed.site("c", "audit", "--out", tmp_path / name)
    entries = json.loads((tmp_path / "log.json").read_text())["entries"]
    lines = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert [line["hash"] for line in lines] == [entry["hash"] for entry in entries]
    assert (lines[0]["purpose"], lines[0]["dataset"]) == (PURPOSE, "cohort")


def test_only_a_models_own_sites_can_withdraw_it(fed):
    manifest = read_shares(fed.share_files("a", "m@1.*")[0]).manifest
    withdrawal = Withdrawal(job_id=manifest.job_id, model="m", version=1)
    signers = ("helper-1", "operator", "coordinator")
    notices = [Notice(withdrawal=sign(wire.credential(fed, name), withdrawal)) for name in signers]
    wire.call(
        fed, "a", "operator", ExchangeNoticesResponse, ExchangeNoticesRequest(notices=notices)
    )
    assert fed.share_files("a", "m@1.*")
    assert "gave no data" in fed.site("helper-1", "withdraw", "m", expect=2).stderr


def test_a_sites_policy_stops_others_from_deleting_its_shares(fed):
    approved(fed, asked(fed, "kept"))
    with pytest.raises(RefusedError, match="b must agree first"):
        fed.client.delete_model("kept")
    wire.call(
        fed,
        "b",
        "coordinator",
        SettleResponse,
        SettleRequest(delete=[{"name": "kept", "version": 1}]),
    )
    assert_close(fed.client.model("kept").log_density(ROWS), fed.reference("kept@1")(ROWS))
    assert "deletion requested" in fed.site("b", "models").stdout
    fed.site("b", "erase", "kept")
    assert "nobody has asked" in fed.site("b", "erase", "m", expect=2).stderr
    with pytest.raises(NotFoundError):
        fed.client.model_info("kept")
    assert not any(fed.share_files(party, "kept@*") for party in fed.parties)


def test_a_job_that_is_rejected_after_the_site_has_stored_never_stays_live(fed):
    job = asked(fed, "late")
    PartyState(fed.folder.path / "c").decide(job.id, "approved", "test")
    eventually(lambda: PartyState(fed.folder.path / "c").job(job.id).stored)
    with open_party(fed.folder.config("c")) as handle:
        try:
            decisions.reject(handle, job.id, "test", "Too hasty")
        except InputError:  # the job won the race, and a person is told to do this
            decisions.withdraw(handle, "late", "test", "Too hasty")
    eventually(lambda: fed.client.list_jobs()[0].done)
    assert not any(fed.share_files(party, "late@*") for party in fed.parties)
    with pytest.raises(NotFoundError):
        fed.client.model("late")


def test_a_site_without_shares_withdraws_while_a_holder_and_the_coordinator_are_away(fed):
    model = fed.client.model("m")
    fed.kill("b", "c", "coordinator")
    result = fed.site_json("c", "withdraw", "m", "--reason", "Consent was revoked")
    assert (result["models"], result["confirmed"], list(result["pending"])) == (
        ["m@1"],
        ["a", "helper-1"],
        ["b"],
    )
    gone = "m@1 is gone: site c withdrew from it: Consent was revoked"
    with pytest.raises(NotFoundError, match=gone):
        model.log_density(ROWS)
    assert fed.share_files("b", "m@*")
    fed.start("b")
    eventually(lambda: not any(fed.share_files(party, "m@*") for party in fed.parties))
    fed.start("coordinator")
    with pytest.raises(NotFoundError, match=gone):
        fed.client.model_info("m")


def test_a_withdrawn_model_leaves_the_list_at_once(fed):
    fed.start("c")
    approved(fed, asked(fed, "brief"))
    assert "have erased their shares: a, b, helper-1" in fed.site("a", "withdraw", "brief").stdout
    assert "brief" not in [model.name for model in fed.client.list_models()]
