"""Whether this site takes part in a job. The coordinator's word counts for nothing here."""

import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from fnmatch import fnmatchcase

from fedspn.base.errors import InputError, RefusedError
from fedspn.base.schemas.diff import disagreement
from fedspn.base.schemas.titles import titled_position
from fedspn.base.trust.identity import Identity, listed
from fedspn.base.trust.roster import Roster
from fedspn.base.trust.signing import verify_request
from fedspn.base.wire.manifests import check_id, digest, reference_text, schema_from
from fedspn.base.wire.refreshes import single_refresh
from fedspn.v1.job_pb2 import JOB_KIND_REFRESHES, JobRequest, JobSpec
from fedspn.v1.model_pb2 import ModelVersion
from services.jobs.cohorts import offered_cohort
from services.jobs.column_marks import objections_to_marks
from services.jobs.kind import CANCELLED, MALFORMED, JobKind
from services.jobs.kinds import kind_of
from services.jobs.kinds.refreshes import Refreshes
from services.jobs.kinds.study import Study
from services.jobs.participants import Participants
from services.party.config import Policy
from services.party.consent import needs_a_person
from services.party.context import PartyContext
from services.party.model_access import require_audience
from services.party.refresh_steps import objections_to_refresh
from services.party.state import privacy_ledger
from services.party.state.data_provenance import use_of
from services.party.state.database import JobEntry
from services.party.study_steps import objections_to_step

_ROSTERS = "its roster differs from the coordinator's; compare fingerprints"


def _among(names: Sequence[str], allowed: Sequence[str]) -> bool:
    """Each once, and in order."""
    return list(names) == sorted(set(names) & set(allowed))


def _objections_to_participants(
    spec: JobSpec, request: JobRequest, roster: Roster, first: bool
) -> Iterator[str]:
    """Once a job is known, only its own parties' entries matter: others may join and leave."""
    participants = spec.cast
    if not spec.HasField("cast"):
        if spec.roster != roster.fingerprint:
            yield _ROSTERS
        if request.sites or request.queriers or roster.holders != roster.parties:
            yield "the coordinator must be upgraded for this job"
        return
    names = [*participants.sites, *participants.holders]
    if participants.fingerprint not in (
        roster.fingerprint_of(names),
        roster.fingerprint_of(names, replaced=True),
    ):
        yield _ROSTERS
    if not first:
        return
    if not _among(participants.members, roster.names):
        yield _ROSTERS
    chosen = sorted(set(request.sites or participants.sites))
    if not (
        _among(participants.sites, roster.parties)
        and _among(participants.holders, roster.holders)
        and len(participants.holders) > 2 * participants.threshold
        and participants.threshold == roster.threshold
        and participants.sites == chosen
        and participants.members
    ):
        yield MALFORMED


def _covered(pattern: str, allowed: Sequence[str]) -> bool:
    plain = (each for each in allowed if not {"?", "["} & set(each))
    return pattern in allowed or any(fnmatchcase(pattern, each) for each in plain)


def _objections_to_terms(
    policy: Policy, me: str, participants: Participants, queriers: Sequence[str] | None
) -> Iterator[str]:
    """`queriers` is None if the job leaves no model, or does not change who may query it."""
    if participants.threshold < policy.min_threshold:
        yield f"it requires a threshold of at least {policy.min_threshold}"
    if strangers := [
        name for name in participants.holders if not listed(name, (me, *policy.holders))
    ]:
        yield f"its policy does not let {', '.join(strangers)} hold shares"
    # A site that holds no shares is not there to apply its policy when a query comes.
    patterns = () if queriers is None or me in participants.holders else queriers or ["*"]
    if not all(_covered(pattern, policy.queriers) for pattern in patterns):
        yield f"it lets only {', '.join(policy.queriers) or 'nobody'} query; pass --queriers"


