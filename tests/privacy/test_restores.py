"""A party is restored from a backup in the middle of a job with noise, and all that is opened is
recorded. Two sums under the same noise would differ by exactly the patient that was added.

`make faults` tries every role at every point. `make test-slow` tries the worst few.
"""

import shutil
import sqlite3
from collections import defaultdict
from contextlib import closing
from itertools import product

import pytest

from fedspn import JobError
from tests.federation import eventually, small_sites
from tests.resilience.instrumented import InstrumentedFederation

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error:data was damaged"),  # a crash is no such fault
]
ROLES = {
    "first holder": "a",
    "second holder": "b",
    "helper": "helper-1",
    "data-only site": "c",
    "coordinator": "coordinator",
}
POINTS = {
    "table": ["before count 0", "before count 1", "noise dealt 1", "opened 1"],
    "model": [
        "before measure 1",
        "before measure 2",
        "noise dealt 2",
        "opened 2",
        "before measure 5",
        "opened 5",
        "before measure 8",
        "opened 8",
        "before store 0",
    ],
}
"""The first holder waits there. Parts 2, 5 and 8 open the counts, the pairs and the scores."""
WORST = [("data-only site", "table", "opened 1", True), ("first holder", "model", "opened 2", True)]


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("restores")
    with InstrumentedFederation(path, small_sites(path), holders=2, helpers=1) as federation:
        yield federation


def back_up(fed, name, backup):
    state = fed.folder.path / name
    shutil.copytree(state, backup, ignore=shutil.ignore_patterns("*.db*", "*.partial"))
    (database,) = state.glob("*.db")
    with closing(sqlite3.connect(database)) as source:
        source.execute("VACUUM INTO ?", (str(backup / database.name),))


def restore(fed, names, backups, *, add_patient):
    """The first holder is killed too, as if by the same power cut, so the job must try again."""
    fed.kill(*{*names, "a"})
    for name in names:
        shutil.rmtree(fed.folder.path / name)
        if (backups / name).exists():
            shutil.copytree(backups / name, fed.folder.path / name)
    for site in "abc" if add_patient else "":
        with (fed.folder.path.parent / f"{site}.csv").open("a") as table:
            table.write("1,0,1,1,0,1,0,1\n")
    fed.start(*{*names, "a"})


def interrupted_job(fed, kind, point, names, backups, *, add_patient, backed_up="before check 0"):
    """Returns what was recorded, and why the job failed, if it did."""
    fed.control("a", "hold_at", backed_up or point)
    if kind == "table":
        job = fed.client.start_tabulation("x1", epsilon=1)
    else:
        job = fed.client.train("m", epsilon=8, components=3, holdout=0.3, wait=False)
    if backed_up:
        eventually(lambda: fed.control("a", "is_held"))
        for name in names:
            back_up(fed, name, backups / name)
        fed.control("a", "hold_at", point)
    eventually(lambda: fed.control("a", "is_held"))
    restore(fed, names, backups, add_patient=add_patient)
    try:
        fed.client.watch_job(job.id)
    except JobError as error:
        return fed.recorded(job.id), str(error)
    return fed.recorded(job.id), None


def distinct(records, what, *keys):
    """For each combination of the keys, the different values of `what`."""
    found = defaultdict(set)
    for entry in records:
        if what in entry:
            found[tuple(entry[key] for key in keys)].add(str(entry[what]))
    return found


def assert_nothing_is_opened_twice(records, failure):
    assert all(len(sums) == 1 for sums in distinct(records, "opened", "part").values())
    dealings = [entry for entry in records if "noise" in entry]
    assert all(len(each) == 1 for each in distinct(dealings, "attempt", "part", "holder").values())
    if failure:
        assert "Its epsilon stays spent" in failure
    else:
        assert distinct(records, "opened", "part")


def pytest_generate_tests(metafunc):
    if "role" in metafunc.fixturenames:
        every = [
            (role, kind, point, add_patient)
            for role, kind, add_patient in product(ROLES, POINTS, (False, True))
            for point in POINTS[kind]
        ]
        cases = every if metafunc.config.getoption("--every-restore") else WORST
        metafunc.parametrize(("role", "kind", "point", "add_patient"), cases)


def test_no_restore_opens_a_second_sum(fed, tmp_path, role, kind, point, add_patient):
    records, failure = interrupted_job(
        fed, kind, point, [ROLES[role]], tmp_path, add_patient=add_patient
    )
    assert_nothing_is_opened_twice(records, failure)
    if point.startswith("before") and (kind == "table" or role in ("helper", "coordinator")):
        assert failure is None


def test_a_table_that_changes_while_a_site_restarts_neither_fails_the_job_nor_enters_it(
    fed, tmp_path
):
    records, failure = interrupted_job(
        fed, "model", "before measure 5", [], tmp_path, add_patient=True
    )
    assert failure is None
    assert_nothing_is_opened_twice(records, failure)
    assert len(distinct(records, "opened", "part")) == 3


@pytest.mark.parametrize("add_patient", [False, True])
def test_a_site_that_forgot_its_holdout_fails_the_job_whether_or_not_its_table_changed(
    fed, tmp_path, add_patient
):
    records, failure = interrupted_job(
        fed, "model", "before measure 8", ["c"], tmp_path, add_patient=add_patient, backed_up=None
    )
    assert "site c was restored or lost its disk" in failure
    assert set(distinct(records, "opened", "part")) == {(2,), (5,)}


def test_if_every_holder_forgets_at_once_the_second_sum_has_new_noise(fed, tmp_path):
    """This costs one more measurement. It also shows that the record can see a second opening."""
    holders = list(fed.roster.holders)
    records, failure = interrupted_job(
        fed, "table", "opened 1", holders, tmp_path, add_patient=True
    )
    assert failure is None
    assert len(distinct(records, "opened", "part")[(1,)]) == 2
    assert [len(each) for each in distinct(records, "noise", "holder").values()] == [2, 2, 2]
