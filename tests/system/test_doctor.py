import socket
import time

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn.base.trust.authority import Authority, key_in
from fedspn.base.trust.identity import Identity
from fedspn.v1.diagnostic_pb2 import DiagnoseResponse, EchoResponse
from services.common.monitoring import listening_socket
from services.steward import diagnosis
from tests.federation import Federation, cli_json, editing, small_sites


def test_a_healthy_federation_has_every_link_measured(small):
    report = small.json("doctor")
    assert (report["ok"], report["findings"]) == (True, [])
    assert len({(link["from"], link["to"]) for link in report["links"]}) == 2 + 3 + 3 + 6
    assert all(link["megabytes_per_second"] > 0 for link in report["links"])
    assert [dataset["ok"] for dataset in report["datasets"]] == [True] * 3


def test_faults_are_named_with_their_fix(tmp_path):
    files = small_sites(tmp_path, 5)
    federation = Federation(tmp_path, files)
    files[0].write_text("x1,x2\nSecret,1\n")
    b = federation.member("b")
    wrong = b.authority.issue(
        Identity("b", "party"), key_in(b.path / "party"), 5, ["wrong.example"]
    )
    (b.path / "party/tls.crt").write_bytes(wrong.public_bytes(Encoding.PEM))
    (roster := tmp_path / "roster.yaml").write_text((federation.shared / "roster.yaml").read_text())
    with editing(roster) as document:  # c has never heard of the gateway's root
        gateway = next(member for member in document["members"] if member["name"] == "gateway")
        gateway["root"] = Authority.create("other").root_pem
    with federation.settings("c") as config:
        config["roster"] = str(roster)
    federation.member("e").renew(5)
    with federation:
        federation.kill("d")
        report = cli_json("doctor", env=federation.environment, expect=1)
    text = "\n".join(finding["message"] for finding in report["findings"])
    for expected in (
        "data set default fails at a",
        "check server_name on the roster",
        "c has roster",
        "does not accept this certificate",
        "nothing listens there",
        "the certificate of e expires on",
    ):
        assert expected in text
    assert "Secret" not in text
    assert "Socket closed" not in text


def test_clocks_and_versions(small):
    facts = EchoResponse(
        version="9.9", roster=small.roster.fingerprint, certificate_expiry=int(time.time()) + 10**8
    )
    report = DiagnoseResponse()
    report.links.add(source="a", target="b", clock_offset_seconds=-400, facts=facts)
    version, clock = diagnosis._link_findings(report, small.roster, Identity("a", "party"))
    assert version[0] == "warning" and "b runs fedspn 9.9" in version[1]
    assert clock == ("error", "the clocks of a and b are 400 s apart; use NTP")


def test_counters_start_at_zero_and_probes_may_use_either_ip_version(small):
    assert small.metrics("a")['fedspn_sent_bytes_total{peer="gateway",rpc="ReleaseShares"}'] == 0
    if not socket.has_dualstack_ipv6():
        pytest.skip("this machine has no IPv6")
    for everywhere in ("0.0.0.0", "[::]"):
        with listening_socket(f"{everywhere}:0") as listener:
            assert listener.family == socket.AF_INET6
            assert not listener.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)
