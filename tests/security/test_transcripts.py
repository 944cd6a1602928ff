"""What t parties, the coordinator and the gateway see, for very different private inputs."""

import base64
import json
import os
import subprocess
import sys
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from google.protobuf import descriptor_pool, message_factory

from fedspn import Client, FedSpnWarning, Model
from fedspn.v1 import coordinator_pb2, party_pb2, peer_pb2  # noqa: F401 (fills the pool)
from services.common.access import ACCESS
from services.local import processes
from smpc.algebra import field, gf2k, shamir
from smpc.channel import MessageKind
from smpc.in_process import run_parties
from smpc.protocols import multiplication, opening
from smpc.shares import Shared, SharedBits
from tests.federation import Federation, binary_rows, eventually, small_sites, write_sites
from tests.structure.synthetic import copied_columns
from tests.tabulation.synthetic import binary_schema_with_a_number

COALITION = ("a", "coordinator", "gateway")
PEER_RPCS = ("DistributeShares", "ReduceDegree", "OpenValues", "Exchange")
ON_A_TIMER = ("GetInventory", "Settle", "ExchangeNotices", "ListCharges", "ExchangePolicies")
"""The coordinator's housekeeping. It carries manifests and ids, whose sizes `RunStage` shows."""


class Recorded:
    def __init__(self, path):
        schema = binary_schema_with_a_number(path)
        self.path, self.federation = path, Federation(path, small_sites(path), schema)
        self.children = [self.spawn(service) for service in self.federation.services.values()]
        self.client = Client.from_profile(self.federation.folder.profile)
        self.models = 0

    def spawn(self, service):
        files = {"RECORD": f"{service.name}.jsonl", "FAULT": f"{service.name}.fault"}
        environment = os.environ | {
            f"FEDSPN_TEST_{k}": str(self.path / v) for k, v in files.items()
        }
        script, config = (
            Path(__file__).with_name("recorded_service.py"),
            self.federation.folder.config(service.name),
        )
        command = [
            sys.executable,
            "-P",
            script,
            "serve",
            service.role,
            "--config",
            config,
            "--tied",
        ]
        return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE)

    def run(self, tables, rows, most_rows=1200, **options):
        """What each member of the coalition recorded: a training and queries, or a table."""
        write_sites(self.path, tables)
        for name in COALITION:
            (self.path / f"{name}.jsonl").write_text("")
        self.models += 1
        if "measure" in options:
            with warnings.catch_warnings(action="ignore", category=FedSpnWarning):
                self.client.regress(**options)
        elif "validate" in options:
            self.client.validate(options.pop("validate"), **options)
        elif "by" in options:
            self.client.tabulate(**options)
        else:
            steps = {} if "epsilon" in options else {"iterations": 3}
            self.client.train(name := f"m{self.models:02}", **steps, **options)
            model = self.client.model(name)
            for count in (2, most_rows):  # a query of each kind
                model.log_density(np.resize(rows, (count, 8)))
            # As a released client asks, whose logarithm the holders take with truncations.
            released = self.client.model(name)._query
            released._description = replace(released._description, compact=frozenset())
            Model(released, None).log_density(np.resize(rows, (most_rows, 8)))
            if "time" in options:
                for count in (1, 120):
                    model.survival(np.resize(rows, (count, 8)))
            elif "forest" not in options:
                model.sample(9, dict(zip(("x1", "x2", "x3"), rows[0], strict=False)))
        return {
            name: [
                json.loads(line)
                for line in (self.path / f"{name}.jsonl").read_text().split("\n")[:-1]
            ]
            for name in COALITION
        }


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    setting = Recorded(tmp_path_factory.mktemp("recorded"))
    try:
        eventually(lambda: all(map(processes.is_ready, setting.federation.services.values())), 120)
        yield setting
    finally:
        setting.client.close()
        for child in setting.children:
            child.kill()
            child.communicate()


def without_signatures(message):
    """An ECDSA signature's length varies by a byte or two, with its random nonce alone.

    The validation figures, the counts and other results are opened on purpose.
    """
    for descriptor, value in message.ListFields():
        if descriptor.name in ("signature", "validation", "counts", "result"):
            message.ClearField(descriptor.name)
        elif descriptor.message_type and not descriptor.message_type.GetOptions().map_entry:
            for part in [value] if hasattr(value, "ListFields") else value:
                without_signatures(part)
    return message


