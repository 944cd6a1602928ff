"""What the calls of `Client` share: asking the coordinator, and starting and following jobs."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, cast

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.connection import Connection
from fedspn.base.errors import FedSpnError, FedSpnWarning, InputError, JobError, UnavailableError
from fedspn.base.job_record import Job, job_record
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import check_epsilon, check_terms, new_id, schema_from
from fedspn.base.wire.options import checked_options, options_message
from fedspn.base.wire.titles import replace_titles
from fedspn.v1 import coordinator_pb2 as pb
from fedspn.v1 import job_pb2
from fedspn.v1.dataset_pb2 import SiteOffer
from fedspn.v1.job_pb2 import JobRequest
from spn.options.common import PrivacyOptions
from spn.options.declaration import OptionGroup

JobProgress = Callable[[Job], None]
Names = str | Sequence[str]


class _AfterApproval(float):
    """The default deadline. Unlike one that is given, it starts when the last site approves."""


JOB_SECONDS: float = _AfterApproval(3600)
_APPROVAL_SECONDS = 14 * 86_400
_LONGEST_JOB_SECONDS = 90 * 86_400


def name_list(given: Names | None, what: str) -> list[str]:
    """One name or several, as a list. An empty list is refused, as on the wire it means all."""
    if given is not None and not len(given):
        raise InputError(f"{what} is empty; leave it out to mean all")
    return [given] if isinstance(given, str) else list(given or ())


def job_request(
    group: type[OptionGroup], arguments: Mapping[str, Any], activity: str, **fields: Any
) -> JobRequest:
    """The request for a job that reads data.

    Args:
        group: The job's declared options.
        arguments: The public call's arguments by name, which is its `locals()`. The options are
            taken from them, and so are `dataset`, `sites`, `queriers`, `purpose` and `by`.
        activity: Starts the message of an InputError, as in "training: ...".
        fields: Other fields of the request, such as `model`.
    """
    options = checked_options(group, arguments, activity)
    if isinstance(options, PrivacyOptions):
        check_epsilon(options)
    return JobRequest(
        options=options_message(options),
        dataset=arguments.get("dataset") or "",
        sites=name_list(arguments.get("sites"), "sites"),
        queriers=name_list(arguments.get("queriers"), "queriers"),
        purpose=arguments.get("purpose") or "",
        by=arguments.get("by") or "",
        **fields,
    )


def set_terms(request: JobRequest, deadline: float, compute_limit: float | None) -> None:
    """Check a request's terms, and give it a new id and its times."""
    for seconds in (deadline, deadline if compute_limit is None else compute_limit):
        if not 0 < seconds <= _LONGEST_JOB_SECONDS:
            raise InputError("a job's deadline must be more than 0 seconds, and at most 90 days")
    if isinstance(deadline, _AfterApproval):
        compute_limit = compute_limit or deadline
        deadline = _APPROVAL_SECONDS + compute_limit
    request.purpose = request.purpose.strip()
    check_terms(request)
    request.compute_seconds = math.ceil(compute_limit or 0)
    request.job_id, request.created_at = new_id(), int(time.time())
    request.deadline = math.ceil(time.time() + deadline)


