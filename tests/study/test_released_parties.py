"""A released party refuses a study's step, and never runs it as a job of its own."""

import time

import pytest

from benchmarks.earlier import starting_from
from fedspn import FedSpnError, JobError
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import new_id, training_kind
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.party_pb2 import (
    GetSchemaRequest,
    GetSchemaResponse,
    RunStageRequest,
    RunStageResponse,
)
from tests.federation import Federation, small_sites
from tests.released import released_environment
from tests.security import wire


def check_at_c(federation, **fields):
    """What a coordinator would do that did not mind the party's release."""
    request = pb.JobRequest(job_id=new_id(), model="m", deadline=int(time.time()) + 600, **fields)
    request.kind = training_kind(request)
    offer = wire.call(federation, "c", "coordinator", GetSchemaResponse, GetSchemaRequest())
    spec = pb.JobSpec(
        request=sign(wire.credential(federation, "operator"), request),
        version=1,
        generation=1,
        roster=federation.roster.fingerprint,
        schema_json=offer.schema_json,
    )
    stage = RunStageRequest(job=spec, stage=pb.STAGE_CHECK, attempt=new_id())
    return wire.call(federation, "c", "coordinator", RunStageResponse, stage)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "refusal"), [("0.1", "unknown kind"), ("0.2", "options that this release does not")]
)
def test_a_released_party_refuses_a_study(tmp_path, release, refusal):
    code = released_environment(tmp_path / "code", release)["PYTHONPATH"]
    federation = Federation(tmp_path, small_sites(tmp_path))
    with federation.settings("c") as config:
        config["policy"] = {"approval": "automatic", "min_rows": 4}
    with starting_from(code):
        federation.start("c")
    with federation:
        with pytest.raises(JobError, match="site c must be upgraded"):
            federation.client.run_study({"name": "s", "steps": ["train"]})
        with pytest.raises(FedSpnError, match=refusal):
            check_at_c(federation, step_of=pb.StudyPlace(study_id=new_id(), name="s", number=1))
        assert not check_at_c(federation).awaiting_approval, "it does take a job of its own"
