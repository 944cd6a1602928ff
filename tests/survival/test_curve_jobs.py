"""Curves on real processes, through the SDK, the command and the research console."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

from fedspn import FedSpnWarning, InputError, JobError
from fedspn.base.presentation import csv, html, text
from services.console.guard import Guard
from services.console.research import research_app
from tests.cohorts.synthetic import write_schema, write_sites
from tests.federation import Federation
from tests.survival.opened_curves import EDGES, cohort

pytestmark = pytest.mark.slow
FIELDS = [
    {"name": "arm", "categories": ["old", "new", "unused"]},
    {"name": "days", "type": "number", "unit": "days", "bins": list(EDGES[1:])},
    {"name": "since", "type": "number", "unit": "days", "bins": [100]},
    {"name": "faulty", "type": "number", "bins": list(EDGES[1:])},
    {"name": "status", "type": "integer", "categories": [1, 2]},
    {"name": "CNSR", "type": "integer", "categories": [0, 1]},
    {"name": "end", "categories": ["none", "relapse", "death"]},
    {"name": "never", "type": "boolean"},
    {"name": "seen", "type": "date"},
]
ASKED = {"outcome": "status", "time": "days"}


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Site d holds no shares, and has no events. Site a has one negative time in `faulty`."""
    path, made = tmp_path_factory.mktemp("curves"), cohort(0, 5000, ratio=1.5, rival=0.5, late=0.4)
    rows = pd.DataFrame(
        {
            "arm": np.array(["old", "new"])[made["group"]],
            "days": np.ceil(made["days"]),
            "since": np.floor(made["entry"]),
            "status": 1 + (made["status"] > 0),
            "CNSR": 1 * (made["status"] == 0),
            "end": np.array(["none", "relapse", "death"])[made["status"]],
            "never": False,
            "seen": "2024-01-31",
        }
    ).reset_index(drop=True)
    rows["faulty"] = rows["days"].mask(rows.index == 0, -4321)
    site = np.where((rows["status"] == 1) & (rows.index % 10 == 9), 3, rows.index % 3)
    tables = {name: rows[site == place] for place, name in enumerate("abcd")}
    files, schema = write_sites(path, tables), write_schema(path, FIELDS)
    with Federation(path, files, schema, holders=3) as federation:
        federation.rows = rows
        yield federation


def kaplan_meier(rows, entry=None):
    fit = KaplanMeierFitter().fit(rows["days"], rows["status"] == 2, entry=entry)
    return fit.predict(EDGES[1:]).to_numpy()


def estimates(points, group=None):
    return [point["estimate"] for point in points if point["group"] == group]


@pytest.fixture(scope="module")
def by_arm(fed):
    with pytest.warns(FedSpnWarning, match="arm = unused has no curve"):
        return fed.client.tabulate("arm", **ASKED, entry="since", summary="since")


def test_the_command_gives_exact_numbers_at_risk(fed):
    result = fed.json("tabulate", "--outcome", "CNSR", "--event", "0", "--time", "days", "--exact")
    assert result["about"]["facts"]["Event"] == "The event is CNSR = 0. Censored: CNSR = 1."
    np.testing.assert_allclose(estimates(result["survival"]), kaplan_meier(fed.rows), atol=0.003)
    for point in result["survival"]:
        assert point["at_risk"] == (fed.rows["days"] >= point["time"]).sum()
        assert point["low"] < point["estimate"] < point["high"]
    assert (result["incidence"], result["warnings"]) == ([], [])


def test_rounded_curves_by_group_with_delayed_entry(fed, by_arm):
    for arm, rows in fed.rows.groupby("arm"):
        expected = kaplan_meier(rows, rows["since"])
        np.testing.assert_allclose(estimates(by_arm.survival, arm), expected, atol=0.01)
    assert estimates(by_arm.survival, "unused") == [None] * 6
    (test,) = by_arm.log_rank
    assert (test["groups"], test["df"]) == (["old", "new"], 1)
    assert test["p"] < 1e-6
    opened = fed.client._current(by_arm.job).counts.life_table.counts
    assert all(count % 5 == 0 and count != 5 for count in opened)
    assert by_arm.summaries[0]["mean"] == pytest.approx(fed.rows["since"].mean(), rel=0.05)


