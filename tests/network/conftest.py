import pytest

from fedspn.base.wire.logins import LOGINS
from tests.network.servers import Members, web_certificate


@pytest.fixture(scope="session")
def members(tmp_path_factory):
    return Members(tmp_path_factory.mktemp("members"))


@pytest.fixture
def web(tmp_path):
    return web_certificate(tmp_path / "web")


@pytest.fixture(autouse=True)
def no_inherited_proxy(monkeypatch):
    for name in ("grpc_proxy", "https_proxy", "http_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.setattr(LOGINS, "_refusals", {})
