"""Starting, finding and cancelling jobs in the research console, without a browser."""

import html
import re

import pytest

from fedspn import InputError, NotFoundError
from fedspn.base.wire.job_filter import filter_here, listing_request
from fedspn.base.wire.manifests import check_queriers
from fedspn.v1 import job_pb2 as pb
from services.console.guard import Guard
from services.console.research import job_list, research_app
from services.coordinator.registry import Registry

TOKEN = "a-token-for-this-test"
VALID = {"name": "from-form", "purpose": "A test", "components": "3"}


@pytest.fixture(scope="module")
def browser(small):
    with research_app(small.folder.profile, Guard(TOKEN)) as app:
        client = app.test_client()
        client.get(f"/?token={TOKEN}")
        yield client


def send(browser, path, form):
    token = re.search(r'name="form_token" value="(\w+)"', browser.get(path).text)[1]
    return browser.post(path, data=form | {"form_token": token})


def problems(page):
    found = re.findall(r'id="(\w+)-error">(.*?)</p>', page.text)
    return {name: html.unescape(words) for name, words in found}


def listed(page):
    return re.findall(r"<td>([0-9a-f]{8})</td>", page.text)


def test_the_form_offers_the_real_sites_columns_and_values(browser):
    page = browser.get("/jobs/new").text
    assert re.findall(r'name="sites" value="(\w+)"', page) == ["a", "b", "c"]
    outcome = re.search(r'<select id="outcome".*?</select>', page, re.S)[0]
    assert re.findall(r'value="(\w+)"', outcome) == [f"x{i}" for i in range(1, 9)]
    values = re.search(r'data-column="x1">.*?</optgroup>', page, re.S)[0]
    assert re.findall(r'value="(\w+)"', values) == ["false", "true"]


@pytest.mark.parametrize(
    ("name", "typed", "words"),
    [
        ("name", "two words", "cannot name a model"),
        ("purpose", "   ", "This is needed"),
        ("components", "1.000", "whole number"),
        ("components", "5,000", "at most 4096"),
        ("epsilon", "1,000", "could mean 1000 or 1"),
        ("epsilon", "nan", "Give a number"),
        ("epsilon", "0", "at least 0.001"),
        ("delta", "0,001", "goes with epsilon"),
        ("outcome", "nothing", "not on offer"),
        ("event", "true", "choose the outcome too"),
        ("sites", "nowhere", "not on offer"),
        ("queriers", "nobody/*", "“Who may query” matches no client"),
        ("queriers", "alice", "MEMBER/NAME"),
        ("where", "x1 and then", "x1 and then"),
    ],
)
def test_an_error_is_beside_its_field_and_the_form_is_kept(browser, name, typed, words):
    page = send(browser, "/jobs/new", VALID | {"seed": "17", name: typed})
    assert page.status_code == 400
    assert list(problems(page)) == [name]
    assert words in problems(page)[name] and "--" not in problems(page)[name]
    assert 'value="17"' in page.text


def test_a_job_says_what_was_asked_and_is_cancelled_only_after_a_question(browser, small):
    form = VALID | {"method": "joint", "iterations": "1,000", "validate": "on"}
    path = send(browser, "/jobs/new", form | {"sites": ["a", "b", "c"]}).location
    job = small.client.job_info(path.rpartition("/")[2])
    assert job.terms == {
        "Sites": "a, b, c",
        "Method": "joint",
        "Components": "3",
        "Iterations": "1000",
        "Epsilon": "none, so no noise is added",
    }
    assert browser.get(f"/jobs/find?id={job.id[:6].upper()}").location == path
    assert "<dt>Iterations</dt>" in browser.get(f"/jobs/{job.id[:8]}").text
    assert "Cancel this job?" in browser.get(f"{path}/cancel").text
    assert not small.client.job_info(job.id).done
    send(browser, f"{path}/cancel", {})
    assert small.client.job_info(job.id).state == "cancelled"
    assert small.json("jobs", "show", job.id[:8])["terms"] == job.terms


def test_the_job_of_a_deleted_model_says_so(browser, small):
    job = small.client.train("short-lived", components=3)
    assert "It is ready" in browser.get(f"/jobs/{job.id}").text
    small.client.delete_model("short-lived")
    page = browser.get(f"/jobs/{job.id}").text
    assert "Its model is gone" in page and "It is ready" not in page


def test_lists_page_and_filter(browser, small, monkeypatch):
    monkeypatch.setattr(job_list, "PAGE_SIZE", 2)
    forms = [{"purpose": "A test", "by": by} for by in ("x1", "x2", "")]
    ids = [send(browser, "/tables/new", form).location.rpartition("/")[2] for form in forms]
    for job_id in ids:
        small.client.tabulation(job_id)
    first = browser.get("/tables?state=succeeded")
    assert listed(first) == [ids[2][:8], ids[1][:8]]
    older = html.unescape(re.search(r'id="older" href="(.*?)"', first.text)[1])
    assert listed(browser.get(older))[0] == ids[0][:8]
    assert ids[2][:8] not in listed(browser.get("/jobs?kind=train"))
    assert ids[2][:8] not in listed(browser.get("/jobs?state=failed"))
    with pytest.raises(InputError, match="give one of"):
        small.client.list_jobs(kind="cooking")
    with pytest.raises(NotFoundError):
        small.client.job_info("no-such-job")


def made_up_jobs(count):
    kinds = (pb.JOB_KIND_TABULATE, pb.JOB_KIND_TRAIN, pb.JOB_KIND_PRIVATE_TRAIN)
    return [
        pb.Job(request=pb.JobRequest(job_id=f"{i:08x}" * 4, kind=kinds[i % 3]))
        for i in range(count)
    ]


def test_the_registry_lists_every_job_once_however_many_there_are(tmp_path):
    registry, jobs = Registry(tmp_path), made_up_jobs(230)
    for job in jobs:
        registry.add_job(job, pb.JobSpec())
    assert list(registry.jobs()) == jobs[::-1]
    assert list(registry.jobs(before=jobs[120].request.job_id)) == jobs[119::-1]
    registry.database.close()


def test_the_listing_of_an_older_coordinator_is_filtered_by_the_client():
    jobs = made_up_jobs(9)
    request = listing_request(None, "train", jobs[7].request.job_id[:8], 3)
    assert filter_here(jobs[::-1], request) == [jobs[5], jobs[4], jobs[2]]


@pytest.mark.parametrize("patterns", [["*"], ["no*"], ["*ice"], ["*/alice"], ["late/*", "north/a"]])
def test_queriers_that_can_match_a_client_are_accepted(patterns):
    assert check_queriers(patterns, ["north", "river"]) is None


@pytest.mark.parametrize("patterns", [["nobody/*"], ["x*"], ["North/*"], ["north/*,river/*"]])
def test_queriers_that_match_nobody_are_refused(patterns):
    with pytest.raises(InputError, match="nobody could query"):
        check_queriers(patterns, ["north", "river"])
