"""Planning a refresh of many versions, and running a job for each in turn."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

from fedspn.base.errors import FedSpnError, InputError, JobError, NotFoundError
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import digest
from fedspn.base.wire.refreshes import refresh_id, versions_text
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import ModelVersion
from services.coordinator.planning import refresh_spec
from services.coordinator.reconciler import Survey, UnfitError
from services.coordinator.registry import Registry
from services.coordinator.studies import StudyRunner
from services.jobs.kinds.refreshes import Refreshes, terms_of
from services.jobs.participants import MAKES_CHECKS
from services.jobs.steps import Stage

RESUMABLE_SECONDS = 7 * 86_400
"""Shares that were dealt longer ago than this are not taken for fresh."""
_MOST_CHARACTERS = 300


def _alike(registry: Registry, request: pb.JobRequest, roster: Roster) -> Iterator[pb.Job]:
    """Recent refreshes of that model, with the same queriers and roster. The newest is first."""
    oldest = time.time() - RESUMABLE_SECONDS
    for job in takewhile(lambda job: job.request.created_at > oldest, registry.jobs()):
        other = job.request
        asked = other.kind, other.model, other.queriers
        is_alike = asked == (request.kind, request.model, request.queriers)
        if is_alike and registry.spec(other.job_id).roster == roster.fingerprint:
            yield job


def under_way(registry: Registry, request: pb.JobRequest) -> pb.Job | None:
    """The unfinished job that already does what is asked. Raises if one does something else."""
    for job, _ in registry.unfinished():
        other = job.request
        if (other.kind, other.model) == (request.kind, request.model):
            if other.queriers == request.queriers and {*request.versions} <= {*other.versions}:
                return job
            raise InputError(
                f"job {other.job_id[:8]} is already refreshing versions of {other.model}; "
                "wait for it, or cancel it"
            )
    return None


def _has_succeeded(registry: Registry, job_id: str) -> bool:
    with suppress(NotFoundError):
        return registry.job(job_id).state == pb.STATE_SUCCEEDED
    return False


def _already_fresh(registry: Registry, request: pb.JobRequest, roster: Roster) -> set[int]:
    """The versions that were done by the latest runs, as far back as none of those succeeded."""
    stopped = takewhile(lambda j: j.state != pb.STATE_SUCCEEDED, _alike(registry, request, roster))
    fresh = set[int]()
    for job in stopped:
        earlier = job.request
        fresh.update(
            v for v in earlier.versions if _has_succeeded(registry, refresh_id(earlier.job_id, v))
        )
        if earlier.restart:
            break
    return fresh


async def plan_refreshes(
    kind: Refreshes, registry: Registry, survey: Survey, roster: Roster
) -> pb.JobSpec:
    """Versions with the same terms share one plan. One that cannot be refreshed stops no other."""
    request, plans, errors = kind.request, dict[object, pb.JobSpec](), list[FedSpnError]()
    fresh = set() if request.restart else _already_fresh(registry, request, roster)
    versions = [version for version in request.versions if version not in fresh]
    versions = versions or list(request.versions)
    for version in versions:
        await asyncio.sleep(0)
        try:
            plan = refresh_spec(registry, survey, roster, kind.single(version).request)
        except UnfitError:
            raise
        except (InputError, JobError) as error:
            errors.append(error)
            continue
        if plan.revision < MAKES_CHECKS:
            raise JobError(
                f"a holder of {request.model}@{version} must be upgraded before this job"
            )
        plans.setdefault((digest(plan.cast), terms_of(plan.source)), plan).versions.append(version)
    if not plans:
        raise errors[0]
    sites = sorted({name for plan in plans.values() for name in plan.cast.sites})
    holders = sorted({name for plan in plans.values() for name in plan.cast.holders})
    everyone = pb.Cast(
        sites=sites,
        holders=holders,
        threshold=roster.threshold,
        fingerprint=roster.fingerprint_of([*sites, *holders]),
        members=roster.names,
    )
    return pb.JobSpec(
        cast=everyone, revision=MAKES_CHECKS, versions=versions, refreshes=plans.values()
    )


def resumption_warnings(request: pb.JobRequest, spec: pb.JobSpec) -> list[str]:
    if not (done := {*request.versions} - {*spec.versions}):
        return []
    return [
        f"this goes on from a refresh that stopped, and leaves out the versions that it did "
        f"({versions_text(done)[:_MOST_CHARACTERS]}); --restart does them all again"
    ]


class RefreshesRunner(StudyRunner):
    """After a restart it goes through the versions again, and passes over those that have ended."""

    @property
    def _seconds_left(self) -> float:
        """The limit on computing is for each version."""
        return self.job.request.deadline - time.time()

    async def _run_stage(self, stage: Stage, attempt: str) -> None:
        if stage != pb.STAGE_STEPS:
            await super()._run_stage(stage, attempt)
            return
        status, request, failed = self._stages[stage], self.job.request, dict[int, str]()
        status.state, before = pb.STATE_RUNNING, len(request.versions) - len(self._spec.versions)
        for done, version in enumerate(self._spec.versions, before):
            status.parts_done = min(done, status.parts)
            self._announce()
            if error := await self._refresh(version, attempt):
                failed[version] = error
        self._add_up_traffic(refresh_id(request.job_id, each) for each in self._spec.versions)
        if failed:
            raise JobError(
                f"all versions were refreshed but {versions_text(failed)[:_MOST_CHARACTERS]}; "
                f"for {request.model}@{min(failed)}, {failed[min(failed)]}"
            )
        status.state = pb.STATE_SUCCEEDED

    async def _refresh(self, version: int, attempt: str) -> str | None:
        """Why it failed, if it did. A version that has been deleted meanwhile is no failure."""
        request = self.job.request
        job_id = refresh_id(request.job_id, version)
        if _has_succeeded(self._registry, job_id):
            return None
        planned = pb.JobSpec(request=self._spec.request, roster=self._spec.roster, version=version)
        with suppress(NotFoundError):
            self._registry.versions(ModelVersion(name=request.model, version=version))
            await self._run_step(planned, attempt)
            if (job := self._registry.job(job_id)).state != pb.STATE_SUCCEEDED:
                self._registry.versions(ModelVersion(name=request.model, version=version))
                return job.error or "its job was cancelled"
        return None
