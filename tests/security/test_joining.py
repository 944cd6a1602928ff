"""The documented steps for joining, with a folder for each institution."""

import re
import shlex
import shutil
import socket
import ssl
import subprocess
from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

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
from services.party.state import privacy_ledger
from services.party.state.database import PartyState
from tests.documents import joining_steps, shell
from tests.federation import ROOT, assert_close, cli, editing, eventually

HOSPITALS = ("north", "river", "summit")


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


class Reader:
    """Types the page's commands, with loopback addresses, and stands in for systemd."""

    def __init__(self, folder):
        self.folder, self.steps = folder, joining_steps("sh|bash")
        self.typed, self.fingerprints, self.ports, self.running = Counter(), [], {}, {}
        self.free, self.starting = free_ports(20), []

    def _loopback(self, address):
        if address[0] not in self.ports:
            self.ports[address[0]] = self.free.pop()
        return f"127.0.0.1:{self.ports[address[0]]}"

    def _start(self, place, unit):
        text = (self.folder / place / f"{unit}.service").read_text()
        command = shlex.split(re.search("^ExecStart=(.*)", text, re.M)[1])
        if old := self.running.get((place, unit)):
            old.terminate()
            old.communicate()
        with editing(Path(command[-1])) as config:  # members share this machine
            config["metrics_listen"] = f"127.0.0.1:{self.free.pop()}"
            if "listen" in config:
                config["listen"] = config["listen"].replace("[::]", "127.0.0.1")
        child = subprocess.Popen(command, cwd="/", stderr=subprocess.PIPE, text=True)
        self.running[place, unit] = child
        self.starting.append(child)

    def _type(self, place, command):
        home = self.folder / place
        if command.startswith("sudo systemctl"):
            for unit in re.findall(r"fedspn-\w+", command):
                self._start(place, unit)
            return
        while self.starting:
            assert any("serving on" in line for line in self.starting.pop().stderr)
        if command.startswith("pipx install"):
            return
        if "site jobs" in command or "JOB" in command:
            (job,) = eventually(PartyState(home / "state").jobs)
            command = command.replace("JOB", job.request.job_id)
        output = shell(re.sub(r"[\w.]+\.example:\d+", self._loopback, command), home)
        self.fingerprints += re.findall(r"^fingerprint (.*)", output, re.M)

    def follow_through(self, words):
        while True:
            step = self.steps.pop(0)
            for place in step.places:
                step.receive(self.folder, place)
                for command in step.commands_at(place):
                    self.typed[place] += 1
                    self._type(place, command)
            if words in "".join(step.commands):
                return

    def stop(self):
        for child in self.running.values():
            child.kill()
            child.communicate()


def test_the_page_has_nobody_write_yaml():
    commands = [command for step in joining_steps("sh|bash") for command in step.commands]
    assert {command.split()[0] for command in commands} == {"pipx", "fedspn", "sudo", "ln", "cp"}
    assert not [command for command in commands if re.search("[<>|;&]", command)]


@pytest.mark.slow
def test_from_nothing_to_a_query_then_renewal_revocation_and_a_new_site(tmp_path, request):
    files, _ = write_cohort(tmp_path)
    for name in (*HOSPITALS, "hub", "alice", "lakeside"):
        (tmp_path / name).mkdir()
    for file in files:
        shutil.move(file, tmp_path / file.stem / "patients.csv")
    shutil.copy(tmp_path / "north/patients.csv", tmp_path / "lakeside")
    reader = Reader(tmp_path)
    request.addfinalizer(reader.stop)
    follow_through, page = reader.follow_through, (ROOT / "docs/joining.md").read_text()
    promised = list(map(int, re.findall(r"^\| A .* \| (\d+) \|", page, re.M)))

    follow_through("site approve")
    assert len(reader.fingerprints) == 4 and len(set(reader.fingerprints)) == 1
    assert [reader.typed["river"], reader.typed["north"]] == promised[:2] and max(promised) <= 10
    olga, alice = (
        Client.from_profile(tmp_path / f"{p}/profile.yaml") for p in ("hub/olga", "alice/me")
    )
    with olga, alice:
        (job,) = olga.list_jobs()
        olga.watch_job(job.id)
        model, rows = alice.model("heart"), [{"age": 70, "smoker": True}]
        before, me = model.log_density(rows), tmp_path / "alice/me"

        north, port = tmp_path / "north/member", reader.ports["fedspn.north.example:7400"]
        old = presented(port, north, me)
        follow_through("renew")
        assert old != presented(port, north, me) == read_certificate(north / "party/tls.crt")
        issue_like_cert_manager(river := tmp_path / "river/member")
        assert presented(reader.ports["fedspn.river.example:7400"], river, me).serial_number == 7
        assert_close(alice.model("heart").log_density(rows), before)

        follow_through("revocations/")
        with pytest.raises(RefusedError, match="north/alice has been revoked"):
            eventually(lambda: model.log_density(rows) is None)
        assert_close(olga.model("heart").log_density(rows), before)

    follow_through("doctor")
    assert not reader.steps and reader.typed["lakeside"] == promised[2] <= 5
    with Client.from_profile(tmp_path / "hub/olga/profile.yaml") as olga:
        assert_close(olga.model("heart").log_density(rows), before)
        job = olga.start_tabulation(epsilon=1)
        for name in (*HOSPITALS, "lakeside"):
            eventually(partial((state := PartyState(tmp_path / name / "state")).job, job.id))
            state.decide(job.id, "approved", "a person")
        assert olga.watch_job(job.id).state == "succeeded"
    assert [charge.job for charge in privacy_ledger.charges(state.database)] == [job.id]

    keys = [
        path
        for path in tmp_path.rglob("*")
        if path.is_file() and b"PRIVATE KEY" in path.read_bytes()
    ]
    assert len({path.read_bytes() for path in keys}) == len(keys) == 14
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
