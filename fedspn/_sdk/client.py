"""The entry point of the SDK."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, Self, cast

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.connection import Connection
from fedspn._sdk.exporting import exported_parameters
from fedspn._sdk.model import Model
from fedspn._sdk.querying import PrivateQuery, describe
from fedspn._sdk.revoking import publish_revocations
from fedspn.base.errors import FedSpnError, FedSpnWarning, InputError, JobError, UnavailableError
from fedspn.base.files import parse, write
from fedspn.base.model_file import model_text
from fedspn.base.profile import load_profile
from fedspn.base.results import Job, ModelInfo, job_record, model_record
from fedspn.base.tabulation import Tabulation, tabulation_record
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import (
    check_epsilon,
    check_model_name,
    check_terms,
    new_id,
    options_message,
    parse_reference,
    training_kind,
)
from fedspn.v1 import coordinator_pb2 as pb
from fedspn.v1 import job_pb2
from fedspn.v1.job_pb2 import JobRequest
from fedspn.v1.model_pb2 import TrainingOptions
from spn.learning.options import Options, Privacy
from spn.schema import Value, value_text

JobProgress = Callable[[Job], None]
Names = str | Sequence[str]


class _AfterApproval(float):
    """The default deadline. Unlike one that is given, it starts when the last site approves."""


JOB_SECONDS: float = _AfterApproval(3600)
_APPROVAL_SECONDS = 14 * 86_400
_LONGEST_JOB_SECONDS = 90 * 86_400
_NOT_FOR_NOISE = {"method", "weighting", "iterations", "tolerance"}


def _names(given: Names | None, what: str) -> list[str]:
    """An empty list must not pass for "everyone"."""
    if given is not None and not len(given):
        raise InputError(f"{what} is empty; leave it out to mean all")
    return [given] if isinstance(given, str) else list(given or ())


class Client:
    """A connection to one federation. It may be shared by threads, and used in a running loop.

    A `name` is `NAME`, for the latest version, or `NAME@VERSION`.
    """

    def __init__(self, connection: Connection, timeout: float | None) -> None:
        self._connection, self._timeout = connection, timeout
        self._warned: set[tuple[str, str]] = set()  # each is a job's id, and a warning

    @classmethod
    def from_profile(
        cls, path: str | os.PathLike[str] | None = None, *, timeout: float | None = None
    ) -> Self:
        """`path` defaults to $FEDSPN_PROFILE. `timeout` bounds each call but waiting for a job."""
        return cls(Connection(load_profile(path)), timeout)

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def model(self, name: str, *, verify: bool = False) -> Model:
        """A model to query. It stays on the version that it was opened at.

        With `verify`, every row is computed twice.
        """
        with self._call_context() as context:
            query = PrivateQuery(self._connection, parse_reference(name), context, verify=verify)
        for warning in query.info.warnings:
            warnings.warn(warning, FedSpnWarning, stacklevel=2)
        return Model(query, self._timeout)

    def train(
        self,
        name: str,
        *,
        dataset: str | None = None,
        method: str | None = None,
        components: int | None = None,
        forest: Sequence[Mapping[str, int]] | None = None,
        weighting: str | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        holdout: float | None = None,
        outcome: str | None = None,
        event: Value | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        sites: Names | None = None,
        queriers: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        wait: bool = True,
        progress: JobProgress | None = None,
    ) -> Job:
        """Train the next version of a model. Raises JobError if it waits and the job fails.

        `event` is the outcome's value whose risk is meant, or its label. The model remembers it.
        By default it is the second of two.

        By default the sites have 14 days to approve, and the job then has an hour, or
        `compute_limit` seconds. A `deadline`, in seconds from now, bounds both together.
        """
        given = {
            "method": method,
            "components": components,
            "forest": forest,
            "weighting": weighting,
            "iterations": iterations,
            "tolerance": tolerance,
            "seed": seed,
            "holdout": holdout,
            "outcome": outcome,
            "event": None if event is None else value_text(event),
            "epsilon": epsilon,
            "delta": delta,
        }
        options = parse(Options, {k: v for k, v in given.items() if v is not None}, "training")
        check_epsilon(options)
        unused = options.model_dump(exclude_defaults=True).keys() & _NOT_FOR_NOISE
        if options.epsilon and unused:
            message = f"with an epsilon, these have no effect: {', '.join(sorted(unused))}"
            warnings.warn(message, FedSpnWarning, stacklevel=2)
        request = JobRequest(
            model=check_model_name(name),
            dataset=dataset or "",
            options=options_message(options),
            sites=_names(sites, "sites"),
            queriers=_names(queriers, "queriers"),
            purpose=purpose or "",
        )
        request.kind = training_kind(request)
        job = self._submit(request, deadline, compute_limit)
        return self.watch_job(job.id, progress=progress) if wait else job

    def tabulate(
        self,
        by: str | None = None,
        *,
        dataset: str | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        progress: JobProgress | None = None,
    ) -> Tabulation:
        """Count every column's values over all sites, in groups by one column if it is given.

        With an epsilon the counts are noisy. Without, small ones are withheld and the rest rounded.
        """
        terms = {"sites": sites, "purpose": purpose, "compute_limit": compute_limit}
        job = self.start_tabulation(
            by, dataset=dataset, epsilon=epsilon, delta=delta, deadline=deadline, **cast(Any, terms)
        )
        return self.tabulation(job.id, progress=progress)

    def start_tabulation(
        self,
        by: str | None = None,
        *,
        dataset: str | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
    ) -> Job:
        """`tabulate`, without waiting for the sites. `tabulation` gives the result."""
        privacy = parse(Privacy, {"epsilon": epsilon, "delta": delta}, "tabulating")
        check_epsilon(privacy)
        request = JobRequest(
            kind=job_pb2.JOB_KIND_TABULATE,
            dataset=dataset or "",
            by=by or "",
            options=TrainingOptions(**privacy.model_dump()),
            sites=_names(sites, "sites"),
            purpose=purpose or "",
        )
        return self._submit(request, deadline, compute_limit)

    def tabulation(self, job_id: str, *, progress: JobProgress | None = None) -> Tabulation:
        """The result of an earlier `tabulate`, at no further cost. It waits if need be."""
        job = self._watch(job_id, progress)
        if not job.HasField("counts"):
            raise InputError(f"job {job.request.job_id[:8]} did not tabulate")
        return tabulation_record(job)

    def export_model(self, name: str, path: str | os.PathLike[str]) -> ModelInfo:
        """Write a model that was trained with an epsilon to a JSON file, for `fedspn.load`."""
        connection, wanted = self._connection, parse_reference(name)

        def attempt() -> ModelInfo:
            model = describe(connection, wanted, context)
            parameters, manifest = exported_parameters(connection, model, context), model.manifest
            write(Path(path), model_text(manifest, parameters))
            return model_record(manifest)

        with self._call_context() as context:
            return context.retrying(attempt)

    def refresh_model(
        self,
        name: str,
        *,
        queriers: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        wait: bool = True,
        progress: JobProgress | None = None,
    ) -> Job:
        """Give the holders on today's roster fresh shares of one version, at today's threshold.

        This also repairs: t + 1 parties with intact shares are enough. With `queriers`, the model's
        sites are asked to let those of today's members query it, in place of those who may now.
        """
        wanted = parse_reference(name)
        request = JobRequest(
            kind=job_pb2.JOB_KIND_STRICT_RESHARE if queriers else job_pb2.JOB_KIND_RESHARE,
            model=wanted.name,
            version=wanted.version or self.model_info(name).version,
            queriers=_names(queriers, "queriers"),
            purpose=purpose or "",
        )
        job = self._submit(request, deadline, compute_limit)
        return self.watch_job(job.id, progress=progress) if wait else job

    def list_models(self) -> list[ModelInfo]:
        with self._call_context() as context:
            request = pb.ListModelsRequest()
            responses = context.retrying(
                lambda: list(self._connection.stream("coordinator", "ListModels", request, context))
            )
        return [model_record(response.manifest) for response in responses]

    def model_info(self, name: str) -> ModelInfo:
        response = self._coordinator("GetModel", pb.GetModelRequest(model=parse_reference(name)))
        return model_record(response.manifest, dict(sorted(response.shares.items())))

    def delete_model(self, name: str) -> dict[str, list[Any]]:
        """Erase one version, or every version if `name` has none.

        Returns `versions`, and `pending`: sites that are down and will erase theirs on return.
        """
        request = pb.DeleteModelRequest(model=parse_reference(name))
        response = self._coordinator("DeleteModel", request)
        return {"versions": list(response.versions), "pending": list(response.pending)}

    def publish_revocations(self, path: str | os.PathLike[str]) -> None:
        """Hand a member's signed revocation list to the federation, which spreads it."""
        publish_revocations(self._connection, Path(path), self._timeout)

    def list_jobs(self) -> list[Job]:
        return list(map(job_record, self._coordinator("ListJobs", pb.ListJobsRequest()).jobs))

    def cancel_job(self, job_id: str) -> Job:
        return job_record(self._coordinator("CancelJob", pb.CancelJobRequest(job_id=job_id)).job)

    def watch_job(self, job_id: str, *, progress: JobProgress | None = None) -> Job:
        """Wait for a job, through restarts of the coordinator. Raises JobError if it fails.

        Each of the job's warnings, and of a model that it trained, is given as a FedSpnWarning.
        """
        job = self._watch(job_id, progress)
        if job.request.options.outcome:  # only a model with risks is checked by its sites
            with suppress(FedSpnError):  # the job has succeeded, even if its model is gone by now
                info = self.model_info(f"{job.request.model}@{job.version}")
                self._warn_once(job.request.job_id, info.warnings, stacklevel=3)
        return job_record(job)

    def _warn_once(self, job_id: str, texts: Sequence[str], stacklevel: int) -> None:
        for text in texts:
            if (job_id, text) not in self._warned:
                self._warned.add((job_id, text))
                warnings.warn(text, FedSpnWarning, stacklevel=stacklevel)

    def _watch(self, job_id: str, progress: JobProgress | None) -> job_pb2.Job:
        request, deadline = pb.WatchJobRequest(job_id=job_id), 0

        def follow() -> job_pb2.Job:
            nonlocal deadline
            for update in self._connection.stream(
                "coordinator", "WatchJob", request, context, math.inf
            ):
                job, deadline = job_record(update.job), update.job.request.deadline
                self._warn_once(job.id, job.warnings, stacklevel=6)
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

    def _submit(self, request: JobRequest, deadline: float, compute_limit: float | None) -> Job:
        for seconds in (deadline, deadline if compute_limit is None else compute_limit):
            if not 0 < seconds <= _LONGEST_JOB_SECONDS:
                raise InputError(
                    "a job's deadline must be more than 0 seconds, and at most 90 days"
                )
        if isinstance(deadline, _AfterApproval):
            compute_limit = compute_limit or deadline
            deadline = _APPROVAL_SECONDS + compute_limit
        check_terms(request)
        request.compute_seconds = math.ceil(compute_limit or 0)
        request.job_id, request.created_at = new_id(), int(time.time())
        request.deadline = math.ceil(time.time() + deadline)
        signed = sign(self._connection.credential.current(), request)
        job = self._coordinator("SubmitJob", pb.SubmitJobRequest(request=signed)).job
        self._warn_once(request.job_id, job.warnings, stacklevel=4)
        return job_record(job)
