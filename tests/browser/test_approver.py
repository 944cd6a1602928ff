"""The approver's pages when things change, break or grow, in Chromium, against real services."""

from contextlib import ExitStack

import pytest
from selenium.webdriver import Keys

from services.console.guard import Guard
from services.console.serving import serving
from services.console.site import site_app
from services.party.state import audit
from services.party.state.database import PartyState
from tests.browser.driving import Browser
from tests.federation import Federation, eventually, small_sites


@pytest.fixture
def console_of(chromium):
    with ExitStack() as stack:

        def opened(config):
            guard = Guard.of(None)
            address = stack.enter_context(serving(site_app(config, guard), 0))
            return Browser(*chromium, f"{address}?token={guard.token}")

        yield opened
        chromium[0].get("about:blank")  # or the page would go on asking a console that has stopped


def waiting_job(fed, name):
    job = fed.client.train(name, wait=False, components=4, iterations=1)
    for site in "cd":
        eventually(lambda site=site: PartyState(fed.folder.path / site).job(job.id))
    return job.id


def test_every_page_of_a_site_that_has_done_nothing_yet(console_of, tmp_path):
    unused = Federation(tmp_path, small_sites(tmp_path))
    PartyState(unused.folder.path / "a").database.close()
    browser = console_of(unused.folder.config("a"))
    for page in ("jobs", "data", "models", "privacy", "audit", "links"):
        browser.open(f"/{page}")
        assert "What the running party applies could not be seen" in browser.text or page == "links"
        browser.inspect(f"site-{page}-empty")
    (tmp_path / "a.csv").write_text("x1,x2\n7,\n")
    browser.open("/data")
    assert "Passes its check" not in browser.text
    browser.inspect("site-data-wrong")
    browser.open("/jobs/0123abcd")
    assert "0123abcd" in browser.text
    browser.inspect("site-job-unknown")


def test_the_page_shows_what_the_party_applies_and_not_the_edited_file(manual, console_of):
    job_id, config = waiting_job(manual, "edited"), manual.folder.config("c")
    original = config.read_text()
    with manual.settings("c") as settings:
        settings["datasets"]["default"]["columns"] = ["x1", "x2"]
    try:
        browser = console_of(config)
        browser.open(f"/jobs/{job_id[:8]}")
        assert "config file has changed" in browser.text and "Withheld" not in browser.text
        browser.inspect("site-job-config-differs")
    finally:
        config.write_text(original)
    manual.client.cancel_job(job_id)
    browser.until("nothing left to decide")  # by itself, with no reload
    assert "Your decision" not in browser.text


def test_an_approval_of_a_table_that_has_since_changed_is_refused(manual, console_of):
    job_id, browser = waiting_job(manual, "grown"), console_of(manual.folder.config("c"))
    browser.open(f"/jobs/{job_id}")
    with (manual.folder.path.parent / "c.csv").open("a") as table:
        table.write("1,0,1,1,0,1,0,1\n")
    browser.press("Approve")
    browser.until("Look at the job again")
    browser.inspect("site-job-changed")
    browser.press("Approve")
    browser.until("Approved by")
    assert manual.client.watch_job(job_id).state == "succeeded"


def test_a_withdrawal_offers_every_version_and_shows_who_has_not_confirmed(manual, console_of):
    for _ in range(2):
        manual.site("c", "approve", job_id := waiting_job(manual, "w"))
        manual.client.watch_job(job_id)
    unfinished, browser = waiting_job(manual, "w"), console_of(manual.folder.config("d"))
    browser.open("/models/w@2")
    browser.until("Nobody has")  # once the holders have answered
    assert (
        f"These would still answer: w@1. These jobs would go on: {unfinished[:8]}" in browser.text
    )
    browser.inspect("site-model-versions")
    manual.kill("a")
    try:
        browser.fill(Reason="Consent was revoked")
        browser.field("I know").send_keys(Keys.SPACE)
        browser.press("Withdraw")
        browser.until("have not confirmed that they erased their shares: a.")
        assert "Nobody has" not in browser.text
        browser.inspect("site-model-unconfirmed")
        browser.open("/models")
        assert "w@1 may still answer" in browser.text and "w@2 may still answer" in browser.text
        browser.inspect("site-models-unconfirmed")
    finally:
        manual.start("a")
    eventually(lambda: browser.open("/models") or "may still answer" not in browser.text, 120)


def test_a_long_audit_log_pages_and_filters(manual, console_of):
    with PartyState(manual.folder.path / "b").database.transaction() as db:
        for number in range(250):
            audit.append(db, "a/client", "query", "accepted", model=f"long@{number}", rows=2)
    browser = console_of(manual.folder.config("b"))
    browser.open("/audit")
    assert "long@249" in browser.text and "long@149" not in browser.text
    browser.press("Older")
    browser.until("long@149")
    browser.fill(Find="long@24")
    browser.press("Find")
    browser.until("long@249")
    assert browser.text.count("long@") == 11
    browser.inspect("site-audit-filtered")
    browser.press("Verify the whole log")
    browser.until("entries verify")