def messages(name, records):
    for record in records:
        if "rpc" in record and record["rpc"] not in ON_A_TIMER:
            (full_name,) = (method for method in ACCESS if method.endswith("." + record["rpc"]))
            method = descriptor_pool.Default().FindMethodByName(full_name)
            data = base64.b64decode(record["data"])
            is_reply = name != "a" and method.containing_service.name == "PartyService"
            kind = method.output_type if is_reply else method.input_type
            if data:
                yield (
                    record["peer"],
                    record["rpc"],
                    message_factory.GetMessageClass(kind).FromString(data),
                )


def shape(transcript):
    """Sizes and rounds in order, for each sender, RPC and run. Only timing interleaves these."""
    streams = defaultdict(list)
    for name, records in transcript.items():
        for peer, rpc, message in messages(name, records):
            frame = getattr(message, "frame", message)
            streams[
                name, peer, rpc, getattr(frame, "run_id", ""), getattr(message, "stage", 0)
            ].append((without_signatures(message).ByteSize(), getattr(frame, "round", 0)))
    runs = defaultdict(list)
    for (name, peer, rpc, run_id, stage), sizes in streams.items():
        # Stages that run side by side, and a query's batches, come in any order.
        any_order = name == "coordinator" or rpc in ("Query", "AnswerQuery")
        runs[name, peer, rpc, (run_id.partition("/")[2], stage)].append(
            sorted(sizes) if any_order else sizes
        )
    return {key: sorted(each) for key, each in runs.items()}


def is_uniform(fractions):
    """Kolmogorov-Smirnov. An honest run fails it once in 10^9."""
    ordered, count = np.sort(fractions), len(fractions)
    assert count > 500
    return np.abs(ordered - np.arange(count) / count).max() < 3.3 / np.sqrt(count)


def openings_are_masked(transcript):
    """Less the coalition's own masks, what was opened must be uniform over 81 + 40 bits."""
    data = b"".join(base64.b64decode(record.get("opened", "")) for record in transcript["a"])
    return is_uniform(field.to_floats(np.frombuffer(data, field.ELEMENT), 121))


def shares_are_uniform(transcript):
    """All but the second round of large openings, which `openings_are_masked` judges."""
    opened = b"".join(base64.b64decode(record.get("announced", "")) for record in transcript["a"])
    known = {opened[start : start + 16] for start in range(0, len(opened), 16)}
    frames = (m.frame.data for _, rpc, m in messages("a", transcript["a"]) if rpc in PEER_RPCS)
    data = b"".join(frame for frame in frames if frame[:16] not in known)
    octets = np.frombuffer(data, np.uint8) & 0x7F  # an element's top bit is clear
    counts = np.bincount(octets, minlength=128)[:127]  # and a share modulo 127 is never 127
    return np.sum((counts - counts.mean()) ** 2 / counts.mean()) < 260  # chi-squared, 1 in 10^10


VARIED = [binary_rows(count, 8, count) for count in (5000, 900, 2000)], binary_rows(120, 8, 0)
CONSTANT = [np.zeros((count, 8), int) for count in (8, 11, 20)], np.full((120, 8), np.nan)


