"""No stage can open a result that its kind of job has not declared, and so shown to approvers."""

import ast
from dataclasses import replace

import pytest

from fedspn import JobError
from fedspn.base.job_record import stage_name
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import TrainingOptions
from services.jobs.kinds import all_kinds, kind_of
from services.party.work import work_by_kind
from smpc.errors import UndeclaredOpeningError
from smpc.in_process import run_parties
from smpc.protocols.inputs import Inputs
from smpc.protocols.opening import open_result
from smpc.shares import Shared
from tests.federation import ROOT, small_sites
from tests.resilience.instrumented import InstrumentedFederation

RAW_OPENINGS = {"open_value", "open_sum", "sum_of_slice", "all_shares", "open_polynomial"}
OPEN_MASKED_VALUES = {
    "smpc/functions/exact_sum_exp.py",
    "smpc/protocols/consistency.py",
    "smpc/protocols/multiplication.py",
    "smpc/protocols/opening.py",
    "smpc/protocols/truncation.py",
    "spn/secure/model/query.py",
}
"""Each of these has its line in the table of opened values in docs/security.md."""


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text())):
        yield getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "name", "")


def test_only_the_masking_protocols_can_open_a_value_without_declaring_it():
    sources = (path for top in ("smpc", "spn", "services") for path in (ROOT / top).rglob("*.py"))
    users = {str(path.relative_to(ROOT)) for path in sources if RAW_OPENINGS & set(names_in(path))}
    assert users == OPEN_MASKED_VALUES


@pytest.mark.parametrize("to_each_site", [False, True])
def test_an_undeclared_result_is_refused_before_anything_is_sent(to_each_site):
    async def program(session):
        session, x = replace(session, declared={"counts"}), Shared.constant([1, 2, 3])
        sent = session.channel.bytes_sent
        with pytest.raises(UndeclaredOpeningError):
            if to_each_site:
                await Inputs(session, ()).open_to_each_site(x, "means")
            else:
                await open_result(session, x, "means")
        assert session.channel.bytes_sent == sent

    run_parties(3, 1, program)


@pytest.mark.slow
def test_a_real_job_fails_if_its_stage_opens_what_it_has_not_declared(tmp_path):
    with InstrumentedFederation(tmp_path, small_sites(tmp_path)) as federation:
        assert federation.client.tabulate().counts
        for party in federation.parties:
            federation.control(party, "lie", undeclared="rounded counts")
        with pytest.raises(JobError, match="internal error"):
            federation.client.tabulate()
        assert "UndeclaredOpeningError" in str([federation.log(p) for p in federation.parties])


def test_every_kind_of_job_has_its_work_at_a_party():
    assert set(work_by_kind()) == set(all_kinds().values())


@pytest.mark.parametrize(
    ("kind", "options", "private"),
    [
        (pb.JOB_KIND_TRAIN, {}, False),
        (pb.JOB_KIND_STRICT_TRAIN, {"outcome": "y", "holdout": 0.1, "method": "joint"}, False),
        (pb.JOB_KIND_PRIVATE_TRAIN, {"outcome": "y", "holdout": 0.1, "epsilon": 1}, True),
        (pb.JOB_KIND_TABULATE, {}, False),
        (pb.JOB_KIND_TABULATE, {"epsilon": 1}, True),
    ],
)
def test_a_job_counts_as_private_only_if_all_that_it_opens_has_noise(kind, options, private):
    model = "" if kind == pb.JOB_KIND_TABULATE else "m"
    job = kind_of(pb.JobRequest(kind=kind, model=model, options=TrainingOptions(**options)))
    assert job.is_differentially_private == private
    stages = set(job.steps) - {pb.STAGE_PUBLISH}
    assert all(hasattr(work_by_kind()[type(job)], stage_name(stage)) for stage in stages)
