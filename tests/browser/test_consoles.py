"""The main paths of both consoles, in Chromium, against the demo's real services."""

import csv
import re

from selenium.webdriver import ActionChains, Keys

from tests.federation import eventually

MARKUP = "<script>document.title='x'</script><b>bold</b>"


def test_without_the_token_there_is_only_a_hint(researcher):
    researcher.driver.delete_all_cookies()
    researcher.open("/models")
    assert "Not signed in" in researcher.text and "heart" not in researcher.text
    researcher.inspect("signed-out")


def test_a_card_and_one_patients_risk(researcher):
    assert "token" not in researcher.driver.current_url
    researcher.inspect("research-models")
    researcher.press("heart@1")
    researcher.until("Brier score")
    assert all(words in researcher.text for words in ("AUC", "Calibration", "cardiology", "summit"))
    researcher.inspect("research-card")
    researcher.press("One patient")
    researcher.until("What is known")
    researcher.inspect("research-patient-empty")
    researcher.fill(Age="old")
    researcher.press("Work out")
    researcher.until("Nothing was asked")
    researcher.inspect("research-patient-wrong")
    researcher.fill(Age="78", Sex="female", Smoker="Yes", Diabetes="No", Chest="typical")
    researcher.press("Work out")
    researcher.until("percentage points")
    own, usual = map(float, re.findall(r"([\d.]+)%", researcher.text))
    assert own > 75 > 35 > usual
    assert re.search(r"Chest pain typical\s+\+\d", researcher.text)
    assert researcher.driver.current_url.endswith("/models/heart@1/patient")
    researcher.inspect("research-patient")


def test_a_file_shows_its_problems_and_then_gets_its_answers(researcher, tmp_path):
    file = tmp_path / "clinic.csv"
    researcher.open("/models/heart@1/file")
    researcher.inspect("research-file-empty")
    for sex, expected in ((MARKUP, "Nothing was asked"), ("male", "2 rows are ready")):
        file.write_text(f"id,age,sex,chest_pain\np1,80,{sex},typical\np2,30,female,none\n")
        researcher.field("Drop").send_keys(str(file))
        researcher.press("Check the file")
        researcher.until(expected)
        assert ("<script>" in researcher.text) == (sex == MARKUP)
        researcher.inspect(f"research-file-{expected.split()[-1]}")
    researcher.press("Get the answers")
    researcher.until("2 rows are answered")
    researcher.inspect("research-file-answered")
    researcher.press("Download")
    high, low = csv.DictReader(researcher.downloaded("answers.csv").splitlines())
    assert (high["id"], low["id"]) == ("p1", "p2")
    assert float(high["P(heart_disease=true)"]) > 0.5 > float(low["P(heart_disease=true)"])


def test_table_one(researcher):
    researcher.press("Table 1")
    researcher.until("Describe the cohort")
    researcher.inspect("research-tables")
    researcher.driver.find_element("css selector", "td a").send_keys(Keys.ENTER)
    researcher.until("Heart disease = Yes")
    researcher.inspect("research-table")


def test_a_job_waits_for_the_site_which_rejects_it_with_a_reason(researcher, approver):
    researcher.open("/jobs/new")
    researcher.fill(
        Name="second", Purpose=MARKUP, Outcome="Heart disease (heart_disease)", Epsilon="1,000"
    )
    researcher.press("Ask the sites")
    researcher.until("The job was not started")
    researcher.inspect("research-new-job")
    assert researcher.driver.switch_to.active_element == researcher.field("Epsilon")
    events = researcher.field("Event").find_elements("css selector", "optgroup:enabled")
    assert [group.get_attribute("data-column") for group in events] == ["heart_disease"]
    researcher.fill(Epsilon="")
    researcher.press("Ask the sites")
    researcher.until("Waiting for summit, which has not approved")
    researcher.inspect("research-job-waiting")
    followed = researcher.driver.current_url
    approver.open("/jobs")
    approver.inspect("site-jobs")
    approver.press("Review Train second")
    approver.until("Your decision")
    assert MARKUP in approver.text and "retrains, without noise" in approver.text
    approver.fill(Reason=f"No ethics vote {MARKUP}")
    approver.press("Reject")
    approver.until("Rejected by site administrator")
    approver.inspect("site-job-rejected")
    researcher.open(followed)
    researcher.until(f"rejected it: No ethics vote {MARKUP}")
    researcher.inspect("research-job-failed")


def test_a_slow_click_on_cancel_outlasts_a_refresh_and_asks_first(researcher):
    researcher.open("/tables/new")
    researcher.inspect("research-new-table")
    researcher.fill(Purpose="By mistake")
    researcher.press("Ask the sites")
    researcher.until("Waiting for summit, which has not approved")
    driver, count = researcher.driver, "return performance.getEntriesByName(location.href).length"
    ActionChains(driver).click_and_hold(driver.find_element("id", "cancel")).perform()
    fetched = driver.execute_script(f"shown = 'out of date'; {count}")
    eventually(lambda: driver.execute_script(count) > fetched + 1)
    ActionChains(driver).release().perform()
    researcher.until("Cancel this job?")
    researcher.inspect("research-cancel")
    researcher.press("Yes, cancel")
    researcher.until("Cancelled")


def test_the_site_approves_and_later_withdraws(researcher, approver):
    approver.press("Review Train heart@2")
    approver.until("Your decision")
    assert all(
        words in approver.text
        for words in ("90 rows", "It costs epsilon 1", "4 left", "may export")
    )
    approver.inspect("site-job")
    approver.press("Approve")
    approver.until("Approved by")
    researcher.open(f"/jobs/{approver.driver.current_url.rpartition('/')[2]}")
    researcher.until("It is ready")  # by itself, with no reload
    researcher.open("/jobs")
    researcher.inspect("research-jobs")
    for path, words in (
        ("jobs", "No job is waiting"),
        ("data", "Passes its check"),
        ("privacy", "Left\n3"),
        ("models", "heart@2"),
        ("links", "Not tested"),
    ):
        approver.open(f"/{path}")
        assert words in approver.text
        approver.inspect(f"site-{path}-later")
    approver.press("Test the links")
    approver.until("in order")
    approver.inspect("site-links")
    approver.open("/models/heart@1")
    assert "coordinator/local" in approver.text
    approver.inspect("site-model")
    approver.fill(Reason="Consent was revoked")
    approver.field("I know").send_keys(Keys.SPACE)
    approver.press("Withdraw from")
    approver.until("have erased their shares: north, river, summit")
    approver.inspect("site-model-withdrawn")
    researcher.open("/models/heart@1/patient")
    assert "summit withdrew from it: Consent was revoked" in researcher.text
    researcher.inspect("research-withdrawn")
    approver.open("/audit")
    approver.inspect("site-audit")
    approver.press("Download CSV")
    assert "Consent was revoked" in approver.downloaded("audit.csv")
