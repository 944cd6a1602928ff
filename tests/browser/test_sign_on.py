"""The site's console behind real nginx, set up as docs/approving.md says."""

import shutil
import subprocess
import urllib.request
from contextlib import suppress
from urllib.error import HTTPError
from urllib.parse import urlsplit

import pytest
from flask import Flask, redirect, request

from services.console.guard import Guard
from services.console.serving import serving
from services.console.site import site_app
from services.local.setup import free_ports
from tests.browser.driving import Browser
from tests.documents import blocks
from tests.federation import eventually

TOKEN, PERSON = "a-token-for-this-test", "approver@north.example"
NGINX = """daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
http {{
    access_log off; client_body_temp_path {folder}; proxy_temp_path {folder};
    fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{ listen 127.0.0.1:{port}; {locations} }}
}}"""


def sign_on_stand_in():
    """Answers nginx as oauth2-proxy's documentation says that it does."""
    app = Flask(__name__)

    @app.get("/oauth2/auth")
    def auth():
        if request.cookies.get("session") != "valid":
            return "", 401
        return "", 202, {"X-Auth-Request-Email": PERSON}

    @app.get("/oauth2/sign_in")
    def sign_in():
        return '<link rel="icon" href="data:,"><main><a href="/oauth2/start">Sign in</a></main>'

    @app.get("/oauth2/start")
    def start():
        response = redirect("/")
        response.set_cookie("session", "valid")
        return response

    return app


def answer(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError):
        try:
            with opener.open(urllib.request.Request(url, headers=headers)) as response:
                return response.status
        except HTTPError as error:
            return error.code
    return None


@pytest.fixture
def proxied(manual, tmp_path):
    """The proxy's address, and the console's own."""
    (port,), (locations,) = free_ports(1), blocks("docs/approving.md", "nginx")
    public = f"http://localhost:{port}"
    (tmp_path / "token").write_text(TOKEN)
    guard = Guard.of(tmp_path / "token", public, "X-Approver")
    with (
        serving(site_app(manual.folder.config("c"), guard), 0) as console,
        serving(sign_on_stand_in(), 0) as sign_on,
    ):
        locations = locations.replace("127.0.0.1:4180", urlsplit(sign_on).netloc)
        locations = locations.replace("127.0.0.1:7480", urlsplit(console).netloc)
        locations = locations.replace("THE-TOKEN", TOKEN)
        config = tmp_path / "nginx.conf"
        config.write_text(NGINX.format(folder=tmp_path, port=port, locations=locations))
        nginx = shutil.which("nginx") or "/usr/sbin/nginx"
        with subprocess.Popen([nginx, "-e", "stderr", "-c", config]) as proxy:
            try:
                eventually(lambda: answer(public))
                yield public, console
            finally:
                proxy.terminate()


def test_a_person_signs_on_and_their_name_is_in_the_audit_log(manual, proxied, chromium):
    job = manual.client.train("signed", wait=False, components=4, iterations=1)
    browser = Browser(*chromium, proxied[0])
    browser.press("Sign in")
    browser.until("Train signed")
    browser.press("Review Train signed")
    browser.until("Your decision")
    browser.press("Approve")
    browser.until(f"Approved by approver {PERSON}")
    assert manual.client.watch_job(job.id).state == "succeeded"
    browser.open("/audit")
    assert f"approver {PERSON} decide approved" in browser.text
    browser.inspect("site-audit-signed-on")


def test_nobody_gets_in_by_naming_themselves_or_by_going_round_the_proxy(proxied):
    public, console = proxied
    claim = {"X-Approver": "someone@else.example"}
    assert answer(f"{public}/jobs", **claim) == 403
    assert answer(f"{console}jobs", **claim) == 401
    assert answer(f"{console}jobs?token={TOKEN}") == 401
    assert answer(f"{public}/jobs", Cookie="session=valid") == 200


@pytest.mark.parametrize("url", ["https://north.example:443", "http://north.example:80"])
def test_a_public_url_may_name_its_schemes_own_port(manual, url):
    guard = Guard.of(None, url, "X-Approver")
    headers = {"Authorization": f"Bearer {guard.token}", "X-Approver": PERSON}
    headers |= {"Host": "north.example", "Origin": url.rpartition(":")[0]}
    console = site_app(manual.folder.config("c"), guard).test_client()
    assert console.get("/jobs", headers=headers).status_code == 200
