"""Each site decides: policy, approval, budgets, the audit log, and what stays at the site."""

import json
import shutil
import sqlite3
import subprocess
import sys
import urllib.request

import pytest

from fedspn import BudgetError, Client, JobError, RefusedError
from fedspn._sdk.envelopes import SharedRows
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import Identity
from fedspn.base.wire.manifests import new_id
from fedspn.v1.query_pb2 import QueryHeader
from services.party.config import Budgets
from services.party.state.database import PartyState
from services.party.state.query_budgets import charge
from tests.federation import (
    ROOT,
    Federation,
    assert_close,
    binary_rows,
    cli,
    cli_json,
    eventually,
    small_sites,
)
from tests.security import wire

MARKER = "Zebedee7731"
MARKED_ROWS = 7919


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    """Site b sets terms. Its administrator approves the first job by hand."""
    path = tmp_path_factory.mktemp("strict")
    files = small_sites(path)
    federation = Federation(path, files)
    lines = [",".join(map(str, row)) + f",{MARKER}" for row in binary_rows(MARKED_ROWS, 8, 1)]
    header = ",".join([*(f"x{i + 1}" for i in range(8)), "surname"])
    files[1].write_text("\n".join([header, *lines]))
    (path / "bad.csv").write_text("\n".join([header, *lines, MARKER + lines[0][1:]]))
    (path / "tiny.csv").write_text("\n".join([header, *lines[:30]]))
    for party in federation.parties:
        with federation.settings(party) as config:
            default = config["datasets"]["default"]
            for name in ("bad", "tiny"):
                config["datasets"][name] = default | (
                    {"file": str(path / f"{name}.csv")} if party == "b" else {}
                )
            if party == "b":
                config["policy"] = {
                    "trainers": ["coordinator/local"],
                    "queriers": ["coordinator/*", "a/*", "gateway/*"],
                    "budgets": {
                        "client_rows": 10,
                        "sponsor_rows": 15,
                        "period_hours": 24 * 365 * 100,
                    },
                }
    with federation.settings("gateway") as config:
        config["plaintext_profile"] = str(federation.new_profile("gateway", "relay"))
    with federation:
        federation.site = ["--config", federation.folder.config("b")]
        job = submitted(federation, "default")
        assert "check waits for b (has not approved" in federation.cli("jobs", "list").stdout
        assert not list((federation.folder.path / "b" / "fits").iterdir())
        cli("site", "approve", job.id[:8], *federation.site)
        federation.client.watch_job(job.id)
        yield federation


def submitted(federation, dataset):
    job = federation.client.train("m", dataset=dataset, components=6, wait=False)
    waiting = {"b": "has not approved the job"}
    eventually(lambda: federation.client.list_jobs()[0].stages[0].waiting_for == waiting)
    return job


def test_a_rejected_job_fails_and_names_the_site(strict):
    job = submitted(strict, "default")
    listed = cli_json("site", "jobs", *strict.site)["jobs"][-1]
    assert (listed["id"], listed["state"], listed["requester"]) == (
        job.id,
        "pending",
        "coordinator/local",
    )
    cli("site", "reject", job.id, *strict.site)
    with pytest.raises(JobError, match="site b refuses the job: a person there rejected it"):
        strict.client.watch_job(job.id)


def test_who_may_train_and_query(strict):
    with Client.from_profile(strict.new_profile("coordinator", "intern", "operator")) as client:
        with pytest.raises(JobError, match="does not let coordinator/intern start jobs"):
            client.train("m", dataset="default")
        with pytest.raises(ValueError, match="needs a data set to be named; it offers: "):
            client.train("m")
    with Client.from_profile(strict.new_profile("c", "carol")) as client:
        with pytest.raises(RefusedError, match=r"site b .* does not let c/carol query"):
            client.model("m").log_density([{}])
        with pytest.raises(RefusedError, match="needs the role operator"):
            client.delete_model("m")


