"""Hospitals that drop everything inbound, behind real proxies, and a relay behind nginx.

North goes through tinyproxy. Lakeside joins later as the docs say, through a Squid that inspects
TLS. Both proxies want a password. nginx cuts idle links, and Squid caps their lifetime.
"""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import yaml

from fedspn.base.trust.identity import Identity
from services.local.cohort import write_cohort, write_later_patients
from services.local.membership import MemberFolder, assemble_roster, document_text
from services.party.state.database import PartyState
from tests.deploy.hosts import Hosts
from tests.documents import joining_steps
from tests.federation import ROOT, editing, eventually

PROGRAMS = ("ip", "bwrap", "nft", "nginx", "tinyproxy", "squid", "openssl")
pytestmark = pytest.mark.skipif(
    not (os.geteuid() == 0 and all(map(shutil.which, PROGRAMS))) and "CI" not in os.environ,
    reason=f"needs root, and {', '.join(PROGRAMS)}",
)
HOLDERS, RELAY = ("north", "river", "summit"), "relay.hub.example"
TINYPROXY, SQUID = "proxy.north.example", "proxy.lakeside.example"
NGINX = """daemon off; user root; pid {0}/nginx.pid; error_log {0}/nginx.log info; events {{}}
http {{ access_log off; server {{
    listen 443 ssl; ssl_certificate {0}/web.pem; ssl_certificate_key {0}/web.key;
    location / {{
        proxy_pass http://127.0.0.1:7480; proxy_http_version 1.1; proxy_read_timeout 4s;
        proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;
    }}
}} }}"""
SQUID_CONF = """http_port 3128 ssl-bump tls-cert={0}/squid.pem tls-key={0}/squid.key
sslcrtd_program /usr/lib/squid/security_file_certgen
tls_outgoing_options cafile={0}/web.pem
auth_param basic program /usr/lib/squid/basic_ncsa_auth {0}/passwords
acl known proxy_auth REQUIRED
http_access allow known
ssl_bump bump all
http_upgrade_request_protocols websocket allow all
client_lifetime 6 seconds
dns_nameservers 127.0.0.1
pinger_enable off
cache deny all
pid_filename none
access_log stdio:{0}/squid/access.log
cache_log {0}/squid/cache.log
"""
LISTENS = "import socket, sys; socket.create_connection((sys.argv[1], int(sys.argv[2])), 1)"


class World:
    def __init__(self, hosts):
        self.hosts, self.folder, self.children = hosts, hosts.folder, {}
        path = f"{hosts.installed}/bin:{os.environ['PATH']}"
        self.environment = {"PATH": path, "SSL_CERT_FILE": str(self.folder / "web.pem")}

    def options(self, member):
        return {"cwd": self.folder / member, "env": self.environment, "text": True}

    def command(self, member, command):
        return self.hosts.plainly(RELAY if member == "hub" else member, command)

    def run(self, member, script, expect=0):
        command = self.command(member, ["bash", "-ec", script])
        result = subprocess.run(command, capture_output=True, timeout=200, **self.options(member))
        assert expect is None or result.returncode == expect, result.stdout + result.stderr
        return result.stdout

    def start(self, member, name, *command):
        (self.folder / member).mkdir(exist_ok=True)
        command = command or ["fedspn", "serve", name, "--config", f"{name}.yaml"]
        with (self.folder / member / f"{name}.log").open("a") as log:
            self.children[member, name] = subprocess.Popen(
                self.command(member, command), stderr=log, **self.options(member)
            )

    def stop(self, *key):
        (child := self.children.pop(key)).kill()
        child.wait()

    def reaches(self, member, host, port):
        command = self.command(member, [sys.executable, "-S", "-c", LISTENS, host, port])
        return not subprocess.run(command, capture_output=True).returncode

    def operator(self, arguments, **options):
        return self.run("hub", f"fedspn {arguments} --profile olga/profile.yaml", **options)


