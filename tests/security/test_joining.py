"""The documented steps for joining, with a folder for each institution."""

import re
import shutil
import socket
import ssl
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from fedspn import Client, RefusedError
from fedspn.base.files import write
from fedspn.base.trust.credential import key_pem, read_certificate
from services.local.cohort import write_cohort
from services.local.membership import MemberFolder
from services.local.setup import free_ports
from services.party.state.database import PartyState
from tests.documents import blocks, shell
from tests.federation import FEDSPN, assert_close, cli, editing, eventually

HOSPITALS = ("north", "river", "summit")
SERVICES = {f"fedspn.{name}.example": (name, "party") for name in HOSPITALS}
SERVICES |= {"jobs.hub.example": ("hub", "coordinator"), "ask.hub.example": ("hub", "gateway")}


def issue_like_cert_manager(member):
    """Its defaults: a new RSA key in PKCS #1, an empty subject, and so a critical SAN."""
    authority, key = MemberFolder.open(member).authority, rsa.generate_private_key(65537, 2048)
    names = [
        x509.UniformResourceIdentifier(f"urn:fedspn:{MemberFolder.open(member).member.name}:party"),
        x509.DNSName("party.fedspn.internal"),
    ]
    usages = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    certificate = (
        x509.CertificateBuilder(authority.root.subject, x509.Name([]), key.public_key(), 7)
        .not_valid_before(datetime.now(UTC) - timedelta(seconds=1))
        .not_valid_after(datetime.now(UTC) + timedelta(days=90))
        .add_extension(x509.SubjectAlternativeName(names), critical=True)
        .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
        .sign(authority.key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    pkcs1 = key.private_bytes(
        pem, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    )
    assert pkcs1 != key_pem(key)
    write(member / "party/tls.key", pkcs1, private=True)
    write(member / "party/tls.crt", certificate.public_bytes(pem))


def presented(port, member, client):
    context = ssl.create_default_context(cafile=member / "root/tls.crt")
    context.load_cert_chain(client / "tls.crt", client / "tls.key")
    context.set_alpn_protocols(["h2"])
    with (
        socket.create_connection(("127.0.0.1", port)) as plain,
        context.wrap_socket(plain, server_hostname="party.fedspn.internal") as tls,
    ):
        return x509.load_der_x509_certificate(tls.getpeercert(binary_form=True))


@pytest.mark.slow
def test_from_nothing_to_a_query_then_renewal_and_revocation(tmp_path, request):
    ports = free_ports(2 * len(SERVICES))
    port_of, fingerprints = {host: ports.pop() for host in SERVICES}, set()
    files, _ = write_cohort(tmp_path)
    for name in (*HOSPITALS, "hub", "alice"):
        (tmp_path / name).mkdir()
    for file in files:
        shutil.move(file, tmp_path / file.stem / "patients.csv")
    steps = blocks("docs/joining.md", "sh")

    def follow_through(words):
        while True:
            step = re.sub(
                r"([\w.]+\.example):7400", lambda m: f"127.0.0.1:{port_of[m[1]]}", steps.pop(0)
            )
            for place in step.partition("\n")[0].removeprefix("# at ").split(", "):
                fingerprints.update(
                    re.findall(r"^fingerprint (.*)", shell(step, tmp_path / place), re.M)
                )
            if words in step:
                return

    follow_through("gateway.yaml")
    assert len(fingerprints) == 1
    started = []
    for host, (member, role) in SERVICES.items():
        with editing(path := tmp_path / member / f"{role}.yaml") as config:
            config |= {
                "listen": f"127.0.0.1:{port_of[host]}",
                "metrics_listen": f"127.0.0.1:{ports.pop()}",
            }
        child = subprocess.Popen(
            [FEDSPN, "serve", role, "--config", path], stderr=subprocess.PIPE, text=True
        )
        request.addfinalizer(lambda child=child: (child.kill(), child.communicate()))
        started.append(child)
    assert all(any("serving on" in line for line in child.stderr) for child in started)

    follow_through("fedspn train")
    olga, alice = (
        Client.from_profile(tmp_path / f"{p}/profile.yaml") for p in ("hub/olga", "alice/me")
    )
    with olga, alice:
        (job,) = olga.list_jobs()
        for name in HOSPITALS:
            eventually(PartyState(tmp_path / name / "state").jobs)
            cli("site", "approve", job.id, "--config", tmp_path / name / "party.yaml")
        olga.watch_job(job.id)
        model, rows = alice.model("heart"), [{"age": 70, "smoker": True}]
        before, me = model.log_density(rows), tmp_path / "alice/me"

        north, port = tmp_path / "north/member", port_of["fedspn.north.example"]
        old = presented(port, north, me)
        follow_through("renew")
        assert old != presented(port, north, me) == read_certificate(north / "party/tls.crt")
        issue_like_cert_manager(tmp_path / "river/member")
        assert (
            presented(port_of["fedspn.river.example"], tmp_path / "river/member", me).serial_number
            == 7
        )
        assert_close(alice.model("heart").log_density(rows), before)

        follow_through("revocations/")
        with pytest.raises(RefusedError, match="north/alice has been revoked"):
            eventually(lambda: model.log_density(rows) is None)
        assert_close(olga.model("heart").log_density(rows), before)
    assert not steps

    keys = [
        path
        for path in tmp_path.rglob("*")
        if path.is_file() and b"PRIVATE KEY" in path.read_bytes()
    ]
    assert len({path.read_bytes() for path in keys}) == len(keys) == 11
    assert {path.stat().st_mode & 0o777 for path in keys} == {0o600}


def test_a_changed_card_and_an_exposed_key_are_refused(small, tmp_path):
    roster, card = (
        shutil.copy(small.shared / "roster.yaml", tmp_path),
        small.folder.member("a") / "card.yaml",
    )
    with editing(tmp_path / "roster.yaml") as document:
        document["members"][0]["roles"].append("operator")
    assert "do not accept it" in cli("federation", "show", roster, "--card", card, expect=2).stderr
    profile = small.new_profile("a", "careless")
    (profile.parent / "tls.key").chmod(0o644)
    assert "chmod 600" in cli("models", "list", "--profile", profile, expect=2).stderr
