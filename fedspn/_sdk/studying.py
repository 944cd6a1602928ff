"""Starting a study, finding it again, and gathering its steps' results."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from fedspn._sdk.base_client import JOB_SECONDS, JobProgress, job_request, set_terms
from fedspn.base.errors import FedSpnWarning, InputError, JobError, NotFoundError
from fedspn.base.job_record import Job, job_record, kind_name
from fedspn.base.study.file import KINDS, StudyFile
from fedspn.base.study.result import StepResult, Study, StudyStep
from fedspn.base.trust.signing import sign
from fedspn.base.wire.job_filter import MOST_LISTED, listing_request
from fedspn.base.wire.manifests import check_terms, parse_reference, training_kind
from fedspn.base.wire.options import describe_request, sent_options
from fedspn.base.wire.studies import step_requests
from fedspn.v1 import coordinator_pb2 as pb
from fedspn.v1 import job_pb2
from fedspn.v1.job_pb2 import JobRequest

if TYPE_CHECKING:
    from fedspn._sdk.client import Client


def _requests(study: StudyFile) -> Iterator[JobRequest]:
    """Each step's request, as yet without its id and its times."""
    for number, step in enumerate(study.steps, 1):
        kind = KINDS[step.kind]
        try:
            request = job_request(kind.options, step.values, "its options", kind=kind.wire_kind)
            check_terms(request)
        except InputError as error:
            raise InputError(f"{step.label}: {error}") from None
        request.step_of.name, request.step_of.number = study.name, number
        if reference := step.values.get("model"):
            model = parse_reference(reference)
            request.model, request.version = model.name, model.version
        if step.kind == "train":
            request.kind = training_kind(request)
        yield request


def _fingerprint(study: StudyFile, requests: list[JobRequest]) -> str:
    """Of what is asked. A file's layout, its comments and its time limits have no part in it."""
    asked = [
        [
            [each.kind, each.model, each.version, each.dataset, each.by, each.purpose.strip()],
            [sorted(each.sites), sorted(each.queriers), sent_options(each.options)],
        ]
        for each in requests
    ]
    return hashlib.sha256(json.dumps([study.name, asked], sort_keys=True).encode()).hexdigest()


def _own_studies(client: "Client", name: str) -> Iterator[job_pb2.Job]:
    """The caller's studies of this name, the newest first."""
    me, before = str(client._connection.credential.current().identity), None
    while True:
        listed = client._coordinator(
            "ListJobs", listing_request(None, "study", before, MOST_LISTED)
        )
        yield from (j for j in listed.jobs if (j.requester, j.request.study.name) == (me, name))
        if not listed.filtered or len(listed.jobs) < MOST_LISTED:
            return
        before = listed.jobs[-1].request.job_id


def _begun_steps(client: "Client", study: Job) -> dict[str, Job]:
    steps = {}
    for step_id in study.steps:
        with suppress(NotFoundError):
            steps[step_id] = client.job_info(step_id)
    return steps


def _earlier_run(client: "Client", name: str, fingerprint: str, *, restart: bool) -> Job | None:
    """The run to go on with. One that ended before any step began is not worth going back to."""
    runs = list(_own_studies(client, name))
    same = next((run for run in runs if run.request.study.fingerprint == fingerprint), None)
    if same is not None and not restart:
        job = job_record(same)
        if not job.done or _begun_steps(client, job):
            return job
    for job in map(job_record, runs):
        if not job.done:
            message = (
                f"this starts a new study; an earlier one of this name is unfinished, and "
                f"`fedspn jobs cancel {job.id[:8]}` stops it"
            )
            warnings.warn(message, FedSpnWarning, stacklevel=4)
    return None