def test_a_sites_values_and_row_count_stay_at_the_site(strict):
    errors = set()
    for dataset in ("bad", "tiny"):
        job = submitted(strict, dataset)
        cli("site", "approve", job.id, *strict.site)
        with pytest.raises(JobError, match="data of site b failed its check") as caught:
            strict.client.watch_job(job.id)
        errors.add(str(caught.value).partition("failed: ")[2])
    assert len(errors) == 1  # too few rows and a bad value look alike from outside
    assert f"column 'x1': '{MARKER}'" in cli("site", "check", *strict.site, expect=2).stderr

    seen = [path.read_bytes() for path in strict.folder.path.rglob("*") if path.is_file()]
    for service in strict.services.values():
        with urllib.request.urlopen(service.metrics_url) as page:
            metrics = [line for line in page.read().splitlines() if not line.startswith(b"#")]
        assert all(line.startswith(b"fedspn_") for line in metrics)  # so no memory or CPU time
        seen += metrics
        assert not [m for m in metrics if m.endswith(b" %d.0" % MARKED_ROWS) and b"bytes" not in m]
        assert not [e for e in strict.log(service.name) if str(MARKED_ROWS) in e["message"].split()]
    assert len(seen) > 100
    assert not any(MARKER.encode() in content for content in [*seen, errors.pop().encode()])


def test_budgets_survive_a_restart_and_a_retry_is_charged_once(strict):
    profile, rows = strict.new_profile("a", "alice"), binary_rows(6, 8, 0)
    alice = Credential.read(profile.parent)
    batch = SharedRows.of_codes(rows, (2,) * 8, wire.description(strict).manifest.sharing)
    for _ in range(3):
        sealed = wire.attempt(strict, batch, alice)
        assert_close(
            sealed.log_densities(wire.send(strict, sealed, alice).answers),
            strict.reference("m@1")(rows),
        )
    strict.restart("b")
    with Client.from_profile(profile) as client:
        with pytest.raises(
            BudgetError, match=r"a/alice has 4 of its 10 rows left.*renews at 2069-"
        ):
            client.model("m").log_density(rows)
        client.model("m").log_density(rows[:4])
    with (
        Client.from_profile(strict.new_profile("a", "bob")) as client,
        pytest.raises(BudgetError, match="sponsor a has 5"),
    ):
        client.model("m").log_density(rows)
    entries = cli_json("site", "audit", *strict.site)["entries"]
    hers = [(e["decision"], e["rows"]) for e in entries if e["who"] == "a/alice"]
    assert hers == [
        ("accepted", 6),
        ("retried", 6),
        ("retried", 6),
        ("refused", 6),
        ("accepted", 4),
    ]


def test_a_site_that_raises_its_lowest_threshold_stops_answering(strict):
    def require(threshold):
        with strict.settings("c") as config:
            config["policy"]["min_threshold"] = threshold
        strict.restart("c")

    require(2)
    try:
        with pytest.raises(RefusedError, match=r"site c .* threshold of at least 2"):
            strict.client.model("m").log_density([{}])
    finally:
        require(1)


def test_rate_limits_and_budgets_renew(tmp_path):
    database, budgets = (
        PartyState(tmp_path).database,
        Budgets(client_requests_per_minute=2, client_rows=3),
    )

    def ask(now):
        header = QueryHeader(
            request_id=new_id(),
            created_at=now,
            rows=1,
            quorum="abc",
            share_digests=[new_id().encode()],
        )
        charge(database, budgets, Identity("a", "client", "x"), header, "m@1", now)

    ask(0), ask(1)
    with pytest.raises(BudgetError, match=r"requests a minute.*renews at 1970-01-01 00:01"):
        ask(59)
    ask(60)
    with pytest.raises(BudgetError, match=r"rows left.*renews at 1970-01-02 00:00"):
        ask(86_399)
    ask(86_400)


