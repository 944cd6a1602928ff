"""A real Prometheus on a running federation."""

import json
import os
import re
import shutil
import subprocess
import urllib.parse
import urllib.request
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from services.local.setup import free_ports
from tests.federation import ROOT, Federation, binary_rows, eventually, small_sites
from tests.resilience.proxy import Proxy

pytestmark = pytest.mark.skipif(
    not shutil.which("promtool") and "CI" not in os.environ, reason="needs Prometheus"
)
ALERTS = ROOT / "deploy/prometheus/alerts.yaml"


def fetch(url):
    with urllib.request.urlopen(url, timeout=10) as response:
        return response.read().decode()


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    path = tmp_path_factory.mktemp("watched")
    federation = Federation(path, small_sites(path))
    federation.proxies = [Proxy.in_front_of(federation, name) for name in federation.services]
    with federation:
        federation.client.train("m", components=60)
        yield federation
    for proxy in federation.proxies:
        proxy.close()


def test_promtool_fires_every_alert():
    cases = Path(__file__).with_name("alert_cases.yaml")
    assert set(re.findall(r"alert: (\w+)", ALERTS.read_text())) == set(
        re.findall(r'alertname="(\w+)"', cases.read_text())
    )
    subprocess.run(["promtool", "test", "rules", cases], check=True)
    subprocess.run(["promtool", "check", "config", ALERTS.with_name("prometheus.yml")], check=True)


def test_every_dashboard_query_returns_data(watched, tmp_path, request):
    targets = [
        {
            "targets": [urllib.parse.urlsplit(s.metrics_url).netloc],
            "labels": {"site": s.name, "role": s.role},
        }
        for s in watched.services.values()
    ]
    scrape = {"job_name": "fedspn", "scrape_interval": "1s", "static_configs": targets}
    (config := tmp_path / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": [scrape]}))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    options = [
        f"--config.file={config}",
        f"--storage.tsdb.path={tmp_path}/db",
        f"--web.listen-address={address}",
    ]
    server = subprocess.Popen(["prometheus", *options], stderr=subprocess.PIPE, text=True)
    request.addfinalizer(lambda: (server.kill(), server.communicate()))
    assert any("ready to receive" in line for line in server.stderr)

    def has_data(expression):
        query = urllib.parse.urlencode({"query": re.sub(r"\$__\w+", "1m", expression)})
        series = json.loads(fetch(f"http://{address}/api/v1/query?{query}"))["data"]["result"]
        return any(entry["value"][1] != "NaN" for entry in series)

    boards = [
        json.loads(path.read_text()) for path in (ROOT / "deploy/grafana/dashboards").iterdir()
    ]
    waiting = {
        target["expr"]
        for board in boards
        for panel in board["panels"]
        for target in panel["targets"]
    }
    assert len(waiting) == 21
    waiting |= set(re.findall(r"fedspn_\w+", ALERTS.read_text()))

    def all_have_data():
        watched.client.model("m").log_density([{}])
        waiting.difference_update([expression for expression in waiting if has_data(expression)])
        return not waiting

    eventually(all_have_data)


def test_metrics_are_well_named_and_their_bytes_match_the_sockets(watched):
    def counted():
        total = 0
        for service in watched.services.values():
            page = fetch(service.metrics_url)
            for family in text_string_to_metric_families(page):
                # Clients keep no metrics, so their bytes are counted where they arrive.
                for sample in family.samples:
                    from_client = (
                        family.name == "fedspn_received_bytes" and sample.labels["peer"] == "client"
                    )
                    total += sample.value * (family.name == "fedspn_sent_bytes" or from_client)
        return total, sum(proxy.bytes_relayed for proxy in watched.proxies), page

    before, model = counted(), watched.client.model("m")
    model.log_density(binary_rows(3000, 8, 0))
    after = counted()
    assert after[0] - before[0] == pytest.approx(after[1] - before[1], rel=0.05)
    assert (
        2 * model.traffic.bytes_per_party
        < after[1] - before[1]
        < 3.3 * model.traffic.bytes_per_party
    )
    subprocess.run(["promtool", "check", "metrics"], input=after[2], text=True, check=True)


def test_one_id_runs_through_every_services_log(watched):
    job = watched.client.list_jobs()[0]
    watched.client.model("m").log_density([{}])
    request = watched.log("gateway")[-1]["id"]
    assert job.id in {entry.get("id") for entry in watched.log("coordinator")}
    for party in watched.parties:
        assert {job.id, request} <= {entry.get("id") for entry in watched.log(party)}
