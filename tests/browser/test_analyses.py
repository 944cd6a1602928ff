"""Effects and validations in Chromium, on real services. The patients are synthetic."""

import pytest
import yaml

from fedspn.base.presentation import csv
from fedspn.base.presentation.facts import risk_text
from services.console.guard import Guard
from services.console.research import research_app
from services.console.serving import serving
from tests.browser.driving import Browser
from tests.browser.test_answers import patients
from tests.federation import Federation
from tests.presentation.stroke import FIELDS


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("analyses")
    (path / "schema.yaml").write_text(yaml.safe_dump({"fields": FIELDS}))
    files = [path / f"{name}.csv" for name in "abc"]
    for seed, file in enumerate(files):
        patients(300, seed).to_csv(file, index=False)
    with Federation(path, files, path / "schema.yaml") as federation:
        yield federation


@pytest.fixture
def browser(fed, chromium):
    guard = Guard.of(None)
    with research_app(fed.folder.profile, guard) as app, serving(app, 0) as address:
        yield Browser(*chromium, f"{address}?token={guard.token}")
        chromium[0].get("about:blank")


def results_of(browser, section):
    """Follow the job that was just asked for, and return its id and its CSV."""
    browser.until("It is ready")
    job_id = browser.driver.current_url.rpartition("/")[2]
    browser.press("Open the results")
    browser.until("Download CSV")
    browser.inspect(f"research-{section}-results")
    browser.press("Download CSV")
    return job_id, browser.downloaded(f"{section}-{job_id[:8]}.csv").removeprefix("\ufeff")


def test_effects_are_asked_for_by_a_form_and_are_those_of_the_sdk(fed, browser):
    browser.open("/effects")
    browser.inspect("research-effects-empty")
    browser.press("Estimate effects")
    browser.until("Purpose")
    assert "Epsilon" not in browser.driver.page_source
    browser.fill(Purpose="What goes with death?")
    assert browser.field("Outcome").get_attribute("required")
    browser.inspect("research-effects-form")
    browser.fill(Outcome="Vital status (st)")
    browser.press("Ask the sites")
    job_id, downloaded = results_of(browser, "effects")
    assert "unconscious" in browser.text
    shown = fed.client.regression(job_id).presentation()
    assert downloaded.splitlines() == csv.render(shown).splitlines()


def test_a_validation_is_asked_for_by_a_form_and_is_that_of_the_sdk(fed, browser):
    fed.client.train("stroke", outcome="st", event="died", components=6, sites=["a", "b"])
    browser.open("/validations/new")
    browser.fill(Model="stroke", Purpose="Do the risks hold?")
    browser.inspect("research-validations-form")
    browser.press("Ask the sites")
    job_id, downloaded = results_of(browser, "validations")
    shown = fed.client.validation(job_id).presentation()
    assert downloaded.splitlines() == csv.render(shown).splitlines()


@pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
def test_the_patients_page_of_a_survival_model_draws_the_curve_of_the_sdk(fed, browser):
    """The age at death serves as the time."""
    fed.client.train("timed", outcome="st", event="died", time="yrs", components=3)
    browser.open("/models/timed/patient")
    browser.inspect("survival-form")
    browser.fill(Conscious="unconscious")
    browser.press("Work out")
    browser.until("What you entered")
    browser.inspect("survival-risk")
    assert browser.driver.find_elements("css selector", "#answer svg")
    for survival in fed.client.model("timed").survival([{"rconsc": "U"}]).iloc[0]:
        assert risk_text(1 - survival) in browser.text