def test_every_format_shows_the_same_curves_and_names_the_event(by_arm):
    shown, point = by_arm.presentation(), by_arm.survival[2]
    for page in (text.render(shown), html.render(shown)):
        assert f"{point['low']:.1%} to {point['high']:.1%}" in page
        assert "The event is status = 2." in page
        assert "Table 1, by arm" in page
    assert html.render(shown).count("<polygon") == 2
    table = pd.read_csv(io.StringIO(csv.render(shown)))
    np.testing.assert_allclose(table["estimate"], by_arm.to_frame("survival")["estimate"])
    assert "The event is status = 2." in table["about"][0]


def test_competing_events_give_incidences_that_add_up(fed):
    result = fed.client.tabulate(outcome="end", time="days", censored="none", columns="arm")
    frame = result.to_frame("incidence").pivot(index="time", columns="event", values="estimate")
    np.testing.assert_allclose(1 - frame.sum(axis=1), kaplan_meier(fed.rows), atol=0.005)
    assert frame["relapse"].iloc[-1] > 2 * frame["death"].iloc[-1]
    assert "Cumulative incidence of end = death" in text.render(result.presentation())


def test_with_noise_a_negative_time_fails_nothing_and_one_epsilon_is_charged(fed):
    """The noise's standard deviation is under 0.001 at each time."""
    result = fed.client.tabulate(
        outcome="status", censored=1, time="faulty", epsilon=10, columns="arm"
    )
    np.testing.assert_allclose(estimates(result.survival), kaplan_meier(fed.rows), atol=0.01)
    assert fed.site_json("a", "privacy")["epsilon_spent"] == 10
    assert result.counts[0]["count"] == pytest.approx((fed.rows["arm"] == "old").sum(), abs=20)


def test_a_negative_time_is_refused_and_only_its_site_learns_the_details(fed):
    with pytest.raises(JobError, match=r"site a failed its check.*negative time") as failure:
        fed.client.tabulate(outcome="status", time="faulty")
    assert "4321" not in str(failure.value) + str(fed.log("a"))
    assert "negative time in 1 of its rows, such as -4321" in fed.site("a", "check").stderr


def test_no_events_anywhere_gives_an_interval_and_says_why(fed):
    with warnings.catch_warnings(action="ignore", category=FedSpnWarning):
        result = fed.client.tabulate(outcome="never", time="days", where="days > 5")
    assert estimates(result.survival) == [None] * 6
    assert all(point["low"] > 0.98 and point["high"] == 1 for point in result.survival)
    page = text.render(result.presentation())
    assert "few or no events of never = true" in page
    assert "chooses patients by how their follow-up ended" in page


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outcome": "end"}, "--censored"),
        ({"time": "seen"}, "holds dates"),
        ({"time": None}, "an outcome only with a time"),
        ({"by": "status"}, "cannot be grouped by 'status'"),
    ],
)
def test_a_mistake_is_refused_before_any_site_is_asked(fed, options, cause):
    with pytest.raises(InputError, match=cause):
        fed.client.start_tabulation(**ASKED | options)


def test_a_study_reports_curves_from_its_snapshot(fed):
    steps = ["tabulate", {"tabulate": {"time": None}}]
    asked = {"name": "times", "where": "arm = old", "columns": "arm", "steps": steps}
    study = fed.client.run_study(asked | ASKED | {"entry": "since"})
    rows = fed.rows[fed.rows["arm"] == "old"]
    expected = kaplan_meier(rows, rows["since"])
    np.testing.assert_allclose(study.to_frames()["survival"]["estimate"], expected, atol=0.01)
    assert (study.steps[1].result.by, study.steps[1].result.survival) == ("status", ())
    page = text.render(study.presentation())
    assert page.count("Selection of the cohort (step 1)") == 1
    assert "Survival was estimated by the actuarial method" in page


def test_the_console_asks_for_curves_and_draws_them(fed):
    with research_app(fed.folder.profile, Guard("a-token-for-this-test")) as app:
        browser = app.test_client()
        browser.get("/?token=a-token-for-this-test")
        token = re.search(r'name="form_token" value="(\w+)"', browser.get("/tables/new").text)[1]
        form = {"form_token": token, "purpose": "A test", "outcome": "end", "time": "days"}
        refused = browser.post("/tables/new", data=form).text
        assert re.search(r'id="censored-error">[^<]*competing event', refused)
        job = browser.post("/tables/new", data=form | {"censored": "none"}).location.split("/")[-1]
        point = fed.client.tabulation(job).incidence[0]
        page, download = (browser.get(f"/tables/{job}{end}").text for end in ("", "/csv"))
    assert page.count("<polygon") == 3
    assert f"{point['low']:.1%} to {point['high']:.1%}" in page
    assert str(point["estimate"]) in download