def _objections_to_reading(
    party: PartyContext, spec: JobSpec, request: JobRequest, participants: Participants
) -> Iterator[str]:
    if not participants.sites:
        yield MALFORMED
    if party.name not in participants.sites:
        return
    count, fewest = len(participants.sites), party.config.policy.min_sites
    if count < fewest:
        yield f"it takes part in jobs of at least {fewest} sites, and this has {count}"
    name, kind = party.dataset_name(request.dataset), kind_of(request)
    named = dict(zip(spec.cast.sites, spec.cast.datasets, strict=False))
    if spec.HasField("cast") and named.get(party.name) != name:
        yield "its data sets have changed since the job began"
    if reason := privacy_ledger.objection(
        party.state.database, party.config, request.job_id, name, kind.options
    ):
        no_noise = f"it requires differential privacy for this data, and {kind.name} adds no noise"
        yield reason if kind.can_add_noise else no_noise
    dataset = party.datasets[name]
    offered_cohort(dataset.offer(name), request.options.where)
    job_schema = schema_from(spec.schema_json)
    own = (
        dataset.schema.shared_with(job_schema)
        if kind.takes_model
        else kind.job_schema(dataset.schema)
    )
    if own.to_json() != spec.schema_json and (
        how := disagreement(own, job_schema, ("its own", "the job's"))
    ):
        yield f"its schema differs from the job's: {how}"
    for column in (*kind.required_columns(spec), *kind.follow_up_columns(spec)):
        if (position := titled_position(dataset.schema, column)) in dataset.withheld:
            withheld = dataset.schema.names[position]
            yield f"it withholds {withheld!r}, which the job needs; drop the column or the site"
    if kind.makes_new_model:
        yield from objections_to_marks(own, spec)


def _has_just_the_models_columns(spec: JobSpec, kind: JobKind) -> bool:
    """Whether the job's schema is the model's, with at most the columns that the request names."""
    schema, modelled = schema_from(spec.schema_json), schema_from(spec.source.schema_json)
    allowed = {*schema.positions_of(modelled), *schema.positions(kind.named_columns)}
    differs = disagreement(schema.shared_with(modelled), modelled, ("the job", "the model"))
    return not differs and allowed >= set(range(len(schema.fields)))


def _objections_to_stored_model(
    party: PartyContext, spec: JobSpec, kind: JobKind, requester: Identity
) -> Iterator[str]:
    source, request = spec.source, kind.request
    if source.name != request.model or source.version != spec.version:
        yield MALFORMED
    if not kind.reads_data:
        return
    if not (
        request.version in (0, source.version)
        and set(spec.cast.holders) <= set(source.sharing.holders)
        and spec.cast.threshold == source.sharing.threshold
        and _has_just_the_models_columns(spec, kind)
    ):
        yield MALFORMED
    if party.name in spec.cast.holders:
        if not listed(requester, party.config.policy.queriers):
            yield f"its policy does not let {requester} query"
        held = party.shares.inventory(source.name, source.version).holdings
        if not any(holding.manifest == source for holding in held):
            yield f"it has no intact shares of {reference_text(source)}"
        require_audience(party, requester, source)


def _covering_job(request: JobRequest) -> str:
    """The id of the job whose approval covers this one, if there is one."""
    return request.step_of.study_id or request.refresh_of


def _objections(
    party: PartyContext, spec: JobSpec, request: JobRequest, requester: Identity, first: bool
) -> Iterator[str]:
    """Only the first counts, and later checks may rely on earlier ones."""
    policy, roster, kind = party.config.policy, party.runtime.trust.roster, kind_of(request)
    if not listed(requester, policy.trainers):
        yield f"its policy does not let {requester} start jobs"
    if request.HasField("step_of"):
        yield from objections_to_step(party.state, spec, request)
    if request.refresh_of:
        yield from objections_to_refresh(party.state, spec, request)
    yield from _objections_to_participants(spec, request, roster, first)
    participants = kind.participants(spec, roster)
    if party.name not in participants.parties:
        yield "it has no part in it"
    queriers = request.queriers if kind.sets_queriers else None
    yield from _objections_to_terms(policy, party.name, participants, queriers)
    if time.time() > request.deadline:
        now = datetime.now(UTC)
        yield f"the job's deadline has passed, as this site's clock says {now:%F %H:%M} UTC"
    if ModelVersion(name=request.model, version=spec.version) in party.state.deleted():
        yield "that version of the model was deleted"
    yield from kind.spec_objections(spec, roster)
    if isinstance(kind, Study):
        yield from _objections_to_study(party, spec, kind, requester)
        return
    if isinstance(kind, Refreshes):
        return
    if kind.takes_model:
        yield from _objections_to_stored_model(party, spec, kind, requester)
    if kind.reads_data:
        yield from _objections_to_reading(party, spec, request, participants)
    if first and (whole := _covering_job(request)) and _waits_for_a_person(party, spec, kind):
        again = "refresh again" if request.refresh_of else "restart the study"
        if not party.state.find(whole).approved_terms:
            yield f"its policy now wants a person to approve this step; {again}"


