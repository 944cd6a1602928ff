"""The entry point of the SDK."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from fedspn._sdk.base_client import (
    JOB_SECONDS,
    BaseClient,
    JobProgress,
    Names,
    job_request,
    name_list,
)
from fedspn._sdk.connection import Connection
from fedspn._sdk.exporting import exported_parameters
from fedspn._sdk.model import Model
from fedspn._sdk.querying import PrivateQuery, describe
from fedspn._sdk.revoking import publish_revocations
from fedspn.base.errors import FedSpnError, FedSpnWarning
from fedspn.base.files import write
from fedspn.base.model_file import model_text
from fedspn.base.profile import load_profile
from fedspn.base.results import Job, ModelInfo, job_record, model_record
from fedspn.base.tabulation import Tabulation, tabulation_record
from fedspn.base.wire.manifests import (
    check_model_name,
    parse_reference,
    training_kind,
)
from fedspn.base.wire.options import read_options
from fedspn.v1 import coordinator_pb2 as pb
from fedspn.v1 import job_pb2
from fedspn.v1.job_pb2 import JobRequest
from spn.options.tabulate import TabulateOptions
from spn.options.train import UNUSED_WITH_NOISE, TrainOptions
from spn.schema import Value


def _warn_of_unused(options: TrainOptions) -> None:
    changed = [
        name for name in UNUSED_WITH_NOISE if getattr(options, name) != getattr(TrainOptions, name)
    ]
    if options.epsilon and changed:
        message = f"with an epsilon, these have no effect: {', '.join(sorted(changed))}"
        warnings.warn(message, FedSpnWarning, stacklevel=3)


class Client(BaseClient):
    """A connection to one federation. It may be shared by threads, and used in a running loop.

    A `name` is `NAME`, for the latest version, or `NAME@VERSION`.
    """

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
        arguments = locals()
        request = job_request(TrainOptions, arguments, "training", model=check_model_name(name))
        _warn_of_unused(read_options(TrainOptions, request.options))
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
        job = self._start(job_pb2.JOB_KIND_TABULATE, TabulateOptions, locals(), "tabulating")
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
        return self._start(job_pb2.JOB_KIND_TABULATE, TabulateOptions, locals(), "tabulating")

    def tabulation(self, job_id: str, *, progress: JobProgress | None = None) -> Tabulation:
        """The result of an earlier `tabulate`, at no further cost. It waits if need be."""
        return tabulation_record(self._result(job_id, job_pb2.JOB_KIND_TABULATE, progress))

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
            queriers=name_list(queriers, "queriers"),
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
