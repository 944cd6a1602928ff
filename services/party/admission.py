"""Whether this site takes part in a job. The coordinator's word counts for nothing here."""

import time
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from fedspn.base.errors import InputError, RefusedError
from fedspn.base.schemas.diff import disagreement
from fedspn.base.trust.identity import Identity, listed
from fedspn.base.trust.roster import Roster
from fedspn.base.trust.signing import verify_request
from fedspn.base.wire.manifests import check_id, digest, options_from, schema_from
from fedspn.v1.job_pb2 import JobRequest, JobSpec
from fedspn.v1.model_pb2 import ModelVersion
from services.jobs.kinds import kind_of, steps_of, subject
from services.jobs.participants import Participants, consenting
from services.party.config import Policy
from services.party.context import PartyContext
from services.party.state import privacy_ledger
from services.party.state.database import JobEntry

_ROSTERS = "its roster differs from the coordinator's; compare fingerprints"
_MALFORMED = "the job is malformed"


def _among(names: Sequence[str], allowed: Sequence[str]) -> bool:
    """Each once, and in order."""
    return list(names) == sorted(set(names) & set(allowed))


def _of_cast(spec: JobSpec, request: JobRequest, roster: Roster, first: bool) -> Iterator[str]:
    """Once a job is known, only its own parties' entries matter: others may join and leave."""
    cast = spec.cast
    if not spec.HasField("cast"):
        if spec.roster != roster.fingerprint:
            yield _ROSTERS
        if request.sites or request.queriers or roster.holders != roster.parties:
            yield "the coordinator must be upgraded for this job"
        return
    if cast.fingerprint != roster.fingerprint_of([*cast.sites, *cast.holders]):
        yield _ROSTERS
    if not first:
        return
    if not _among(cast.members, roster.names):
        yield _ROSTERS
    chosen = sorted(set(request.sites or cast.sites))
    if not (
        _among(cast.sites, roster.parties)
        and _among(cast.holders, roster.holders)
        and len(cast.holders) > 2 * cast.threshold
        and cast.threshold == roster.threshold
        and cast.sites == chosen
        and cast.members
    ):
        yield _MALFORMED


def _covered(pattern: str, allowed: Sequence[str]) -> bool:
    plain = (each for each in allowed if not {"?", "["} & set(each))
    return pattern in allowed or any(fnmatchcase(pattern, each) for each in plain)


def _of_terms(
    policy: Policy, me: str, cast: Participants, queriers: Sequence[str] | None
) -> Iterator[str]:
    """`queriers` is None if the job leaves no model, or does not change who may query it."""
    if cast.threshold < policy.min_threshold:
        yield f"it requires a threshold of at least {policy.min_threshold}"
    if strangers := [name for name in cast.holders if not listed(name, (me, *policy.holders))]:
        yield f"its policy does not let {', '.join(strangers)} hold shares"
    # A site that holds no shares is not there to apply its policy when a query comes.
    patterns = () if queriers is None or me in cast.holders else queriers or ["*"]
    if not all(_covered(pattern, policy.queriers) for pattern in patterns):
        yield f"it lets only {', '.join(policy.queriers) or 'nobody'} query; pass --queriers"


def _of_reading(
    party: PartyContext, spec: JobSpec, request: JobRequest, cast: Participants
) -> Iterator[str]:
    if not cast.sites or (
        kind_of(request).writes_model and (not spec.version or spec.generation != 1)
    ):
        yield _MALFORMED
    if party.name not in cast.sites:
        return
    if len(cast.sites) < (fewest := party.config.policy.min_sites):
        yield f"it takes part in jobs of at least {fewest} sites, and this has {len(cast.sites)}"
    name, asked = party.dataset_name(request.dataset), options_from(request.options)
    named = dict(zip(spec.cast.sites, spec.cast.datasets, strict=False))
    if spec.HasField("cast") and named.get(party.name) != name:
        yield "its data sets have changed since the job began"
    if reason := privacy_ledger.objection(
        party.state.database, party.config, request.job_id, name, asked
    ):
        yield reason
    schemas = party.datasets[name].schema, schema_from(spec.schema_json)
    if schemas[0].to_json() != spec.schema_json and (
        how := disagreement(*schemas, ("its own", "the job's"))
    ):
        yield f"its schema differs from the job's: {how}"


