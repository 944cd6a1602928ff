"""A coordinator that lies gets a refusal, and no share moves."""

import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from fedspn import RefusedError, UnavailableError
from fedspn._sdk.envelopes import Attempt, Description, SharedRows
from fedspn.base.trust.sealing import OpeningKey
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import new_id
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import TrainingOptions
from fedspn.v1.party_pb2 import (
    AnswerQueryRequest,
    AnswerQueryResponse,
    GetSchemaRequest,
    GetSchemaResponse,
    RunStageRequest,
    RunStageResponse,
    SettleRequest,
    SettleResponse,
)
from services.party.state.share_store import read_shares
from tests.federation import Federation, binary_rows, editing, small_sites
from tests.security import wire


@pytest.fixture(scope="module")
def parties(tmp_path_factory):
    """Five parties with t = 2. The test plays the coordinator."""
    path = tmp_path_factory.mktemp("lied-to")
    federation = Federation(path, small_sites(path, 5))
    federation.configure_all(peer_timeout_seconds=4)
    with federation:
        federation.kill("coordinator", "gateway")
        yield federation


def spec_for(federation, signer="operator", request=None, **changes):
    usual = {
        "job_id": new_id(),
        "kind": pb.JOB_KIND_TRAIN,
        "model": "m",
        "options": TrainingOptions(components=5, iterations=1),
        "deadline": int(time.time()) + 600,
    }
    request = pb.JobRequest(**usual | (request or {}))
    schema = wire.call(federation, "a", "coordinator", GetSchemaResponse, GetSchemaRequest())
    fields = {
        "version": 1,
        "roster": federation.roster.fingerprint,
        "schema_json": schema.schema_json,
    }
    signed = sign(wire.credential(federation, signer), request)
    return pb.JobSpec(request=signed, generation=1, **fields | changes)


def changed(spec, **changes):
    copy = pb.JobSpec(**changes)
    merged = pb.JobSpec.FromString(spec.SerializeToString())
    merged.MergeFrom(copy)
    return merged


def run_stage(federation, specs, attempt, stage=pb.STAGE_LEAVES):
    """Each party's error, or None."""

    def ask(party):
        request = RunStageRequest(job=specs[party], stage=stage, attempt=attempt)
        wire.call(federation, party, "coordinator", RunStageResponse, request)

    with ThreadPoolExecutor(len(specs)) as pool:
        calls = {party: pool.submit(ask, party) for party in specs}
    return {party: call.exception() for party, call in calls.items()}


def stage_responses(federation, spec, attempt, stage, part):
    request = RunStageRequest(job=spec, stage=stage, attempt=attempt, part=part)

    def ask(party):
        return wire.call(federation, party, "coordinator", RunStageResponse, request)

    with ThreadPoolExecutor(len(federation.parties)) as pool:
        return list(pool.map(ask, federation.parties))


def share_bytes(federation):
    total = 0
    for party in federation.parties:
        with urllib.request.urlopen(federation.services[party].metrics_url) as page:
            lines = page.read().decode().splitlines()
        sent = (line for line in lines if line.startswith("fedspn_sent_bytes_total"))
        kinds = ("DistributeShares", "ReduceDegree", "OpenValues", '"Exchange"')
        total += sum(float(line.split()[-1]) for line in sent if any(k in line for k in kinds))
    return total


def test_an_honest_run_moves_shares_and_its_replay_does_not(parties):
    specs, attempt = dict.fromkeys(parties.parties, spec_for(parties)), new_id()
    before = share_bytes(parties)
    assert not any(run_stage(parties, specs, attempt).values())
    assert share_bytes(parties) > before
    parties.restart("a")
    before = share_bytes(parties)
    assert all("replay" in str(error) for error in run_stage(parties, specs, attempt).values())
    assert share_bytes(parties) == before


def test_the_coordinator_cannot_choose_the_id_of_a_sharing(parties):
    specs, attempt = dict.fromkeys(parties.parties, spec_for(parties)), new_id()
    for stage in (pb.STAGE_LEAVES, pb.STAGE_WEIGHTS, pb.STAGE_STORE):
        assert not any(run_stage(parties, specs, attempt, stage).values())
    (name,) = {path.name for party in parties.parties for path in parties.share_files(party)}
    assert attempt not in name


def test_shares_of_a_job_that_a_site_then_rejects_answer_nothing(parties):
    spec, attempt = spec_for(parties, version=2), new_id()
    for stage in (pb.STAGE_LEAVES, pb.STAGE_WEIGHTS, pb.STAGE_STORE):
        specs = dict.fromkeys(parties.parties, spec)
        assert not any(run_stage(parties, specs, attempt, stage).values())
    job_id = pb.JobRequest.FromString(spec.request.payload).job_id
    manifest = read_shares(parties.share_files("a", "m@2.*")[0]).manifest
    parties.site("a", "reject", job_id, "--reason", "Second thoughts")
    batch = SharedRows.of_codes(binary_rows(1, 8, 0), (2,) * 8, manifest.sharing)
    model = Description(manifest, {"a": OpeningKey().public}, {})
    query = Attempt(batch, model, parties.parties, wire.credential(parties, "operator")).query("a")
    with pytest.raises(UnavailableError, match="no intact shares"):
        wire.call(parties, "a", "gateway", AnswerQueryResponse, AnswerQueryRequest(query=query))
    orders = SettleRequest(publish=[manifest.sharing.id], end_jobs=[job_id])
    for party in parties.parties:
        answer = wire.call(parties, party, "coordinator", SettleResponse, orders)
        assert answer.withdrawn.startswith("site a ") and answer.withdrawn.endswith(
            ": Second thoughts"
        )
        assert not parties.share_files(party, "m@2.*")


