"""Webhooks and mail, against tinyproxy, aiosmtpd and a web server that records what it gets."""

import json
import logging
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from fedspn.base.errors import FedSpnError
from services.local.setup import free_ports
from services.party.config import Mail, PartyConfig
from services.party.notify import mail, webhook
from services.party.notify.failures import PartlySentError
from services.party.notify.message import as_a_test
from tests.federation import cli
from tests.network.servers import requests_at_tinyproxy, server_context, tinyproxy

MESSAGE = as_a_test("a")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:aiosmtpd", "ignore:Session.login_data")


def config(notify, **more):
    return PartyConfig(roster=".", identity=".", state=".", notify=notify, **more)


def failure(send, settings):
    with pytest.raises(FedSpnError) as error:
        send(settings, MESSAGE)
    assert "SECRET" not in str(error.value)
    return str(error.value)


@contextmanager
def hook(certificate=None, status=200):
    """Yields its URL, and the list of what was posted."""
    posts = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(
                (self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            )
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificate:
            server.socket = server_context(certificate).wrap_socket(server.socket, True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        scheme = "https" if certificate else "http"
        yield f"{scheme}://127.0.0.1:{server.server_port}/hook?key=SECRET", posts
        server.shutdown()


class StrictServer:
    """As Postfix with reject_non_fqdn_helo_hostname, and one user."""

    def __init__(self):
        self.mails, self.logins = [], 0

    async def handle_MAIL(self, server, session, envelope, address, options):
        if "." not in session.host_name:
            return "504 5.5.2 Helo command rejected: need fully-qualified hostname"
        envelope.mail_from = address
        return "250 OK"

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address.startswith("gone"):
            return "550 5.1.1 User unknown"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(envelope.content.decode())
        return "250 OK"

    def authenticate(self, server, session, envelope, mechanism, data):
        self.logins += 1
        return AuthResult(success=data.password == b"right", handled=False)


@contextmanager
def mail_server(**options):
    """Yields the settings to write to it, and its handler."""
    handler, (port,) = StrictServer(), free_ports(1)
    logging.getLogger("mail.log").setLevel(logging.CRITICAL)
    server = Controller(handler, "127.0.0.1", port, authenticator=handler.authenticate, **options)
    server.start()
    try:
        yield (
            {"server": f"127.0.0.1:{port}", "sender": "f@a.example", "to": ["d@a.example"]},
            handler,
        )
    finally:
        server.stop()


@pytest.mark.parametrize("secure", [False, True], ids=["http", "https"])
def test_a_webhook_goes_through_the_proxy_whose_password_is_tried_once(tmp_path, web, secure):
    with tinyproxy(tmp_path, "right") as proxy, hook(web if secure else None) as (url, posts):
        through = {"proxy": f"http://site:right@{proxy}", "proxy_ca": web / "ca.pem"}
        webhook.post(config({"webhook": url}, **through), MESSAGE)
        webhook.post(config({"webhook": url, "webhook_direct": True}, **through), MESSAGE)
        for _ in range(3):
            wrong = config({"webhook": url}, proxy=f"http://site:SECRET@{proxy}")
            assert "does not accept these" in failure(webhook.post, wrong)
    assert posts == [("/hook?key=SECRET", {"text": MESSAGE.text, **MESSAGE.facts})] * 2
    assert requests_at_tinyproxy(tmp_path) == 2


def test_a_webhooks_failure_is_named_without_its_secret(web):
    with hook(web, status=400) as (url, _):
        assert "put its CA in notify.ca" in failure(webhook.post, config({"webhook": url}))
        trusting = config({"webhook": url, "ca": web / "ca.pem"})
        assert "answers HTTP 400" in failure(webhook.post, trusting)
    assert "refuses connections" in failure(webhook.post, trusting)
    assert "must hold one" in failure(webhook.post, config({"webhook": "http://a b/SECRET"}))


def test_chat_services_get_the_body_that_they_take():
    assert webhook.body(MESSAGE, "chat.googleapis.com", None) == {"text": MESSAGE.text}
    for host in ("prod-1.westeurope.logic.azure.com", "x.environment.api.powerplatform.com"):
        (attachment,) = webhook.body(MESSAGE, host, None)["attachments"]
        assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
        assert attachment["content"]["body"][0]["text"] == MESSAGE.text
    assert webhook.body(MESSAGE, "chat.a.example", "text") == {"text": MESSAGE.text}


@pytest.mark.parametrize("implicit", [False, True], ids=["STARTTLS", "TLS from the start"])
def test_mail_reaches_a_strict_server_and_tries_a_password_once(
    tmp_path, web, monkeypatch, implicit
):
    monkeypatch.setattr(socket, "getfqdn", lambda *_: "localhost")
    tls = {"ssl_context" if implicit else "tls_context": server_context(web)}
    (password := tmp_path / "password").write_text("SECRET")
    with mail_server(auth_require_tls=not implicit, **tls) as (email, server):
        email |= {"implicit_tls": implicit, "username": "f", "password_file": password}
        assert "put its CA in notify.ca" in failure(mail.send, config({"email": email}))
        settings = config({"email": email, "ca": web / "ca.pem"})
        for _ in range(3):
            assert "does not accept the user name and password (535" in failure(mail.send, settings)
        assert server.logins == 1
        password.write_text("right\n")
        assert mail.send(settings, MESSAGE) == "d@a.example"
    assert [MESSAGE.subject in each for each in server.mails] == [True]


def test_port_465_starts_with_tls():
    ports = (Mail(server=f"a.example:{port}", sender="f", to=["d"]) for port in (465, 587))
    assert [each.encrypted_from_start for each in ports] == [True, False]


def test_a_mail_servers_refusals_are_quoted():
    with mail_server() as (email, server):
        assert "STARTTLS" in failure(mail.send, config({"email": email}))
        email["starttls"] = False
        greeting = config({"email": email | {"helo": "localhost"}})
        assert "need fully-qualified hostname" in failure(mail.send, greeting)
        with pytest.raises(PartlySentError, match=r"gone@a.example \(550 5.1.1 User unknown"):
            mail.send(config({"email": email | {"to": ["d@a.example", "gone@a.example"]}}), MESSAGE)
    assert len(server.mails) == 1


def test_site_notify_tries_every_way_with_no_party_running(members, tmp_path):
    def run(notify, *flags, **options):
        identity = str(members.folders["a"].path / "party")
        document = {"roster": ".", "identity": identity, "state": "state", "notify": notify}
        (tmp_path / "party.yaml").write_text(yaml.safe_dump(document))
        return cli("site", "notify", "--config", tmp_path / "party.yaml", *flags, **options)

    with mail_server() as (email, server):
        with hook() as (url, posts):
            notify = {"webhook": url, "email": email | {"starttls": False}}
            assert "sent the e-mail to d@a.example" in run(notify).stdout
        failed = run(notify, "--json", expect=1)
    assert [each["ok"] for each in json.loads(failed.stdout)["notifications"]] == [False, True]
    assert "refuses connections" in failed.stderr and "SECRET" not in failed.stdout + failed.stderr
    assert (len(posts), len(server.mails)) == (1, 2)
    assert "names no way to notify" in run({}, expect=2).stderr
