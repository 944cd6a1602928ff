"""No single party is taken at its word: not the first holder, and not a site."""

from dataclasses import replace

import numpy as np
import pytest

from fedspn import FedSpnWarning, JobError
from fedspn.v1.measurement_pb2 import Announcement
from services.party.work import announcing
from spn.dp import training
from spn.dp.announcements import AnnouncementError, check_against_own_fit
from spn.dp.mechanism import Mechanism
from spn.learning.plan import Plan
from tests.federation import write_sites
from tests.privacy.test_mechanism import (  # noqa: F401 (a fixture)
    EVERY_ROW,
    OPTIONS,
    SIZES,
    skewed_rows,
    statistics,
)
from tests.resilience.instrumented import InstrumentedFederation

PLAN = Plan(SIZES, 1, OPTIONS, 1)
EXTREMES = [np.nan, np.inf, 1e300, -1e300, 1e9, 4000, 60, -60, 1e-9, 1e-160, 1e-300, 0]


def test_whatever_a_site_accepts_keeps_each_row_within_the_sensitivity(statistics):  # noqa: F811
    rng, verdicts = np.random.default_rng(0), []
    for number in (1, 2, 5):
        honest = statistics[number]
        for name in announcing._announced_names(honest):
            for extreme in EXTREMES:
                array = np.array(getattr(honest, name), float)
                odd = extreme * rng.choice([-1, 1], array.shape) if rng.integers(2) else extreme
                changed = np.where((rng.random(array.shape) < 0.6) & (array != 0), odd, array)
                payload = announcing.encode(replace(honest, **{name: changed}))
                try:
                    accepted = announcing.checked_statistic(payload, PLAN, number)
                except AnnouncementError:
                    verdicts.append("refused")
                    continue
                verdicts.append("accepted")
                rows = EVERY_ROW[rng.choice(len(EVERY_ROW), 40)]
                moves = [Mechanism.part(accepted, row[None]) for row in rows]
                longest = np.linalg.norm(moves, axis=1).max()
                assert longest <= Mechanism.sensitivity(accepted.size), (name, extreme)
    assert min(verdicts.count("refused"), verdicts.count("accepted")) > 20


def test_a_site_accepts_each_statistic_only_when_it_is_due(statistics):  # noqa: F811
    due = {0: [0, 1], 1: [1], 2: [2, 3, 4], 5: [5]}
    for announced, numbers in due.items():
        payload = announcing.encode(statistics[announced])
        for number in range(6):
            if number in numbers:
                assert announcing.checked_statistic(payload, PLAN, number).size
            else:
                with pytest.raises(AnnouncementError):
                    announcing.checked_statistic(payload, PLAN, number)


def test_a_malformed_announcement_is_refused(statistics):  # noqa: F811
    message = Announcement.FromString(announcing.encode(statistics[1]))
    message.arrays[0].shape[:] = message.arrays[0].shape[::-1]
    payloads = [b"\xff", Announcement(kind="CrossTabulation").SerializeToString()]
    for payload in [*payloads, message.SerializeToString()]:
        with pytest.raises(AnnouncementError):
            announcing.checked_statistic(payload, PLAN, 1)


def test_a_second_fit_with_other_random_numbers_agrees_with_the_first():
    """Floats that differ in their last bits make a fit draw other numbers, as another seed does."""
    rows, costs = skewed_rows(3000), training.mechanisms(OPTIONS, 3, 1)
    plans = [replace(PLAN, options=OPTIONS.model_copy(update={"seed": seed})) for seed in (0, 1)]
    fits, measured = [training.fit(plan, costs, bool) for plan in plans], None
    rng = np.random.default_rng(0)
    for cost in costs:
        first, _ = (training.advance(fit, measured) for fit in fits)
        noise = rng.normal(0, cost.deviation(first.size) * 2**20, first.size)
        measured = first, cost.read(cost.part(first, rows) + noise)
    first, second = (training.advance(fit, measured).parameters for fit in fits)
    check_against_own_fit(first, second, PLAN)
    with pytest.raises(AnnouncementError):
        check_against_own_fit(replace(first, log_leaves=first.log_leaves[:, ::-1]), second, PLAN)


def patients(count, seed):
    """Synthetic. x1 mostly follows x2, and is 1 in about a third of the rows."""
    rng = np.random.default_rng(seed)
    rows = (rng.random((count, 4)) < 0.3).astype(int)
    rows[:, 0] = rows[:, 1] ^ (rng.random(count) < 0.1)
    return rows


@pytest.fixture(scope="module")
def honest_federation(tmp_path_factory):
    """The site `d` only gives data, and codes the outcome the other way round."""
    path = tmp_path_factory.mktemp("lies")
    tables = [patients(count, count) for count in (900, 800, 700, 300)]
    tables[3][:, 0] ^= 1
    with InstrumentedFederation(path, write_sites(path, tables), holders=3) as federation:
        yield federation


@pytest.fixture
def fed(honest_federation):
    yield honest_federation
    for party in honest_federation.parties:
        honest_federation.control(party, "lie")


def failed_checks(fed, model):
    """As each site's own people see it."""
    shown = {site: fed.site_json(site, "models")["models"] for site in fed.parties}
    return [s for s in shown for m in shown[s] if m["name"] == model and m["failed_check"]]


@pytest.mark.slow
def test_a_site_that_reverses_the_outcome_is_told_and_the_operator_hears_only_of_some_site(fed):
    with pytest.warns(FedSpnWarning, match="contradict") as caught:
        fed.client.train("reversed", outcome="x1", components=4, iterations=2)
    assert "site d" not in str(caught[0].message)
    assert failed_checks(fed, "reversed") == ["d"]
    fed.client.train("sound", outcome="x1", components=4, iterations=2, sites=["a", "b", "c"])
    assert not fed.client.model_info("sound").warnings


@pytest.mark.slow
def test_with_noise_only_that_site_is_told(fed):
    fed.client.train("noisy", outcome="x1", components=4, epsilon=20)
    assert failed_checks(fed, "noisy") == ["d"]
    assert not fed.client.model_info("noisy").warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lie", "options"), [({"slope": -500}, {"outcome": "x1"}), ({"part": -20}, {"epsilon": 1})]
)
def test_a_site_whose_sums_are_too_large_for_its_rows_is_named(fed, lie, options):
    fed.control("d", "lie", **lie)
    with pytest.raises(JobError, match="site d gave sums that its rows cannot add up to"):
        fed.client.train("spoilt", components=4, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lie", "message"),
    [
        ({"Pairs": {"features": 1e200}}, "refuses what site a announced: `features` is out of"),
        (
            {"Result": {"log_weights": 2}},
            "refuses what site a announced: the model's probabilities",
        ),
        ({"Result": {"reverse": 1}}, "site a and site b fitted different models"),
    ],
)
def test_what_the_first_holder_announces_is_checked(fed, lie, message):
    fed.control("a", "lie", **lie)
    with pytest.raises(JobError, match=message):
        fed.client.train("spoilt", components=4, epsilon=20)
    assert not fed.share_files("b", "spoilt*.shares")


@pytest.mark.slow
def test_a_holder_refuses_a_manifest_that_is_not_the_signed_jobs(tmp_path):
    """Only the first three holders compute, so `d` takes the model from them."""
    files = write_sites(tmp_path, [patients(100, seed) for seed in range(4)])
    with InstrumentedFederation(tmp_path, files) as federation:
        for holder in "abc":
            federation.control(holder, "lie", queriers=True)
        with pytest.raises(JobError, match="site d refuses the manifest of site a"):
            federation.client.train("m", outcome="x1", components=4, queriers="coordinator/*")
