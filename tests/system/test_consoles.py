"""The consoles' guards, without a browser. tests/browser has the pages."""

import io
import re

import pytest

from fedspn import InputError
from services.console.guard import Guard
from services.console.research import research_app
from services.console.site import site_app

TOKEN = "a-token-for-this-test"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(params=["research", "site"])
def app(request, small):
    if request.param == "site":
        yield site_app(small.folder.config("a"), Guard(TOKEN))
    else:
        with research_app(small.folder.profile, Guard(TOKEN)) as made:
            yield made


def routes(app):
    for rule in app.url_map.iter_rules():
        path = re.sub(r"<any\((\w+).*?>", r"\1", rule.rule)
        for method in rule.methods & {"GET", "POST"} if rule.endpoint != "static" else ():
            yield method, re.sub("<.*?>", "m@1", path)


def form_token(browser, path, **options):
    return re.search(r'name="form_token" value="(\w+)"', browser.get(path, **options).text)[1]


def test_every_route_needs_the_token_this_host_and_this_origin(app):
    stranger, browser = app.test_client(), app.test_client()
    entrance = browser.get(f"/?token={TOKEN}")
    assert (entrance.location, TOKEN in entrance.headers["Set-Cookie"]) == ("/", False)
    assert len(list(routes(app))) > 10
    for method, path in routes(app):
        assert stranger.open(f"{path}?token=wrong", method=method).status_code == 401
        for header in (
            {"Host": "evil.example"},
            {"Host": "localhost.evil.example"},
            {"Origin": "http://localhost:1"},
            {"Origin": "null"},
        ):
            assert browser.open(path, method=method, headers=header | BEARER).status_code == 403
        response = browser.open(path, method=method)
        assert (response.status_code == 403) == (method == "POST"), (
            path
        )  # it lacks the form's token
        assert response.status_code != 500, path
        assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")
        assert "unsafe" not in response.headers["Content-Security-Policy"]
        assert response.headers["Cache-Control"] == "no-store"


def test_a_name_counts_only_from_the_proxy_that_has_the_token(small, tmp_path):
    (file := tmp_path / "token").write_text(TOKEN + "\n")
    guard = Guard.of(file, "https://fedspn.a.example/", "X-User")
    browser = site_app(small.folder.config("a"), guard).test_client()
    public = {"Host": "fedspn.a.example", "Origin": "https://fedspn.a.example"}
    assert browser.get(f"/jobs?token={TOKEN}", headers={"X-User": "dana"}).status_code == 401
    assert browser.get("/jobs", headers=BEARER).status_code == 401
    small.client.train("signed", components=3)
    dana, eve = (BEARER | public | {"X-User": name} for name in ("dana@a.example", "eve"))
    form = {"form_token": form_token(browser, "/models/signed@1", headers=dana), "sure": "on"}
    form["reason"] = "Consent was revoked"
    assert browser.post("/models/signed@1/withdraw", data=form, headers=eve).status_code == 403
    assert browser.post("/models/signed@1/withdraw", data=form, headers=dana).status_code == 200
    entries = small.site_json("a", "audit")["entries"]
    assert [e["who"] for e in entries if e["action"] == "withdraw"] == ["approver dana@a.example"]
    file.write_text("short")
    with pytest.raises(InputError, match="16 or more"):
        Guard.of(file)


def test_cells_stay_text_and_out_of_addresses_and_logs(small, capfd):
    cell = "<img src=x onerror=Zebedee>"
    with research_app(small.folder.profile, Guard(TOKEN)) as app:
        browser = app.test_client()
        browser.get(f"/?token={TOKEN}")
        form = {"form_token": form_token(browser, "/models/m@1/file")}
        file = io.BytesIO(f"x1,x2,<i>id</i>\n1,{cell},7\n".encode()), "Zebedee.csv"
        pages = [
            browser.post("/models/m@1/file", data=form | {"file": file}).text,
            browser.post("/models/m@1/patient", data=form | {"cell-0": cell}).text,
        ]
    for page in pages:
        assert "&lt;img src=x" in page and "<img src=x" not in page
        assert "Zebedee" not in " ".join(re.findall(r'(?:href|action)="(.*?)"', page))
    assert "Zebedee" not in "".join(capfd.readouterr())