def _submit(client: "Client", study: StudyFile, steps: list[JobRequest], fingerprint: str) -> Job:
    terms = study.terms
    request = JobRequest(
        kind=job_pb2.JOB_KIND_STUDY,
        dataset=terms.dataset or "",
        purpose=terms.purpose or "",
        study=job_pb2.Study(name=study.name, fingerprint=fingerprint),
    )
    limits = JOB_SECONDS if terms.deadline is None else terms.deadline, terms.compute_limit
    set_terms(request, *limits)
    request.compute_seconds = 0  # that limit is for each step
    credential = client._connection.credential.current()
    for step, planned in zip(steps, study.steps, strict=True):
        set_terms(step, *limits)
        step.deadline, step.step_of.study_id = request.deadline, request.job_id
        if planned.model_of is not None:
            step.step_of.model_job_id = steps[planned.model_of].job_id
        request.study.steps.append(sign(credential, step))
    submitted = pb.SubmitJobRequest(request=sign(credential, request))
    return job_record(client._coordinator("SubmitJob", submitted).job)


def start_study(client: "Client", study: StudyFile, *, restart: bool) -> Job:
    steps = list(_requests(study))
    fingerprint = _fingerprint(study, steps)
    if earlier := _earlier_run(client, study.name, fingerprint, restart=restart):
        return earlier
    try:
        return _submit(client, study, steps, fingerprint)
    except InputError as error:  # nothing was started, and a column may go by its title
        if "has no column" not in str(error) or not any(list(map(client._replace_titles, steps))):
            raise
    return _submit(client, study, steps, fingerprint)


def _wait(client: "Client", study: Job, progress: JobProgress | None) -> Job:
    """Follows the study to its end. `progress` is given the study, and each step in turn."""
    followed = set[str]()

    def update(job: Job) -> None:
        if progress is None:
            return
        progress(job)
        reached = job.steps if job.done else job.steps[: job.stages[-1].parts_done + 1]
        for step_id in reached:
            if step_id in followed or not (job.done or job.stages[-1].state == "running"):
                continue
            with suppress(NotFoundError):  # it has not begun
                with suppress(JobError):
                    client._watch(step_id, progress)
                followed.add(step_id)

    with suppress(JobError):  # the steps that succeeded are kept
        client._watch(study.id, update)
    return client.job_info(study.id)


def _result_of(client: "Client", job: Job) -> StepResult:
    if job.kind == "train":
        return client.model_info(f"{job.model}@{job.version}")
    if job.kind == "tabulate":
        return client.tabulation(job.id)
    if job.kind == "regress":
        return client.regression(job.id)
    return client.validation(job.id)


def _step_record(client: "Client", request: JobRequest, job: Job | None, why: str) -> StudyStep:
    """`why` is why the study stopped, if it did."""
    state, error, result = "not run", why, None
    if job is not None and job.state in ("failed", "cancelled"):
        state, error = job.state, job.error or why
    elif job is not None:
        try:
            result = _result_of(client, job if job.done else client.watch_job(job.id))
            state, error = "succeeded", ""
        except (JobError, NotFoundError) as failure:  # as when its model has been withdrawn
            state, error = "failed", str(failure)
    terms = describe_request(request)
    del terms["Study"]
    number, kind = request.step_of.number, kind_name(request.kind)
    return StudyStep(number, kind, request.job_id, state, error, terms, result)


def gather_study(client: "Client", job_id: str, progress: JobProgress | None) -> Study:
    if not (study := client.job_info(job_id)).steps:
        raise InputError(f"job {study.id[:8]} is not a study")
    study = _wait(client, study, progress)
    why = study.error or "the study was cancelled"
    if not (begun := _begun_steps(client, study)):
        raise JobError(f"study {study.id[:8]} stopped before its first step: {why}")
    requests = step_requests(client._current(study.id).request)
    steps = [_step_record(client, each, begun.get(each.job_id), why) for each in requests]
    of_trainings = (text for job in begun.values() if job.kind == "train" for text in job.warnings)
    return Study(
        name=study.terms["Study"],
        job=study.id,
        purpose=study.purpose,
        requester=study.requester,
        date=study.created.isoformat(),
        steps=tuple(steps),
        warnings=(*study.warnings, *of_trainings),
    )
