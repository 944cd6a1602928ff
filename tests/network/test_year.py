"""A year in one federation, in which no service is restarted.

libfaketime gives each process a clock that the test moves, so TLS sees the injected time too.
Sites a, b and c are relayed and `open` is direct. Any three of them can answer.
"""

import json
import os
import re
import shutil
from pathlib import Path

import pytest

from fedspn import Client
from fedspn.base.errors import FedSpnError
from fedspn.base.files import write
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.roster import claimed
from fedspn.v1.notice_pb2 import ExchangeNoticesRequest, ExchangeNoticesResponse
from services.local import processes
from services.local import root_replacement as replacement
from services.local.membership import assemble_roster, document_text
from tests.federation import Federation, assert_close, binary_rows, eventually, small_sites
from tests.network.servers import web_certificate
from tests.security import wire

LIBRARY = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not LIBRARY and "CI" not in os.environ, reason="it needs libfaketime"),
]
ROWS, DAY = binary_rows(5, 8, 1), 86_400
EXPIRY = "fedspn_certificate_expiry_timestamp_seconds"


class Timed(Federation):
    """Each service has a clock, and a roster, of its own. The commands share one more clock."""

    def clock(self, name):
        return {
            "LD_PRELOAD": str(LIBRARY),
            "FAKETIME_TIMESTAMP_FILE": str(self.shared / f"{name}.clock"),
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
        }

    def set_clocks(self, seconds, *names):
        for name in names or (*self.services, "commands"):
            write(self.shared / f"{name}.clock", f"{seconds:+d}")

    def install(self, roster, *names):
        for name in names:
            write(self.shared / f"{name}.roster", document_text(roster))
        for name in names:
            eventually(lambda name=name: self.said(name, roster.fingerprint))

    def assemble(self):
        return assemble_roster([self.member(name).member for name in self.services], 1)

    def said(self, name, text):
        return any(text in json.dumps(entry) for entry in self.log(name))

    def ready(self, name):
        return processes.is_ready(self.services[name], "/readyz")

    def findings(self, expect=0):
        report = json.loads(self.cli("doctor", "--json", expect=expect).stdout)
        return "\n".join(finding["message"] for finding in report["findings"])


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("year")
    federation = Timed(path, small_sites(path), relay=True)
    federation.enrol("open", "party", like="a")
    federation.set_clocks(0)
    federation.environment |= federation.clock("commands")
    for name in federation.services:
        federation.member(name).renew(365)
        with federation.settings(name) as config:
            own = shutil.copy(
                federation.shared / "roster.yaml", federation.shared / f"{name}.roster"
            )
            config["roster"] = str(own)
            if name == "relay":
                config["web_certificate"] = str(web_certificate(path / "web", days=360))
    # The relay's web certificate is from a CA that the system trusts.
    federation.environment["SSL_CERT_FILE"] = str(path / "web/ca.pem")
    spawn = processes._spawn

    def spawn_with_clock(folder, service, tied):
        with pytest.MonkeyPatch.context() as patch:
            for key, value in (federation.environment | federation.clock(service.name)).items():
                patch.setenv(key, value)
            return spawn(folder, service, tied)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(processes, "_spawn", spawn_with_clock)
        with federation:
            federation.client.train("m", components=4, sites=["a", "b", "c", "open"])
            federation.expected = federation.reference("m@1")(ROWS)
            yield federation


def assert_answers(fed):
    assert_close(fed.client.model("m").log_density(ROWS), fed.expected)


def test_a_sites_wrong_clock_is_blamed_on_that_site(fed):
    def refuses():
        try:
            wire.send(fed, wire.attempt(fed, ROWS))
        except FedSpnError as error:
            return str(error)

    fed.set_clocks(900, "a")
    assert "the clock of site a is wrong" in eventually(refuses)
    assert_answers(fed)  # by the other three
    fed.set_clocks(0, "a")
    eventually(lambda: not refuses())