def start_proxies(world):
    folder = world.folder
    for name, more in (("web", ["-addext", f"subjectAltName=DNS:{RELAY}"]), ("squid", [])):
        request = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-subj",
            f"/CN={name}",
        ]
        files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"]
        subprocess.run([*request, *more, *files], check=True, capture_output=True)
    hashed = subprocess.check_output(["openssl", "passwd", "-apr1", "PASSWORD"], text=True)
    (folder / "passwords").write_text(f"fedspn:{hashed}")
    (folder / "squid").mkdir()
    for path in (folder, folder / "squid", folder / "squid.key"):
        shutil.chown(path, "proxy")
    (folder / "nginx.conf").write_text(NGINX.format(folder))
    (folder / "squid.conf").write_text(SQUID_CONF.format(folder))
    (folder / "tiny.conf").write_text(
        "Port 3128\nTimeout 5\nBasicAuth north secret\nLogLevel Critical\n"
    )
    world.start("hub", "nginx", "nginx", "-e", "stderr", "-c", folder / "nginx.conf")
    world.start(SQUID, "squid", "squid", "-N", "-n", f"t{os.getpid()}", "-f", folder / "squid.conf")
    world.start(TINYPROXY, "tinyproxy", "tinyproxy", "-d", "-c", folder / "tiny.conf")
    for host, port in ((RELAY, 443), (SQUID, 3128), (TINYPROXY, 3128)):
        eventually(lambda host=host, port=port: world.reaches("hub", host, port))


def start_federation(world):
    folder, (files, schema) = world.folder, write_cohort(world.folder)
    at_hub = {"coordinator": f"{RELAY}:7401", "gateway": f"{RELAY}:7402", "relay": f"{RELAY}:443"}
    addresses = {name: {"party": "relay"} for name in HOLDERS} | {"hub": at_hub}
    members = {
        name: MemberFolder.create(
            folder / name / "member", name, own, operators=name == "hub", days=1
        )
        for name, own in addresses.items()
    }
    (folder / "hub/cards").mkdir()
    for name, member in members.items():
        if name != "hub":
            shutil.copy(member.path / "card.yaml", folder / f"hub/cards/{name}.yaml")
        roster = assemble_roster([each.member for each in members.values()], None)
        (folder / name / "roster.yaml").write_text(document_text(roster))
    members["hub"].issue_into(folder / "hub/olga", Identity("hub", "operator", "olga"), 1)
    (folder / "hub/olga/profile.yaml").write_text(
        "{roster: ../roster.yaml, identity: ., relay: true}"
    )
    settings = {
        ("hub", "coordinator"): {
            "listen": "0.0.0.0:7401",
            "metrics_listen": "127.0.0.1:9401",
            "state": "state",
        },
        ("hub", "gateway"): {"listen": "0.0.0.0:7402", "metrics_listen": "127.0.0.1:9402"},
        ("hub", "relay"): {"listen": "127.0.0.1:7403", "plain_listen": "127.0.0.1:7480"},
    }
    for name, file in zip(HOLDERS, files, strict=True):
        shutil.copy(schema, folder / name)
        datasets = {"heart": {"schema": "schema.yaml", "file": str(file)}}
        settings[name, "party"] = {
            "state": "state",
            "datasets": datasets,
            "policy": {"approval": "automatic"},
        }
    settings["north", "party"]["proxy"] = f"http://north:secret@{TINYPROXY}:3128"
    for (name, role), own in settings.items():
        config = {"roster": "roster.yaml", "identity": f"member/{role}"} | own
        (folder / name / f"{role}.yaml").write_text(yaml.safe_dump(config))
        world.start(name, role)
    eventually(lambda: "are in order" in world.operator("doctor", expect=None), 150)


@pytest.fixture(scope="module")
def world(installed):
    names = [*HOLDERS, "lakeside", RELAY, TINYPROXY, SQUID]
    with tempfile.TemporaryDirectory() as path, Hosts(Path(path), installed, names) as hosts:
        ways_out = {"north": (TINYPROXY, 3128), "lakeside": (SQUID, 3128)}
        for name in (*HOLDERS, "lakeside"):
            hosts.wall_in(name, *ways_out.get(name, (RELAY, 443)))
        made = World(hosts)
        try:
            start_proxies(made)
            start_federation(made)
            yield made
        finally:
            for key in list(made.children):
                made.stop(*key)
            for log in Path(path).glob("*/*.log"):
                print(log, *log.read_text().splitlines()[-5:], sep="\n")