def _objections_to_planned_step(
    party: PartyContext, plan: JobSpec, requester: Identity
) -> Iterator[str]:
    trust = party.runtime.trust
    author, step = verify_request(trust.verify, plan.request, JobRequest, ["operator"])
    if author != requester:
        yield "it was signed by somebody else than the study was"
    kind = kind_of(step)
    participants = kind.participants(plan, trust.roster)
    if party.name not in participants.parties:
        return
    queriers = step.queriers if kind.sets_queriers else None
    yield from _objections_to_terms(party.config.policy, party.name, participants, queriers)
    yield from _objections_to_reading(party, plan, step, participants)


def _objections_to_study(
    party: PartyContext, spec: JobSpec, study: Study, requester: Identity
) -> Iterator[str]:
    """What can be told before any step runs. Each step is admitted again when its turn comes."""
    database, study_id = party.state.database, study.request.job_id
    if use_of(database, study_id):
        return
    for number, (job, plan) in enumerate(zip(study.jobs, spec.steps, strict=True), 1):
        for objection in _objections_to_planned_step(party, plan, requester):
            yield f"in step {number} ({job.name}), {objection}"
    requests = (job.request for job in study.jobs_reading_at(party.name, spec))
    costs = {each.job_id: each.options.epsilon for each in requests if each.options.epsilon}
    privacy_ledger.plan_costs(database, study_id, costs)
    if reason := privacy_ledger.objection_to_study(database, party.config.policy.privacy, study_id):
        yield reason


def _waits_for_a_person(party: PartyContext, spec: JobSpec, kind: JobKind) -> bool:
    """A study waits if any of its steps would, had it been asked for alone."""
    participants = kind.participants(spec, party.runtime.trust.roster)
    if isinstance(kind, Study):
        planned = zip(spec.steps, kind.jobs, strict=True)
        return any(_waits_for_a_person(party, plan, job) for plan, job in planned)
    gives = kind.reads_data and party.name in participants.sites
    schema = party.dataset(kind.request.dataset).schema if gives else None
    return needs_a_person(party.config.policy, kind.request.options, schema)


def _enter(party: PartyContext, spec: JobSpec, request: JobRequest, who: str) -> None:
    kind = kind_of(request)
    participants = kind.participants(spec, party.runtime.trust.roster)
    gives = kind.reads_data and party.name in participants.sites
    study_id = request.step_of.study_id  # a step gets this far only if its study is approved
    waits = not _covering_job(request) and _waits_for_a_person(party, spec, kind)
    links: dict[str, object] = {"study": study_id} if study_id else {}
    if request.refresh_of:
        links["part_of"] = request.refresh_of
    if isinstance(kind, Study):
        links["steps"] = [f"{job.name} {job.request.job_id}" for job in kind.jobs]
    state = "pending" if waits else "approved"
    party.state.add_job(
        JobEntry(request, who, state, digest(spec), spec),
        kind.action,
        model=kind.subject(spec.version),
        dataset=party.dataset_name(request.dataset) if gives else "",
        options=kind.given_options,
        roster=spec.roster,
        purpose=request.purpose,
        sites=participants.sites,
        holders=participants.holders,
        queriers=list(request.queriers),
        **links,
    )


def admit(party: PartyContext, spec: JobSpec) -> JobEntry:
    """The job's entry, pending or approved. Every stage passes through here. It blocks."""
    who, facts = "coordinator", dict[str, object]()
    try:
        requester, request = verify_request(
            party.runtime.trust.verify, spec.request, JobRequest, ["operator"]
        )
        if request.refresh_of:
            raise RefusedError(MALFORMED)
        if request.kind == JOB_KIND_REFRESHES and spec.version:
            request = single_refresh(request, spec.version)
        kind = kind_of(request)
        _ = kind.steps  # raises if the request is not a valid one of its kind
        who, facts["id"] = str(requester), check_id(request.job_id)
        facts["model"] = kind.subject(spec.version)
        entry = party.state.job(request.job_id)
        if entry and entry.state == "rejected":
            reason = f": {entry.reason}" if entry.reason else ""
            raise RefusedError(f"a person there rejected it{reason}")
        if objection := next(_objections(party, spec, request, requester, entry is None), None):
            raise RefusedError(objection)
        if entry is None:
            _enter(party, spec, request, who)
            entry = party.state.find(request.job_id)
        if entry.spec_digest != digest(spec):
            raise RefusedError("it was told something else about this job before")
        if entry.state not in ("pending", "approved"):
            raise RefusedError(CANCELLED if entry.outcome == "cancelled" else "it is over")
    except (RefusedError, InputError) as error:
        party.state.record(who, "job", "refused", **facts, reason=str(error))
        raise RefusedError(f"site {party.name} refuses the job: {error}") from None
    return entry