def test_a_holders_root_is_replaced_while_parties_have_different_rosters(fed):
    fed.client.train("withdrawn", components=2, method="average")
    fed.site("a", "withdraw", "withdrawn")
    first, rest = ["a", "coordinator"], sorted(fed.services.keys() - {"a", "coordinator"})
    former_client = fed.new_profile("a", "former")

    def roll_out():
        fed.install(roster := fed.assemble(), *first)
        wire.send(fed, wire.attempt(fed, ROWS))  # by a, b and c, with no second try
        fed.client.tabulate("x1")
        fed.install(roster, *rest)
        write(fed.shared / "roster.yaml", document_text(roster))

    def step(*arguments):
        return fed.cli("identity", "replace-root", fed.folder.member("a"), *arguments).stderr

    replacement.begin(fed.member("gateway"))  # the client follows that one
    step("begin")
    roll_out()
    replacement.switch(fed.member("gateway"), fed.roster, 365)
    assert "requests of former" in step("switch", "--roster", fed.shared / "roster.yaml")
    with Client.from_profile(former_client) as client:
        assert_close(client.model("m").log_density(ROWS), fed.expected)

    def withdrawal_issuers():
        known = wire.call(
            fed, "open", "operator", ExchangeNoticesResponse, ExchangeNoticesRequest()
        )
        return {claimed(each.withdrawal.certificate)[1].issuer for each in known.notices}

    eventually(
        lambda: (
            withdrawal_issuers() == {r.subject for r in fed.member("a").member.root_certificates}
        )
    )
    replacement.finish(fed.member("gateway"))
    assert "shuts out former" in step("finish")
    roll_out()
    assert_answers(fed)
    assert "not issued by" in fed.cli("models", "list", "--profile", former_client, expect=1).stderr


def test_every_certificate_warns_and_the_one_that_is_forgotten_is_named(fed):
    operator = fed.shared / "operator", Identity("coordinator", "operator", "local")
    fed.member("coordinator").issue_into(*operator, 365)
    pids = [fed.process(name).pid for name in fed.services]

    fed.set_clocks(350 * DAY)
    for name in fed.services:
        eventually(lambda name=name: fed.said(name, "expires on"))
    warned = fed.findings()
    for who in ("you", "a", "b", "c", "open", "gateway/", "coordinator/", "the relay 127"):
        assert f"the certificate of {who}" in warned
    assert "the web_certificate of the relay expires on" in warned
    assert "coordinator/local expires on" in fed.cli("models", "list").stderr
    web = Credential.read(fed.folder.path.parent / "web").certificate
    assert fed.metrics("relay")[EXPIRY] == web.not_valid_after_utc.timestamp()

    # These are issued by the test's own clock, and so last from the first day to the 730th.
    fed.member("coordinator").issue_into(*operator, 730)
    for name in fed.services.keys() - {"open"}:
        fed.member(name).renew(730)
    web_certificate(fed.folder.path.parent / "web", days=730)
    fed.set_clocks(366 * DAY)
    eventually(lambda: not fed.ready("open"))
    gauges = [f'fedspn_party_up{{party="{name}"}}' for name in ("a", "b", "c", "open")]
    eventually(lambda: [*map(fed.metrics("coordinator").get, gauges)] == [1, 1, 1, 0])
    assert all(map(fed.ready, fed.services.keys() - {"open"}))
    # The first is said over a connection that is still open, and the second of a new one.
    expired = r"certificate of open/party has expired|site open .*its certificate has expired"
    assert re.search(expired, fed.findings(expect=1))
    table = fed.folder.path.parent / "a.csv"
    before = fed.cli("query", "m", table).stdout

    fed.member("open").renew(730)
    eventually(lambda: fed.ready("open"))
    eventually(lambda: [*map(fed.metrics("coordinator").get, gauges)] == [1, 1, 1, 1])
    assert fed.findings() == ""
    fed.cli("models", "refresh", "m")
    after = fed.cli("query", "m", table).stdout
    assert_close(*([float(line.split(",")[-1]) for line in t.split()[1:]] for t in (before, after)))
    assert pids == [fed.process(name).pid for name in fed.services]
