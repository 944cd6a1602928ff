"""Five parties with t = 1, and two gateways."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from fedspn import Client, DeadlineError, OverloadedError, UnavailableError
from fedspn.base.trust.identity import Identity
from services.local.setup import LocalService, free_ports
from services.party.state.database import PartyState
from tests.federation import Federation, assert_close, binary_rows, cli, eventually, small_sites
from tests.resilience.proxy import Proxy
from tests.security import wire

pytestmark = pytest.mark.slow
ROWS = binary_rows(6, 8, 3)


@pytest.fixture(scope="module")
def five(tmp_path_factory):
    path = tmp_path_factory.mktemp("five")
    federation = Federation(path, small_sites(path, 5), threshold=1, latency_ms=3)
    federation.configure_all(peer_timeout_seconds=3)
    for party in federation.parties:
        with federation.settings(party) as config:
            config["max_query_batches"] = 2
    federation.replica, metrics = (f"127.0.0.1:{port}" for port in free_ports(2))
    home = federation.folder.member("replica")
    federation.member("gateway").issue_into(home / "gateway", Identity("gateway", "gateway"), 1)
    config = yaml.safe_load(federation.folder.config("gateway").read_text())
    config |= {"listen": federation.replica, "metrics_listen": metrics}
    federation.folder.config("replica").write_text(yaml.safe_dump(config))
    url = f"http://{metrics}/metrics"
    federation.services["replica"] = LocalService(name="replica", role="gateway", metrics_url=url)
    with federation:
        federation.client.train("m", components=10)
        federation.expected = federation.reference("m@1")
        yield federation


def test_any_two_parties_and_the_coordinator_may_be_dead(five):
    model = five.client.model("m")
    pairs = ["ab", "ac", "ad", "ae", "be", "bd", "bc", "cd", "ce", "de"]
    assert sorted(pairs) == ["".join(pair) for pair in itertools.combinations("abcde", 2)]
    five.kill("coordinator")
    for pair in pairs:
        five.start(*set(five.parties) - set(pair))
        five.kill(*pair)
        assert_close(model.log_density(ROWS), five.expected(ROWS))
    five.kill("a")
    with pytest.raises(UnavailableError, match="needs 3 sites and is missing a, d, e"):
        model.log_density(ROWS)
    with pytest.raises(DeadlineError, match="missing a, d, e"):
        model.log_density(ROWS, timeout=1.5)
    five.start(*five.services)


def test_a_hung_party_costs_a_retry(five):
    model = five.client.model("m")
    five.process("b").suspend()
    try:
        assert_close(model.log_density(ROWS), five.expected(ROWS))
    finally:
        five.process("b").resume()


def test_sixteen_clients_through_two_gateways_while_a_model_trains(five):
    def ask(number):
        more = {"gateway_address": five.replica} if number % 2 else {}
        with Client.from_profile(five.new_profile("a", f"user{number}", **more)) as client:
            return client.model("m").log_density(binary_rows(3 + number, 8, number))

    job = five.client.train("other", wait=False)
    with ThreadPoolExecutor(16) as pool:
        for number, answers in enumerate(pool.map(ask, range(16))):
            assert_close(answers, five.expected(binary_rows(3 + number, 8, number)))
    five.client.watch_job(job.id)
    assert sum("relayed" in entry["message"] for entry in five.log("replica")) == 8


def accepted(federation, party):
    return len(PartyState(federation.folder.path / party).database.rows("SELECT * FROM audit"))


def test_overload_is_refused_at_once_and_sigterm_lets_running_queries_finish(five):
    rows, before = binary_rows(4096, 8, 0), accepted(five, "a")
    first, second, third = (wire.attempt(five, rows) for _ in range(3))
    five.process("c").suspend()  # holds the two full batches in progress
    with ThreadPoolExecutor() as pool:
        try:
            running = [pool.submit(wire.send, five, sealed) for sealed in (first, second)]
            eventually(lambda: accepted(five, "a") == before + 2)
            with pytest.raises(OverloadedError, match="as much as it allows"):
                wire.send(five, third)
            (draining := five.process("a")).terminate()
        finally:
            five.process("c").resume()
        for sealed, call in zip((first, second), running, strict=True):
            assert_close(sealed.log_densities(call.result().answers), five.expected(rows))
    assert draining.wait(30) == 0
    five.start("a")


def test_a_roll_out_of_gateways_fails_no_query(five, request):
    """Like a load balancer, the proxy sends new connections on and leaves open ones alone."""
    ports = [
        int(a.split(":")[1])
        for a in (five.replica, five.roster.member("gateway").services["gateway"].address)
    ]
    balancer = Proxy(port := free_ports(1)[0], ports[0])
    request.addfinalizer(balancer.close)
    profile = five.new_profile("a", "steady", gateway_address=f"127.0.0.1:{port}")
    with Client.from_profile(profile) as client, ThreadPoolExecutor() as pool:
        model = client.model("m")
        five.process("e").suspend()  # so that a call is in progress for the whole drain
        held = pool.submit(client.model, "m")
        balancer.upstream = ports[1]
        five.process("replica").terminate()
        try:
            eventually(lambda: five.log("replica")[-1]["message"] == "draining")
            before = len(five.log("gateway"))
            assert_close(model.log_density(ROWS), five.expected(ROWS))
            assert any("a/steady" in entry["message"] for entry in five.log("gateway")[before:])
            assert held.result().info.name == "m"
        finally:
            five.process("e").resume()


def test_a_clients_doctor_reports_a_party_that_is_down(five):
    five.kill("d")
    report = cli("doctor", "--profile", five.new_profile("a", "worried"), expect=1).stdout
    assert "site d" in report and "are in order" not in report