class BaseClient:
    def __init__(self, connection: Connection, timeout: float | None) -> None:
        self._connection, self._timeout = connection, timeout
        self._warned: set[tuple[str, str]] = set()  # each is a job's id, and a warning

    def _start(
        self,
        kind: job_pb2.JobKind.ValueType,
        group: type[OptionGroup],
        arguments: Mapping[str, Any],
        activity: str,
        **fields: Any,
    ) -> Job:
        """Submit a job of any kind that reads data. `job_request` describes the parameters."""
        request = job_request(group, arguments, activity, kind=kind, **fields)
        return self._submit(
            request, arguments["deadline"], arguments["compute_limit"], stacklevel=5
        )

    def _result(
        self, job_id: str, kind: job_pb2.JobKind.ValueType, progress: JobProgress | None
    ) -> job_pb2.Job:
        """Wait for a job of this kind, and return it with its `request` and its `result`."""
        job = self._watch(job_id, progress, stacklevel=7)
        if job.request.kind != kind:
            wanted, found = (
                job_pb2.JobKind.Name(each).removeprefix("JOB_KIND_").lower()
                for each in (kind, job.request.kind)
            )
            raise InputError(
                f"job {job.request.job_id[:8]} did not {wanted}, as its kind is {found}; "
                f"`fedspn jobs list --kind {wanted}` lists those that did"
            )
        return job

    def _current(self, job_id: str) -> job_pb2.Job:
        """A job as it stands now."""
        request = pb.WatchJobRequest(job_id=job_id)

        def first_update() -> job_pb2.Job:
            for update in self._connection.stream("coordinator", "WatchJob", request, context):
                return cast(job_pb2.Job, update.job)
            raise UnavailableError("the coordinator stopped")

        with self._call_context() as context:
            return context.retrying(first_update)

    def _warn_once(self, job_id: str, texts: Sequence[str], stacklevel: int) -> None:
        for text in texts:
            if (job_id, text) not in self._warned:
                self._warned.add((job_id, text))
                warnings.warn(text, FedSpnWarning, stacklevel=stacklevel)

    def _watch(self, job_id: str, progress: JobProgress | None, stacklevel: int = 6) -> job_pb2.Job:
        request, deadline = pb.WatchJobRequest(job_id=job_id), 0

        def follow() -> job_pb2.Job:
            nonlocal deadline
            for update in self._connection.stream(
                "coordinator", "WatchJob", request, context, math.inf
            ):
                job, deadline = job_record(update.job), update.job.request.deadline
                self._warn_once(job.id, job.warnings, stacklevel)
                if progress:
                    progress(job)
                if job.done:
                    return cast(job_pb2.Job, update.job)
            raise UnavailableError("the coordinator stopped")

        with CallContext().entered() as context:
            job = context.retrying(follow, persist=lambda: time.time() < deadline)
        if job.state != job_pb2.STATE_SUCCEEDED:
            outcome = f"failed: {job.error}" if job.error else "was cancelled"
            raise JobError(f"job {job.request.job_id[:8]} {outcome}")
        return job

    def _call_context(self) -> AbstractContextManager[CallContext]:
        return CallContext(self._timeout).entered()

    def _coordinator(self, method: str, request: Any) -> Any:
        with self._call_context() as context:
            return context.retrying(
                lambda: self._connection.call("coordinator", method, request, context)
            )

    def _submit(
        self, request: JobRequest, deadline: float, compute_limit: float | None, stacklevel: int = 4
    ) -> Job:
        set_terms(request, deadline, compute_limit)
        signed = sign(self._connection.credential.current(), request)
        try:
            job = self._coordinator("SubmitJob", pb.SubmitJobRequest(request=signed)).job
        except InputError as error:  # nothing was started, and the column may go by its title
            if "has no column" not in str(error) or not self._replace_titles(request):
                raise
            signed = sign(self._connection.credential.current(), request)
            job = self._coordinator("SubmitJob", pb.SubmitJobRequest(request=signed)).job
        self._warn_once(job.request.job_id, job.warnings, stacklevel)
        return job_record(job)

    def _site_offers(self) -> list[SiteOffer]:
        request = pb.ListDatasetsRequest()
        with self._call_context() as context:
            answers = context.retrying(
                lambda: list(
                    self._connection.stream("coordinator", "ListDatasets", request, context)
                )
            )
        return [answer.site for answer in answers]

    def _replace_titles(self, request: JobRequest) -> bool:
        """Put column names in place of titles, and return whether there were any."""
        try:
            offers = [offer for site in self._site_offers() for offer in site.datasets]
        except FedSpnError:  # as from a coordinator that lists no data sets
            return False
        wanted = [offer for offer in offers if request.dataset in ("", offer.name)]
        return replace_titles(request, [schema_from(offer.schema_json) for offer in wanted])
