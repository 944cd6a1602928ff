"""Sites apart from holders. Sites a to d hold shares with t = 1, and e and f only give data."""

import numpy as np
import pytest

from benchmarks.datasets import write_table
from fedspn import InputError, JobError, UnavailableError
from services.party.state.database import PartyState
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.model.evaluation import log_density
from tests.federation import (
    Federation,
    assert_close,
    binary_rows,
    cli_json,
    once_at,
    small_sites,
)

pytestmark = pytest.mark.slow
ROWS = binary_rows(40, 8, 99)
TABLES = [binary_rows(300 + 40 * i, 8, i) for i in range(6)]


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("casts")
    federation = Federation(path, small_sites(path, 6), holders=4)
    with federation.settings("f") as config:
        config["policy"] |= {
            "min_sites": 3,
            "holders": ["a", "b", "c", "d"],
            "queriers": ["coordinator/*"],
        }
    with federation:
        yield federation


def train(fed, name, **options):
    return fed.client.train(name, **{"queriers": "coordinator/*"} | options)


@pytest.mark.parametrize("method", ["stack", "average"])
def test_the_model_is_that_of_all_six_and_only_holders_keep_shares(fed, method):
    train(fed, method, method=method, components=30)
    plan = Plan((2,) * 8, 6, Options(method=method, components=30))
    twin = pool(plan, [fit_site(plan, site, table) for site, table in enumerate(TABLES)])
    assert_close(
        fed.client.model(method).log_density(ROWS), log_density(plan.circuit, twin, ROWS), 1e-3
    )
    assert [bool(fed.share_files(party, f"{method}@*")) for party in "abcdef"] == [True] * 4 + [
        False
    ] * 2


def test_every_other_kind_of_job_counts_their_rows_too(fed):
    pooled = np.concatenate(TABLES)
    counts = {(c["column"], c["value"]): c["count"] for c in fed.client.tabulate().counts}
    assert abs(counts["x1", "true"] - pooled[:, 0].sum()) <= 2
    for options in ({"method": "joint", "iterations": 4, "holdout": 0.1}, {"epsilon": 50}):
        train(fed, "m", components=4, outcome="x1", **options)
        assert fed.client.model("m").marginal("x1")[True] == pytest.approx(
            pooled[:, 0].mean(), abs=0.03
        )
        assert fed.client.model_info("m").trained_by == (*"abcdef",)


def test_a_site_sets_the_fewest_sites_and_who_may_query(fed):
    with pytest.raises(JobError, match=r"site f .* at least 3 sites, and this has 2"):
        train(fed, "few", sites=["a", "f"])
    with pytest.raises(JobError, match=r"site f .* lets only coordinator/\* query"):
        fed.client.train("open")
    for wrong, message in ((["a", "zz"], "no site called 'zz'"), ([], "sites is empty")):
        with pytest.raises(InputError, match=message):
            train(fed, "few", sites=wrong)


def test_a_new_site_disturbs_no_job_and_restarts_nobody(fed, tmp_path):
    pids = [fed.process(name).pid for name in fed.services]

    def join(_):
        fed.enrol("tiny", "party", like="e", data_only=True)
        fed.enrol("vault", "party", like="a")

    job = train(
        fed, "during", method="joint", components=4, iterations=8, progress=once_at("em", join, 1)
    )
    assert not [e for e in fed.log("coordinator") if e.get("id") == job.id and e["level"] != "info"]
    with fed.settings("tiny") as config:
        config["datasets"]["default"]["file"] = str(write_table(tmp_path / "tiny.csv", ROWS[:1]))
    with fed.settings("vault") as config:
        config["datasets"] = {}
    fed.start("tiny", "vault")
    with pytest.raises(JobError, match=r"site f .* does not let vault hold shares"):
        train(fed, "after")
    train(fed, "after", method="joint", components=4, iterations=3, sites=["a", "e", "tiny"])
    info = fed.client.model_info("after")
    assert (info.trained_by, info.parties) == (("a", "e", "tiny"), ("a", "b", "vault"))
    assert [fed.process(name).pid for name in fed.services][: len(pids)] == pids
    with pytest.raises(JobError, match=r"site f .* does not let vault hold shares"):
        fed.client.refresh_model("stack")  # though f holds none of that model's shares


def test_sites_that_are_off_block_neither_queries_nor_others_jobs(fed):
    fed.kill("a", "e", "f", "tiny")
    assert_close(fed.client.model("stack").log_density(ROWS), fed.reference("stack@1")(ROWS))
    with pytest.raises(UnavailableError, match="--sites can leave it out"):
        train(fed, "some")
    job = fed.json("train", "some", "--sites", "b, c", "--components", 4)
    assert fed.client.model_info("some").shares == dict.fromkeys(["b", "c", "vault"], "ok")
    assert PartyState(fed.folder.path / "d").job(job["id"]) is None
    fed.client.refresh_model("some")


def test_two_hospitals_and_a_helper_make_a_federation(tmp_path):
    files = small_sites(tmp_path, 2)
    result = cli_json(
        "simulate", *files, "--helpers", 1, "--relay", "--components", 4, "--query", files[0]
    )
    assert (result["sites"], result["parties"], result["threshold"], result["rows"]) == (
        2,
        3,
        1,
        300,
    )
