"""One flipped bit at a real party gives the right result or a report, and never a wrong number.

`make faults` injects over a thousand, and prints what became of them.
"""

import hashlib
import warnings
from collections import Counter

import numpy as np
import pytest

from fedspn import FedSpnError, FedSpnWarning, JobError
from services.party.state.share_store import read_shares
from tests.federation import Federation, assert_close, binary_rows, small_sites
from tests.resilience.instrumented import InstrumentedFederation
from tests.tabulation.synthetic import binary_schema_with_a_number

pytestmark = pytest.mark.slow
ROWS = binary_rows(400, 8, 7)
STACK = {"components": 6, "iterations": 2}
OPTIONS = {
    "stack": STACK,
    "average": STACK | {"method": "average"},
    "outcome": STACK | {"outcome": "x1"},
    "survival": STACK | {"outcome": "x1", "time": "x7"},
}
UNLIMITED = dict.fromkeys(
    ("client_rows", "sponsor_rows", "client_requests_per_minute", "sponsor_requests_per_minute"),
    10**9,
)


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Three holders, so that there is no spare one, and the site `d`, which only gives data."""
    path = tmp_path_factory.mktemp("flips")
    schema = binary_schema_with_a_number(path)
    federation = InstrumentedFederation(path, small_sites(path, 4), schema, holders=3)
    for name in federation.parties:
        with federation.settings(name) as config:
            config["policy"]["budgets"] = UNLIMITED
    with federation:
        federation.client.train("m", **STACK)
        federation.expected = federation.reference("m@1")(ROWS)
        yield federation


def densities(count, **options):
    def ask(fed):
        return fed.client.model("m", **options).log_density(ROWS[:count]) - fed.expected[:count]

    return ask


def sample(fed):
    """A wrong draw looks like a right one. So a fault must either be reported, or alter no message:
    `test_redundancy.py` shows that for any protocol. Here the cells that are given must stay."""
    return fed.client.model("m").sample(20, {"x1": 1})["x1"].to_numpy(float) - 1


def training(kind):
    def train(fed):
        version = fed.client.train(kind, **OPTIONS[kind]).version
        try:
            return fed.reference(f"{kind}@{version}")(ROWS)
        finally:
            fed.client.delete_model(kind)

    return train


def summaries(fed):
    result = fed.client.tabulate("x1", summary="x8", where="x2 = false")
    figures = result.to_frame("summaries")[["count", "mean", "sd", "q1", "median", "q3"]]
    return np.append(figures, result.to_frame("flow")["patients"])


def table(fed):
    return np.array([entry["count"] or 0 for entry in fed.client.tabulate("x1").counts], float)


def curves(fed):
    result = fed.client.tabulate("x2", outcome="x1", time="x7", columns="x2")
    return result.to_frame("survival")[["estimate", "at_risk", "events"]].to_numpy()


def regression(fed):
    effects = fed.client.regress("x1", ["x2", "x3"], measure="risk-difference", exact=True).effects
    return np.array([[effect["estimate"], effect["standard_error"]] for effect in effects])


def hazard_ratios(fed):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Hazards do not look proportional")
        result = fed.client.regress("x1", "x2", time="x6", exact=True)
    (effect,), (check,) = result.effects, result.proportional_hazards
    return np.array([effect["estimate"], effect["standard_error"], check["statistic"] / 100])


def validation(fed):
    result = fed.client.validate("m", target="x1", exact=True)
    figures = result.auc, result.brier, result.calibration_slope, result.calibration_intercept
    return np.array([result.rows, result.events, *figures], float)


def survival_validation(fed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not any(model.name == "timed" for model in fed.client.list_models()):
            fed.client.train("timed", outcome="x1", time="x7", **STACK)
    result = fed.client.validate("timed", sites="d", exact=True)
    return np.array([result.events, result.observed, result.auc, result.c_index], float)


def refresh(fed):
    fed.client.refresh_model("m")
    return fed.reference("m@1")(ROWS) - fed.expected


# What is done, how far its result may be off, the kinds of fault, and its part of all faults.
WORK = {
    "small query": (densities(2), 1e-4, ("message", "share", "share", "model", "disk"), 0.3),
    "query of 100 rows": (densities(100), 1e-4, ("message", "share", "share", "model"), 0.05),
    "verified batch": (densities(400, verify=True), 1e-4, ("message", "share", "share"), 0.15),
    "sample": (sample, 0, ("message", "share", "share", "model", "disk"), 0.12),
    "summaries": (summaries, 0, ("message", "share", "share"), 0.01),
    "stack": (training("stack"), 1e-4, ("message", "share", "share"), 0.1),
    "average": (training("average"), 1e-4, ("message", "share", "share"), 0.05),
    "outcome": (training("outcome"), 1e-3, ("message", "share", "share"), 0.03),
    "survival": (training("survival"), 1e-3, ("message", "share"), 0.01),
    "table": (table, 0, ("message", "share", "share"), 0.1),
    "curves": (curves, 0, ("message", "share", "share"), 0.01),
    "regression": (regression, 1e-4, ("message", "share", "share"), 0.01),
    "hazard ratios": (hazard_ratios, 1e-4, ("message", "share"), 0.005),
    "validation": (validation, 1e-3, ("message", "share", "model"), 0.01),
    "survival validation": (survival_validation, 1e-3, ("message", "share"), 0.002),
    "refresh": (refresh, 1e-9, ("message", "share", "share", "model", "disk"), 0.1),
}


def flip_on_disk(fed, party, rng):
    """Half of the time, as if before the file's checksum was taken. Returns what undoes it."""
    (path,) = fed.share_files(party, "m@1.*.shares")
    original, leaves = path.read_bytes(), read_shares(path).log_leaves
    data = bytearray(original)
    data[original.index(leaves) + rng.integers(len(leaves))] ^= 1 << rng.integers(8)
    if rng.integers(2):
        data[-32:] = hashlib.sha256(data[:-32]).digest()
    path.write_bytes(data)
    return lambda: path.exists() and path.write_bytes(original)


