"""Links through real proxies: their passwords, their kinds, and the settings that choose them."""

import asyncio
import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fedspn.base.errors import InputError, UnavailableError
from fedspn.base.files import parse
from fedspn.base.relay.handshake import open_socket
from fedspn.base.relay.local_sockets import tunnel_loop
from fedspn.base.wire.logins import Logins
from fedspn.base.wire.routing import Routing
from fedspn.v1.relay_pb2 import RelayHello
from tests.network.servers import (
    answering,
    requests_at_tinyproxy,
    squid,
    tinyproxy,
    web_certificate,
)


@pytest.fixture(scope="module")
def gateway(members):
    with members.gateway() as address:
        yield address


def relay_error(address, **routing):
    opening = open_socket(address, "", Routing(**routing), None, RelayHello())
    with pytest.raises(UnavailableError) as error:
        asyncio.run_coroutine_threadsafe(opening, tunnel_loop()).result()
    return str(error.value)


def test_a_wrong_password_is_tried_once_and_a_corrected_file_at_once(members, gateway, tmp_path):
    (password := tmp_path / "password").write_text("hunter2\n")
    with tinyproxy(tmp_path, "right") as proxy:
        routing = {"proxy": f"http://site@{proxy}", "proxy_password_file": password}
        with members.caller(gateway, **routing) as call, ThreadPoolExecutor(8) as pool:
            errors = [*pool.map(lambda _: call(), range(24)), relay_error(gateway, **routing)]
            assert all("does not accept these" in each and "hunter2" not in each for each in errors)
            assert requests_at_tinyproxy(tmp_path) == 1
            password.write_text("right\n")
            assert call(payload := os.urandom(3 << 20)) == payload


def test_a_refused_password_waits_a_minute_then_a_quarter_then_hours():
    now, tried = 0, []
    logins = Logins(lambda: now)
    for now in range(0, 3 * 3600, 30):
        try:
            logins.check("login")
        except UnavailableError:
            continue
        tried.append(now // 60)
        logins.refused("login", "no")
        logins.refused("login", "a link that was already under way")
    assert tried == [0, 1, 16, 76, 136]


def test_an_ntlm_proxy_is_not_reported_as_a_wrong_password(members, gateway, tmp_path):
    with squid(tmp_path, "ntlm") as proxy:
        for error in (
            members.call(gateway, proxy=f"http://site:right@{proxy}"),
            relay_error(gateway, proxy=f"http://{proxy}"),
        ):
            assert f"the proxy {proxy} takes only NTLM logins" in error


def test_an_https_proxy_carries_direct_links(members, gateway):
    with tempfile.TemporaryDirectory() as name:
        web = web_certificate(folder := Path(name))
        for path in (
            (folder, web / "tls.key") if os.geteuid() == 0 and shutil.which("squid") else ()
        ):
            shutil.chown(path, "proxy")
        with squid(folder, "basic", web) as proxy:
            url = f"https://site:right@{proxy}"
            assert "set proxy_ca" in members.call(gateway, proxy=url)
            assert "if it wants https://" in members.call(gateway, proxy=f"http://{proxy}")
            with members.caller(gateway, proxy=url, proxy_ca=web / "ca.pem") as call:
                assert call(payload := os.urandom(3 << 20)) == payload
        assert "cannot be reached" in members.call(gateway, proxy=url)


def test_no_proxy_does_not_override_the_setting(members, gateway, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with tinyproxy(tmp_path, "right") as proxy:
        assert members.call(gateway, proxy=f"http://site:right@{proxy}") == b"echo"
    assert requests_at_tinyproxy(tmp_path) == 1


def test_a_plain_proxy_that_is_set_as_https_is_named(members, gateway):
    with answering(lambda link: (link.recv(9999), link.send(b"HTTP/1.1 400 No\r\n\r\n"))) as proxy:
        assert "does not speak TLS" in members.call(gateway, proxy=f"https://{proxy}")


def test_no_proxy_exempts_from_the_environments_proxy_by_name_and_subnet(monkeypatch):
    monkeypatch.setenv("https_proxy", "http://proxy.example:3128")
    monkeypatch.setenv("no_proxy", ".inside.example, 10.0.0.0/8")
    addresses = "a.inside.example:1", "10.1.2.3:1", "a.outside.example:1"
    assert [*map(Routing().direct_proxy, addresses)] == [None, None, "http://proxy.example:3128"]


def test_a_password_file_needs_a_user_and_may_hold_any_character(tmp_path):
    (file := tmp_path / "password").write_text("p@ss:/ #\n")
    routing = Routing(proxy="http://me@proxy.example:1", proxy_password_file=file)
    assert routing.configured_proxy() == "http://me:p%40ss%3A%2F%20%23@proxy.example:1"
    for proxy in (None, "http://proxy.example:1", "http://me:too@proxy.example:1"):
        with pytest.raises(InputError, match="give proxy as http://USER@HOST:PORT"):
            parse(Routing, {"proxy": proxy, "proxy_password_file": "password"}, "the config")
