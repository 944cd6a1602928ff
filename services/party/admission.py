"""Whether this site takes part in a job. The coordinator's word counts for nothing here."""

import time

from fedspn.base.errors import InputError, RefusedError
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.signing import verify_request
from fedspn.base.wire.manifests import (
    check_id,
    digest,
    options_from,
    schema_from,
)
from fedspn.v1.job_pb2 import JobRequest, JobSpec
from fedspn.v1.model_pb2 import ModelVersion
from services.jobs.kinds import kind_of, steps_of, subject
from services.party import spending
from services.party.config import listed
from services.party.ledger import JobEntry
from services.party.site import Site


def _objection(site: Site, spec: JobSpec, request: JobRequest, requester: Identity) -> str | None:
    policy, roster = site.config.policy, site.runtime.trust.roster
    if not listed(requester, policy.trainers):
        return f"its policy does not let {requester} start jobs"
    if spec.roster != roster.fingerprint:
        return "its roster differs from the coordinator's; compare fingerprints"
    if roster.threshold < policy.min_threshold:
        return f"it requires a threshold of at least {policy.min_threshold}"
    if time.time() > request.deadline:
        return "the job's deadline has passed"
    if ModelVersion(name=request.model, version=spec.version) in site.ledger.deleted():
        return "that version of the model was deleted"
    if kind_of(request).reads_data:
        if kind_of(request).writes_model and (not spec.version or spec.generation != 1):
            return "the job is malformed"
        name, asked = site.dataset_name(request.dataset), options_from(request.options)
        if reason := spending.objection(
            site.ledger.database, site.config, request.job_id, name, asked
        ):
            return reason
        ours = site.dataset(request.dataset).schema
        same = ours.to_json() == schema_from(spec.schema_json).to_json()
        return None if same else "its schema differs from the job's"
    source, dealers = spec.source, set(spec.dealers)
    well_formed = (
        (source.name, source.version) == (request.model, request.version)
        and spec.version == request.version
        and spec.generation > source.sharing.generation
        and len(dealers) == len(spec.dealers) == source.sharing.threshold + 1
        and dealers <= set(source.sharing.holders) & set(roster.parties)
    )
    return None if well_formed else "the job is malformed"


def admit(site: Site, spec: JobSpec) -> JobEntry:
    """The job's entry, pending or approved. Every stage passes through here. It blocks."""
    who, facts = "coordinator", dict[str, object]()
    try:
        requester, request = verify_request(
            site.runtime.trust.verify, spec.request, JobRequest, ["operator"]
        )
        steps_of(request)
        who, facts["id"] = str(requester), check_id(request.job_id)
        facts["model"] = subject(request, spec.version)
        objection = _objection(site, spec, request, requester)
        if not objection and site.ledger.job(request.job_id) is None:
            state = "approved" if site.config.policy.approval == "automatic" else "pending"
            options = options_from(request.options).model_dump(mode="json", exclude_defaults=True)
            site.ledger.add_job(
                JobEntry(request, who, state, digest(spec), None),
                kind_of(request).action,
                model=facts["model"],
                dataset=request.dataset[:63],
                options=options,
                roster=spec.roster,
            )
        entry = site.ledger.job(request.job_id)
        if objection or entry is None:
            raise RefusedError(str(objection))
        if entry.spec_digest != digest(spec):
            raise RefusedError("it was told something else about this job before")
        if entry.state not in ("pending", "approved"):
            raise RefusedError(
                "a person there rejected it" if entry.state == "rejected" else "it is over"
            )
    except (RefusedError, InputError) as error:
        site.ledger.record(who, "job", "refused", **facts, reason=str(error))
        raise RefusedError(f"site {site.name} refuses the job: {error}") from None
    return entry