def outcome_of(fed, work, expected, tolerance, party):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            error = np.abs(work(fed) - expected).max()
        except FedSpnError as failure:
            assert f"site {party}" in str(failure)
            return "refused, naming the site"
    reports = [str(each.message) for each in caught if each.category is FedSpnWarning]
    if not error <= tolerance:
        return "wrong"
    if not reports:
        return "right"
    named = any(f"site {party}" in report for report in reports)
    return "right, after a report that names the site" if named else "right, after a report"


def inject(fed, work, tolerance, kinds, count, seed):
    rng, outcomes, holders = np.random.default_rng(seed), Counter(), fed.roster.holders
    work(fed)  # the first run also loads the model
    for party in fed.parties:
        fed.control(party, "disarm")
    expected = work(fed)
    chances = {party: fed.control(party, "disarm")[0] for party in fed.parties}
    expected = expected * 0 if work is sample or np.abs(expected).max() < 1e-4 else expected
    for number in range(count):
        kind, undo = kinds[(number + seed) % len(kinds)], bool
        if kind == "disk":
            undo = flip_on_disk(fed, party := str(rng.choice(holders)), rng)
        else:
            party = str(rng.choice([name for name in fed.parties if chances[name][kind]]))
            place = int(rng.integers(chances[party][kind]))
            fed.control(party, "flip_at", kind, place, int(rng.integers(2**32)))
        outcome = outcome_of(fed, work, expected, tolerance, party)
        assert kind == "disk" or fed.control(party, "disarm")[1] == 1
        undo()
        outcomes[kind, outcome] += 1
    return outcomes


def report(name, outcomes):
    print(f"\n{name}: {outcomes.total()} faults")
    for (kind, outcome), count in sorted(outcomes.items()):
        print(f"  {kind}: {count} {outcome}")


@pytest.mark.parametrize("name", WORK)
def test_no_flipped_bit_changes_a_result_unreported(fed, name, request):
    work, tolerance, kinds, part = WORK[name]
    count = max(len(kinds) - 1, round(part * request.config.getoption("--flips")))
    outcomes = inject(fed, work, tolerance, kinds, count, request.config.getoption("--fault-seed"))
    report(name, outcomes)
    assert not [kind for kind, outcome in outcomes if outcome == "wrong"]
    named = "right, after a report that names the site"
    assert {outcome for kind, outcome in outcomes if kind == "message"} == {named}


def test_a_batch_that_is_not_verified_is_safe_from_damaged_messages_and_models(fed, request):
    """Only a flip in a share that is being worked on can go unnoticed. This prints how often."""
    count = max(8, request.config.getoption("--flips") * 3 // 10)
    kinds = ("message", "share", "share", "share", "model")
    report("batch", outcomes := inject(fed, densities(400), 1e-4, kinds, count, 0))
    assert {kind for kind, outcome in outcomes if outcome == "wrong"} <= {"share"}


@pytest.mark.filterwarnings("ignore:data was damaged")
def test_a_holder_that_keeps_failing_is_named_and_no_number_is_given(fed):
    fed.control("b", "flip_at", "share", None, 0)
    try:
        with pytest.raises(FedSpnError, match=r"no answer: .*site b.*memory and the disk of b"):
            fed.client.model("m").log_density(ROWS[:2])
        with pytest.raises(JobError, match="damaged in 3 attempts: site b computed two different"):
            fed.client.train("never", **STACK)
    finally:
        fed.control("b", "disarm")
    assert not fed.share_files("a", "never*.shares")
    assert fed.metrics("b")["fedspn_faults_total"] >= 6


def test_with_a_spare_holder_a_damaged_share_is_left_out_and_then_replaced(tmp_path):
    """The share is damaged before any checksum is taken, so only the other holders can tell."""
    with Federation(tmp_path, small_sites(tmp_path, 4)) as federation:
        client = federation.client
        client.train("m", **STACK)
        expected = federation.reference("m@1")(ROWS)
        (path,) = federation.share_files("b", "*.shares")
        stored = read_shares(path)
        stored.log_leaves = bytes([stored.log_leaves[0] ^ 1]) + stored.log_leaves[1:]
        stored.ClearField("checksum")
        framed = b"fedspn shares 1\n" + stored.SerializeToString()
        path.write_bytes(framed + hashlib.sha256(framed).digest())
        for count in (2, 400):
            with pytest.warns(
                FedSpnWarning, match="asked again without site b: the model's shares"
            ):
                assert_close(client.model("m").log_density(ROWS[:count]), expected[:count])
        with pytest.warns(FedSpnWarning, match="shares of site b were damaged, and have been"):
            client.refresh_model("m")
        assert_close(federation.reference("m@1")(ROWS), expected, 1e-9)