@pytest.mark.parametrize(
    ("tampering", "message"),
    [
        (
            "UPDATE audit SET entry = replace(entry, 'pending', 'refused') WHERE number = 1",
            "altered at entry 1",
        ),
        ("DELETE FROM audit WHERE number = 2", "altered at entry 2"),
        ("DELETE FROM audit WHERE number > 1", "cut short"),
        ("DELETE FROM audit; DELETE FROM sqlite_sequence", "no longer holds that hash"),
    ],
)
def test_tampering_with_the_audit_log_shows(strict, tmp_path, tampering, message):
    head = cli_json("site", "audit", *strict.site, "--last", 0)["head"]
    copy = sqlite3.connect(tmp_path / "party.db")
    sqlite3.connect(strict.folder.path / "b" / "party.db").backup(copy)
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        copy.executescript(tampering)
    copy.executescript(
        f"DROP TRIGGER audit_is_not_changed; DROP TRIGGER audit_is_not_shortened; {tampering}"
    )
    (config := tmp_path / "party.yaml").write_text("{roster: r, identity: i, state: .}")
    assert message in cli("site", "audit", "--config", config, "--expect", head, expect=1).stderr


def test_a_mistyped_head_is_not_taken_for_tampering(strict):
    audit = ("site", "audit", *strict.site, "--last", 0)
    head = cli_json(*audit)["head"]
    cli(*audit, "--expect", f"{head.upper()} ")
    assert "takes a whole head" in cli(*audit, "--expect", head[:8], expect=2).stderr


def test_a_single_pattern_in_place_of_a_list_is_explained(tmp_path):
    config = tmp_path / "party.yaml"
    config.write_text("{roster: r, identity: i, state: ., policy: {trainers: hub/*}}")
    refusal = cli("site", "check", "--config", config, expect=2).stderr
    assert "policy.trainers: expected a list, such as [a, b]" in refusal


THIN_CLIENT = """
import sys, grpc
from fedspn.v1 import gateway_pb2 as pb, gateway_pb2_grpc as rpc
assert not hasattr(sys.modules["fedspn"], "Client")
address, *files = sys.argv[1:]
tls = grpc.ssl_channel_credentials(*(open(name, "rb").read() for name in files))
name = ("grpc.ssl_target_name_override", "gateway.fedspn.internal")
channel = grpc.secure_channel(address, tls, [name])
request = pb.QueryPlaintextRequest(model={"name": "m"}, rows=[{"cells": {"x1": "yes", "x3": "0"}}])
try:
    print(rpc.GatewayServiceStub(channel).QueryPlaintext(request, timeout=60).log_densities[0])
except grpc.RpcError as error:
    print(error.code().name)
"""


def test_a_thin_client_generated_from_the_protos_alone(strict, tmp_path):
    protos = shutil.copytree(ROOT / "protos", tmp_path / "protos")
    protoc = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        f"-I{protos}",
        "--python_out=.",
        "--grpc_python_out=.",
    ]
    subprocess.run([*protoc, *protos.rglob("*.proto")], cwd=tmp_path, check=True)
    (tmp_path / "fedspn" / "__init__.py").touch()
    gateway = strict.roster.member("gateway")
    (tmp_path / "root.crt").write_text(gateway.root)

    def ask(sponsor):
        home = strict.new_profile(sponsor, "thin").parent
        arguments = [
            gateway.services["gateway"].address,
            "root.crt",
            home / "tls.key",
            home / "tls.crt",
        ]
        return subprocess.check_output(
            [sys.executable, "-c", THIN_CLIENT, *arguments], cwd=tmp_path, text=True
        )

    assert_close(float(ask("gateway")), strict.reference("m@1")([[1, -1, 0] + [-1] * 5])[0])
    assert ask("a") == "PERMISSION_DENIED\n"


def test_a_site_can_withhold_columns_and_insist_on_a_threshold(strict):
    with strict.settings("c") as config:
        config["policy"]["min_threshold"] = 2
    strict.restart("c")
    with pytest.raises(
        JobError, match="site c refuses the job: it requires a threshold of at least 2"
    ):
        strict.client.train("m", dataset="default")
    with strict.settings("c") as config:
        config["policy"]["min_threshold"] = 1
        config["datasets"]["default"]["columns"] = ["x1", "x2"]
    strict.restart("c")
    checked = cli("site", "check", "--config", strict.folder.config("c"), "--json")
    assert "withheld by `columns`, so counted as missing: x3, " in checked.stderr
    columns = json.loads(checked.stdout)["datasets"]["default"]["columns"]
    assert [column["missing"] for column in columns.values()] == [0, 0] + [380] * 6