def test_the_walls_are_real(world):
    assert world.reaches("river", RELAY, 443)
    assert not world.reaches("north", RELAY, 443)
    assert not world.reaches("river", RELAY, 7401)
    assert not world.reaches("hub", "river", 9400)


def test_a_job_outlasts_cut_links_and_a_restart_of_the_relay(world):
    flags = "--method average --components 12"
    world.operator(f"train calm {flags}")
    job = world.operator(f"train rough {flags} --no-wait").split()[1]
    world.stop("hub", "relay")
    world.start("hub", "relay")
    eventually(lambda: world.reaches("hub", "127.0.0.1", 7480))
    assert "rough@1 is ready" in world.operator(f"jobs watch {job}")
    answers = [world.operator(f"query {name} ../summit.csv") for name in ("calm", "rough")]
    calm, rough = (pd.read_csv(io.StringIO(text))["log_density"] for text in answers)
    assert len(calm) == 90 and (calm - rough).abs().max() < 1e-4
    eventually(lambda: "timed out" in (world.folder / "nginx.log").read_text())


def test_a_site_joins_to_give_data_as_the_docs_say(world):
    home = world.folder / "lakeside"
    home.mkdir()
    write_later_patients(home, "river", 400).rename(home / "patients.csv")
    shutil.copy(world.folder / "squid.pem", home / "proxy-ca.pem")
    proxy = " ".join(re.findall(r"`(--proxy\S* .*?)`", (ROOT / "docs/joining.md").read_text())[:2])
    for step in joining_steps("bash"):
        for place in step.places:
            step.receive(world.folder, place)
            for command in step.commands_at(place):
                if command.startswith("sudo systemctl"):
                    world.start("lakeside", "party")
                    eventually(lambda: "serving on" in (home / "party.log").read_text())
                elif command.startswith("fedspn site init"):
                    world.run(place, f"{command} {proxy}")
                elif not command.startswith("pipx install"):
                    output = world.run(place, command)
    assert "are in order" in output
    job = world.operator(
        "train heart --epsilon 1 --outcome heart_disease --components 20 --no-wait"
    ).split()[1]
    eventually(lambda: PartyState(home / "state").job(job))
    world.run("lakeside", f"fedspn site approve {job} --config party.yaml")
    world.operator(f"jobs watch {job}")
    world.stop("lakeside", "party")
    assert "lakeside" in json.loads(world.operator("models show heart --json"))["trained_by"]
    assert len(world.operator("query heart ../summit.csv").splitlines()) == 91
    assert (
        "GET https://relay.hub.example/fedspn/relay/v1"
        in (world.folder / "squid/access.log").read_text()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"proxy": "http://prxy.lakeside.example:3128"}, "DNS does not know the proxy"),
        ({"proxy": f"http://{SQUID}:8080"}, f"the proxy {SQUID}:8080 does not answer"),
        ({"proxy": f"http://fedspn:wrong@{SQUID}:3128"}, "wants a user name and password"),
        ({"proxy_ca": None}, "for its CA certificate, and set proxy_ca"),
        ({"proxy": None}, "to allow HTTPS to it, or for a proxy"),
        ({}, "is down behind its web server"),
    ],
    ids=["DNS", "proxy", "password", "CA", "firewall", "relay"],
)
def test_doctor_names_the_hop_that_fails(world, changes, message):
    home = world.folder / "lakeside"
    with editing(shutil.copy(home / "party.yaml", home / "changed.yaml")) as config:
        config |= changes
    if not changes:
        world.stop("hub", "relay")
    report = world.run("lakeside", "fedspn doctor --config changed.yaml", expect=1)
    assert message in report
    assert "PASSWORD@p" not in report and "wrong" not in report