def _of_resharing(
    spec: JobSpec, request: JobRequest, cast: Participants, roster: Roster
) -> Iterator[str]:
    source, dealers = spec.source, set(spec.dealers)
    if not (
        (source.name, source.version) == (request.model, request.version)
        and spec.version == request.version
        and spec.generation > source.sharing.generation
        and len(dealers) == len(spec.dealers) > source.sharing.threshold
        and dealers <= set(source.sharing.holders) & set(cast.holders)
    ):
        yield _MALFORMED
    needed = (
        source.trained_by if request.queriers else consenting(source, request, cast.holders, roster)
    )
    if unasked := set(needed) - set(cast.parties):
        yield f"it changes the model's terms, and {min(unasked)} is not asked"


def _objections(
    party: PartyContext, spec: JobSpec, request: JobRequest, requester: Identity, first: bool
) -> Iterator[str]:
    """Only the first counts, and later checks may rely on earlier ones."""
    policy, roster, kind = party.config.policy, party.runtime.trust.roster, kind_of(request)
    if not listed(requester, policy.trainers):
        yield f"its policy does not let {requester} start jobs"
    yield from _of_cast(spec, request, roster, first)
    cast = Participants.of(spec, request, roster)
    if party.name not in cast.parties:
        yield "it has no part in it"
    sets_queriers = kind.writes_model and (kind.reads_data or request.queriers)
    yield from _of_terms(policy, party.name, cast, request.queriers if sets_queriers else None)
    if time.time() > request.deadline:
        yield "the job's deadline has passed"
    if ModelVersion(name=request.model, version=spec.version) in party.state.deleted():
        yield "that version of the model was deleted"
    if kind.reads_data:
        yield from _of_reading(party, spec, request, cast)
    else:
        yield from _of_resharing(spec, request, cast, roster)


def _enter(party: PartyContext, spec: JobSpec, request: JobRequest, who: str) -> None:
    cast = Participants.of(spec, request, party.runtime.trust.roster)
    gives = kind_of(request).reads_data and party.name in cast.sites
    state = "approved" if party.config.policy.approval == "automatic" else "pending"
    party.state.add_job(
        JobEntry(request, who, state, digest(spec), spec),
        kind_of(request).action,
        model=subject(request, spec.version),
        dataset=party.dataset_name(request.dataset) if gives else "",
        options=options_from(request.options).model_dump(mode="json", exclude_defaults=True),
        roster=spec.roster,
        purpose=request.purpose,
        sites=cast.sites,
        holders=cast.holders,
        queriers=list(request.queriers),
    )


def admit(party: PartyContext, spec: JobSpec) -> JobEntry:
    """The job's entry, pending or approved. Every stage passes through here. It blocks."""
    who, facts = "coordinator", dict[str, object]()
    try:
        requester, request = verify_request(
            party.runtime.trust.verify, spec.request, JobRequest, ["operator"]
        )
        steps_of(request)
        who, facts["id"] = str(requester), check_id(request.job_id)
        facts["model"] = subject(request, spec.version)
        entry = party.state.job(request.job_id)
        if entry and entry.state == "rejected":
            reason = f": {entry.reason}" * bool(entry.reason)
            raise RefusedError(f"a person there rejected it{reason}")
        if objection := next(_objections(party, spec, request, requester, entry is None), None):
            raise RefusedError(objection)
        if entry is None:
            _enter(party, spec, request, who)
            entry = party.state.find(request.job_id)
        if entry.spec_digest != digest(spec):
            raise RefusedError("it was told something else about this job before")
        if entry.state not in ("pending", "approved"):
            raise RefusedError("it is over")
    except (RefusedError, InputError) as error:
        party.state.record(who, "job", "refused", **facts, reason=str(error))
        raise RefusedError(f"site {party.name} refuses the job: {error}") from None
    return entry