def cast_for(federation, sites="abcde", holders="abcde", **changes):
    fingerprint = federation.roster.fingerprint_of([*sites, *holders])
    usual = {
        "threshold": 2,
        "members": federation.roster.names,
        "datasets": ["default"] * len(sites),
    }
    return pb.Cast(sites=sites, holders=holders, fingerprint=fingerprint, **usual | changes)


@pytest.mark.parametrize(
    ("asked", "cast", "message"),
    [
        ({}, {"threshold": 1}, "malformed"),
        ({}, {"holders": "abc"}, "malformed"),
        ({}, {"holders": "aabbc"}, "malformed"),
        ({}, {"sites": ["a", "b", "nobody"]}, "malformed"),
        ({}, {"members": ["a", "b", "stranger"]}, "roster differs"),
        ({"sites": "abc"}, {"sites": "ab"}, "malformed"),
        ({"queriers": ["a/*"]}, None, "coordinator must be upgraded"),
    ],
)
def test_a_cast_that_was_not_asked_for(parties, asked, cast, message):
    asked = asked and asked | {"kind": pb.JOB_KIND_STRICT_TRAIN}
    spec = spec_for(parties, request=asked, **{"cast": cast_for(parties, **cast)} if cast else {})
    assert message in str(run_stage(parties, {"b": spec}, new_id(), pb.STAGE_CHECK)["b"])
    honest = spec_for(parties, request=asked, cast=cast_for(parties, asked.get("sites", "abcde")))
    assert run_stage(parties, {"b": honest}, new_id(), pb.STAGE_CHECK) == {"b": None}


@pytest.mark.parametrize("lie", ["another job", "another version"])
def test_different_jobs_for_different_parties(parties, lie):
    spec, before = spec_for(parties), share_bytes(parties)
    other = spec_for(parties) if lie == "another job" else changed(spec, version=3)
    errors = run_stage(parties, dict.fromkeys(parties.parties, spec) | {"c": other}, new_id())
    assert all(errors.values())
    assert any("told different things" in str(error) for error in errors.values())
    assert share_bytes(parties) == before


def test_a_party_with_another_threshold_is_found_out_by_its_peers(parties, tmp_path):
    (roster := tmp_path / "roster.yaml").write_text((parties.shared / "roster.yaml").read_text())
    with editing(roster) as document:
        document["threshold"] = 1
    theirs = parties.roster.model_copy(update={"threshold": 1}).fingerprint
    with parties.settings("e") as config:
        config["roster"] = str(roster)
    parties.restart("e")
    try:
        spec, before = spec_for(parties), share_bytes(parties)
        assert "roster differs" in str(run_stage(parties, {"e": spec}, new_id())["e"])
        specs = dict.fromkeys(parties.parties, spec) | {"e": changed(spec, roster=theirs)}
        errors = run_stage(parties, specs, new_id())
        assert all(errors.values())
        assert any("different rosters" in str(error) for error in errors.values())
        assert share_bytes(parties) == before
    finally:
        with parties.settings("e") as config:
            config["roster"] = "../../roster.yaml"
        parties.restart("e")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signer": "coordinator"}, "may not sign"),
        ({"roster": "AAAA"}, "roster differs"),
        ({"schema_json": '{"fields": [{"name": "x1", "type": "boolean"}]}'}, "schema differs"),
    ],
)
def test_a_job_that_a_site_cannot_verify(parties, changes, message):
    error = run_stage(parties, {"b": spec_for(parties, **changes)}, new_id(), pb.STAGE_CHECK)["b"]
    assert isinstance(error, RefusedError)
    assert message in str(error)


def test_a_stage_cannot_be_skipped(parties):
    error = run_stage(parties, {"b": spec_for(parties)}, new_id(), pb.STAGE_STORE)["b"]
    assert "lost this attempt" in str(error)


def test_an_option_is_never_overlooked(parties):
    unknown = pb.JobRequest.FromString(spec_for(parties).request.payload)
    misfiled = pb.JobRequest.FromString(unknown.SerializeToString())
    unknown.options.MergeFromString(b"\xf8\x07\x01")  # field 127
    misfiled.options.outcome = "x1"
    for request, message in ((unknown, "does not know"), (misfiled, "does not match")):
        spec = spec_for(parties)
        spec.request.CopyFrom(sign(wire.credential(parties, "operator"), request))
        assert message in str(run_stage(parties, {"b": spec}, new_id(), pb.STAGE_CHECK)["b"])


def test_a_job_cannot_change_once_a_site_has_accepted_it(parties):
    spec = spec_for(parties)
    assert run_stage(parties, {"b": spec}, new_id(), pb.STAGE_CHECK) == {"b": None}
    error = run_stage(parties, {"b": changed(spec, version=7)}, new_id(), pb.STAGE_FIT)["b"]
    assert "something else about this job" in str(error)