@pytest.mark.parametrize(
    "options",
    [
        {"components": 9, "holdout": 0.2},
        {"method": "average", "forest": [{"depth": 2, "sums": 2, "inputs": 2}, {"repetitions": 3}]},
        pytest.param(
            {"method": "joint", "components": 4, "outcome": "x1", "holdout": 0.2},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["stack", "average", "joint"],
)
def test_transcripts_do_not_depend_on_private_data(recorded, options):
    one, other = recorded.run(*VARIED, **options), recorded.run(*CONSTANT, **options)
    assert {rpc for _, _, rpc, _ in shape(one)} >= {"Exchange", "RunStage", "Query", "AnswerQuery"}
    assert shape(one) == shape(other)
    for transcript in (one, other):
        assert openings_are_masked(transcript)
        assert shares_are_uniform(transcript)


def test_transcripts_do_not_depend_on_a_learned_structure(recorded):
    """The sites learn blocks in one table, and in the other they have too few rows to."""
    blocks = [copied_columns(300, (2,) * 8, site) for site in range(3)], VARIED[1]
    transcripts, used_sums = [], []
    for data in (blocks, CONSTANT):
        transcripts.append(recorded.run(*data, most_rows=110, structure="learned", components=3))
        structure = recorded.federation.parameters(f"m{recorded.models:02}@1").structure
        used_sums.append(structure[:, :8].any(axis=1).sum())
    assert used_sums[0] > used_sums[1] == 3
    assert shape(transcripts[0]) == shape(transcripts[1])
    for transcript in transcripts:
        assert openings_are_masked(transcript)
        assert shares_are_uniform(transcript)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_the_transcripts_of_summaries_and_a_flow_do_not_depend_on_private_data(recorded, exact):
    """In the second table, one group has no patients, and so no figures."""
    options = {"by": "x1", "summary": "x8", "where": "x2 = false", "exact": exact}
    one, other = (recorded.run(*data, **options) for data in (VARIED, CONSTANT))
    assert any(run.startswith("summarize") for _, _, _, (run, _) in shape(one))
    assert shape(one) == shape(other)


@pytest.mark.parametrize("epsilon", [None, 1])
def test_a_tables_transcripts_do_not_depend_on_private_data(recorded, epsilon):
    one, other = (recorded.run(*data, by="x1", epsilon=epsilon) for data in (VARIED, CONSTANT))
    assert shape(one) == shape(other)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [{}, {"exact": True}, {"epsilon": 1}], ids=str)
@pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
def test_the_transcripts_of_survival_curves_do_not_depend_on_private_data(recorded, mode):
    """In the second table, one group has no patients, and the other has no events."""
    options = {"by": "x2", "outcome": "x1", "time": "x7"} | mode
    one, other = (recorded.run(*data, **options) for data in (VARIED, CONSTANT))
    assert any(run.startswith("count") for _, _, _, (run, _) in shape(one))
    assert shape(one) == shape(other)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
def test_a_survival_models_transcripts_do_not_depend_on_private_data(recorded):
    """In the second table, all patients are alike, and have the event on the interval's edge."""
    alike = [np.ones((count, 8), int) for count in (8, 11, 20)], CONSTANT[1]
    options = {"outcome": "x1", "time": "x7", "components": 3}
    one, other = (recorded.run(*data, **options) for data in (VARIED, alike))
    assert any(run.startswith("fold") for _, _, _, (run, _) in shape(one))
    assert shape(one) == shape(other)
    for transcript in (one, other):
        assert openings_are_masked(transcript)


@pytest.mark.slow
def test_a_regressions_transcripts_do_not_depend_on_private_data(recorded):
    """One fit converges, and the other has no events at all."""
    options = {"outcome": "x1", "measure": "risk-ratio", "interaction": "x2:x3", "strata": "site"}
    one, other = (recorded.run(*data, **options) for data in (VARIED, CONSTANT))
    assert shape(one) == shape(other)
    for transcript in (one, other):
        assert openings_are_masked(transcript)


@pytest.mark.slow
def test_a_hazard_regressions_transcripts_do_not_depend_on_private_data(recorded):
    """One fit has two periods and checks them, and the other has no events at all."""
    options = {"outcome": "x1", "time": "x6", "columns": "x2", "measure": "hazard-ratio"}
    one, other = (recorded.run(*data, **options) for data in (VARIED, CONSTANT))
    assert shape(one) == shape(other)
    for transcript in (one, other):
        assert openings_are_masked(transcript)


@pytest.mark.slow
def test_a_validations_transcripts_depend_only_on_the_number_of_batches(recorded):
    """Both fill three batches. In the second, one site has nearly all rows, and no events."""
    recorded.run(*VARIED, components=6, outcome="x1")
    model = f"m{recorded.models:02}"
    even = [binary_rows(count, 8, count) for count in (300, 310, 320)]
    uneven = [np.zeros((count, 8), int) for count in (1, 640, 4)]
    one, other = (recorded.run(tables, None, validate=model, by="x2") for tables in (even, uneven))
    assert shape(one) == shape(other)
    for transcript in (one, other):
        assert openings_are_masked(transcript)
        assert shares_are_uniform(transcript)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
def test_a_survival_validations_transcripts_depend_only_on_the_number_of_batches(recorded):
    """In the second, one site has nearly all rows, and all are censored at time 0."""
    even = [binary_rows(count, 8, count) for count in (100, 101, 102)]
    uneven = [np.zeros((count, 8), int) for count in (1, 300, 4)]
    write_sites(recorded.path, even)
    recorded.client.train("timed", outcome="x1", time="x7", components=3, iterations=2)
    one, other = (recorded.run(tables, None, validate="timed") for tables in (even, uneven))
    assert shape(one) == shape(other)
    for transcript in (one, other):
        assert openings_are_masked(transcript)
        assert shares_are_uniform(transcript)


@pytest.mark.slow
def test_with_noise_transcripts_depend_only_on_the_noisy_sums(recorded):
    """The number of rows decides whether pairs are worth measuring, so both have plenty."""
    other = [binary_rows(count, 8, 1)[:, ::-1] for count in (4, 30_000, 70)], CONSTANT[1]
    shapes = [shape(recorded.run(*data, epsilon=4, outcome="x1")) for data in (VARIED, other)]
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize("bits", [0, 120], ids=["removed", "one bit short"])
def test_the_check_fails_when_an_honest_partys_mask_is_weakened(recorded, bits):
    (fault := recorded.path / "b.fault").write_text(str(bits))
    try:
        assert not openings_are_masked(recorded.run(*VARIED, components=9))
    finally:
        fault.unlink()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("honest_dealers", [4, 3], ids=["whole", "one dealer short"])
def test_what_a_large_reduction_opens_is_uniform_to_t_parties(monkeypatch, binary, honest_dealers):
    """Seven parties multiply zeros. Three collude, so their part of the mask counts as zero."""
    opened = []

    async def recording(*arguments, **options):
        opened.append(await opening.open_sum(*arguments, **options))
        return opened[-1]

    async def program(session):
        if session.me >= honest_dealers:
            session.private.octets = lambda shape: np.zeros(shape, np.uint8)
        if binary:
            zeros = SharedBits(np.zeros((3, 40_000), np.uint8))
            await multiplication.bit_and(session, zeros, zeros)
        else:
            zeros = Shared(field.zeros((8000,)))
            await multiplication.mul(session, zeros, zeros)

    monkeypatch.setattr(multiplication, "open_sum", recording)
    run_parties(7, 3, program)
    # With three dealers, the mask's four parts obey the polynomial whose roots are their points.
    parts = np.split(opened[0], 4, axis=-1)
    if binary:
        relation = gf2k.for_parties(7).combine([6, 7, 0, 1], parts)
        fractions = np.bitwise_xor.reduce(relation).view(np.uint32) / 2**32
    else:
        fractions = field.leading_word(field.combine([-6, 11, -6, 1], parts)) / 2**64
    assert is_uniform(fractions) == (honest_dealers == 4)


@pytest.mark.parametrize("blinded", [True, False])
def test_opening_a_product_hides_its_polynomial_only_with_the_sharing_of_zero(monkeypatch, blinded):
    shares = shamir.share(field.from_integers(np.arange(9)), [1, 2, 3], 1)
    if not blinded:
        monkeypatch.setattr(opening.field, "random", lambda stream, shape: field.zeros(shape))
    sent = {}

    async def program(session):
        send, x = session.channel.send, Shared(shares[session.me + 1])

        def tapped(peer, kind, payload):
            sent[session.me, kind] = payload
            send(peer, kind, payload)

        session.channel.send = tapped
        await opening.open_value(session, x * x)

    run_parties(3, 1, program)
    bare = field.combine([field.lagrange((1, 2, 3))[1]], [field.multiply(shares[2], shares[2])])
    assert (sent[1, MessageKind.OPEN] != bare.tobytes()) == blinded
