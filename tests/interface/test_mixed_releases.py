"""Parties and clients of each release, beside today's."""

import json
import subprocess
import sys

import pytest

from benchmarks.earlier import starting_from
from fedspn import JobError
from tests.federation import Federation, assert_close, binary_rows, small_sites
from tests.released import COMMITS, released_environment

pytestmark = pytest.mark.slow
ROWS = binary_rows(300, 8, 1)
PROGRAM = """
import json, sys
from fedspn import Client
model, rows = Client.from_profile(sys.argv[1]).model("m"), json.load(sys.stdin)
print(json.dumps([model.log_density(rows[:2]).tolist(), model.log_density(rows).tolist()]))
"""


@pytest.mark.parametrize("release", COMMITS)
def test_a_released_client_gets_its_answers(small, release, tmp_path):
    command = [sys.executable, "-P", "-c", PROGRAM, small.folder.profile]
    environment = released_environment(tmp_path, release)
    printed = subprocess.check_output(
        command, input=json.dumps(ROWS.tolist()), env=environment, text=True
    )
    few, many = json.loads(printed)
    expected = small.reference(f"m@{small.client.model_info('m').version}")(ROWS)
    assert_close(few, expected[:2])
    assert_close(many, expected)


@pytest.mark.parametrize("old", ["b", "d"], ids=["a holder", "a data-only site"])
def test_a_party_of_release_0_2_takes_part_in_all_but_jobs_with_noise(tmp_path, old):
    code = released_environment(tmp_path / "code", "0.2")["PYTHONPATH"]
    federation = Federation(tmp_path, small_sites(tmp_path, 4), holders=3)
    with starting_from(code):
        federation.start(old)
    with federation:
        client = federation.client
        with pytest.raises(JobError, match=f"site {old} must be upgraded before this job"):
            client.tabulate(epsilon=1)
        with pytest.raises(JobError, match=f"site {old} must be upgraded before this job"):
            client.tabulate(exact=True)
        with pytest.raises(JobError, match=f"site {old} must be upgraded before this job"):
            client.train("learned", structure="learned")
        assert client.tabulate("x1").counts
        client.train("plain", components=4, iterations=1)
        client.train("m", method="joint", components=4, iterations=1, outcome="x1", holdout=0.1)
        client.refresh_model("m")
        if old == "b":  # it knows no refresh of many versions, so each gets a job as before
            client.train("plain", components=4, iterations=1)
            jobs = federation.json("models", "refresh", "plain", "--all")["jobs"]
            assert [job["state"] for job in jobs] == ["succeeded"] * 2
        for rows in (ROWS[:2], binary_rows(1200, 8, 1)):  # a query of each kind
            assert_close(client.model("m").log_density(rows), federation.reference("m@1")(rows))
