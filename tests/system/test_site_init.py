"""`fedspn site init`, `identity edit`, and revoking from an old copy of a member's folder."""

import shlex
import shutil
import subprocess

import pytest
from cryptography import x509
from typer.testing import CliRunner

from fedspn import InputError
from fedspn.base.files import load
from fedspn.base.trust.credential import read_certificate
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.revocation import covers, entries_of
from services.cli.main import app
from services.local.cohort import write_cohort
from services.local.membership import MemberFolder
from services.party.config import PartyConfig, Policy
from services.relay.config import RelayConfig

DATA = "--dataset heart --schema schema.yaml --file north.csv"
NORTH = f"site init --name north --party north.example:7400 {DATA}"
HUB = "site init --name hub --coordinator hub.example:7400 --gateway hub.example:7401"
SAFE = Policy(privacy={"required": True, "max_epsilon": 1, "total_epsilon": 4})


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (folder := tmp_path / "a 100% folder").mkdir()
    write_cohort(folder)
    monkeypatch.chdir(folder)
    return folder


def run(line, typed=None):
    return CliRunner().invoke(app, shlex.split(line), input=typed, catch_exceptions=False)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def card(home):
    return MemberFolder.open(home / "member").member


def test_it_writes_a_safe_config_that_works_from_another_folder(home):
    run(f"{NORTH} site --proxy http://me:secret@proxy.example:3128")
    config = load(PartyConfig, path := home / "site/party.yaml")
    assert config.policy == SAFE and config.policy.approval == "manual"
    assert config.datasets["heart"].file.samefile("north.csv")
    assert config.state.is_dir() and config.revocations.is_dir()
    assert path.stat().st_mode & 0o777 == 0o600
    assert "secret" not in (home / "site/fedspn-party.service").read_text()


def test_a_proxys_password_is_taken_from_a_file(home):
    (home / "password").write_text("se@cret\n")
    options = f"{NORTH} --proxy http://me@p:3128 --proxy-password-file password"
    run(options)
    run(f"{options} --image registry.example/fedspn --claim files")
    url = load(PartyConfig, home / "party.yaml").configured_proxy()
    assert url == (home / "proxy-url").read_text() == "http://me:se%40cret@p:3128"
    assert (home / "proxy-url").stat().st_mode & 0o777 == 0o600


def test_questions_give_what_options_give(home):
    answers = "north\nperhaps\nno\nheart\nschema.yaml\nnone.csv\nnorth.csv\n\n"
    assert "There is no file none.csv" in run("site init asked", answers).stderr
    run(f"site init told --name north --data-only {DATA}")
    assert (home / "asked/party.yaml").read_text() == (home / "told/party.yaml").read_text()
    assert card(home / "asked").data_only and card(home / "asked").relayed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("site init", "a question has no answer"),
        (f"site init --name north {DATA}", "give --party"),
        (f"site init --name north --party north.example {DATA}", "not HOST:PORT"),
        ("site init --name north --party relay", "or pass --helper"),
        (f"{NORTH} --helper", "a helper has no data"),
        (f"{NORTH} --file bad.csv", "cells outside the schema"),
        (f"{NORTH} --total-epsilon nan", "total_epsilon"),
        (f"{NORTH} --holders a,,b", "--holders"),
        (f"{NORTH} --proxy proxy.example", "give http://HOST:PORT"),
        (f"{NORTH} --proxy http://me@p:3128 --proxy-password-file none", "cannot read"),
        (f"{NORTH} --proxy-ca north.csv", "not a certificate"),
        (f"{NORTH} --gateway north.example:7400", "both use port 7400"),
        (f"{NORTH} --image registry.example/fedspn", "give --claim"),
        (f"{HUB} {DATA}", "only a party gives data"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(home, line, message):
    (home / "bad.csv").write_text((home / "north.csv").read_text().replace("female", "f", 1))
    before = contents(home)
    with pytest.raises(InputError, match=message):
        run(line)
    assert contents(home) == before


def test_a_second_run_changes_nothing(home):
    run(NORTH)
    before = contents(home)
    assert "kept party.yaml" in run(f"{NORTH} --total-epsilon 99").stderr
    run("site init")
    for change in ("--name river", "--party relay"):
        with pytest.raises(InputError, match="identity edit"):
            run(f"{NORTH} {change}")
    assert contents(home) == before


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units(home):
    run(f"{HUB} --relay hub.example:443 --party relay --helper")
    units = sorted(home.glob("*.service"))
    result = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), result.returncode) == (4, 0) and "fedspn-" not in result.stderr
    assert [u.stem for u in units if "CAP_NET_BIND" in u.read_text()] == ["fedspn-relay"]


def test_a_relay_is_added_and_removed_and_all_else_stays(home):
    run(HUB)
    before, files = card(home), contents(home)
    run("identity edit member --relay relay.example:443 --relay spare.example:443")
    run("site init")
    assert card(home).services["relay"].addresses == ("relay.example:443", "spare.example:443")
    assert load(RelayConfig, home / "relay.yaml").listen == "[::]:443"
    run("identity edit member --remove relay")
    assert card(home).fingerprint == before.fingerprint
    assert files.items() <= contents(home).items()


def test_a_moved_service_is_known_by_both_names_until_it_is_renewed(home):
    def names():
        extensions = read_certificate(home / "member/party/tls.crt").extensions
        found = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return found.get_values_for_type(x509.DNSName)

    run(f"{NORTH} --passthrough")
    assert "port 443" in run("identity edit member --party new.example:443").stderr
    assert card(home).services["party"].server_name == "new.example"
    assert names() == ["new.example", "north.example"]
    run("identity renew member")
    assert names() == ["new.example"]


@pytest.mark.parametrize(
    "change", ["--gateway relay", "--data-only", "--remove party", "--remove x", "--no-operators"]
)
def test_an_impossible_card_is_refused(home, change):
    run(HUB)
    before = contents(home)
    with pytest.raises(InputError):
        run(f"identity edit member {change}")
    assert contents(home) == before


@pytest.mark.parametrize("role", ["client", "operator"])
def test_an_old_copy_of_the_folder_revokes_a_later_client(home, role):
    run(HUB)
    shutil.copytree("member", "copy")
    alice, bob = Identity("hub", role, "alice"), Identity("hub", role, "bob")
    member = MemberFolder.open(home / "member")
    issued = {who: member.issue_into(home / who.name, who, 30) for who in (alice, bob)}
    with pytest.raises(InputError, match="--unlisted"):
        run("identity revoke copy alice")
    run("identity revoke copy alice --unlisted")
    entries = entries_of(x509.load_pem_x509_crl((home / "copy/hub.crl").read_bytes()))
    assert [who for who, own in issued.items() if covers(entries, who, own)] == [alice]
