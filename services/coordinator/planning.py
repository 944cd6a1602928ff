"""From an operator's request to the spec that every party is given."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

from fedspn.base.errors import FedSpnError, InputError, JobError
from fedspn.base.offers import offered_schema
from fedspn.base.schemas.diff import disagreement
from fedspn.base.schemas.lookup import column_position
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import (
    reference_text,
    schema_from,
)
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.dataset_pb2 import DatasetOffer
from fedspn.v1.model_pb2 import Manifest, ModelVersion
from fedspn.v1.party_pb2 import GetSchemaRequest, GetSchemaResponse
from services.common.inventory import Inventories, version_of
from services.common.rpc_client import ask_each
from services.common.runtime import Runtime
from services.coordinator.reconciler import Survey
from services.coordinator.registry import Registry
from services.jobs.cohorts import check_conditions
from services.jobs.column_marks import marked_schema
from services.jobs.kind import JobKind
from services.jobs.kinds.refresh import consenting_sites
from services.jobs.participants import (
    KNOWS_PARTICIPANTS,
    MAKES_CHECKS,
    due_holders,
    enough_holders,
)
from spn.schema import Schema
from spn.unused_columns import non_predictors

_LEAVE_OUT = "; --sites can leave it out"


def _require(names: Iterable[str], failures: dict[str, FedSpnError], hint: str = "") -> None:
    for name in names:
        if error := failures.get(name):
            raise type(error)(f"{error}{hint}", party=error.party)


def _set_participants(
    spec: pb.JobSpec, survey: Survey, roster: Roster, sites: Sequence[str], holders: Sequence[str]
) -> list[str]:
    """Fills in `spec.cast`, and returns the holders that are too old to understand it."""
    spec.cast.CopyFrom(
        pb.Cast(
            sites=sites,
            holders=holders,
            threshold=roster.threshold,
            fingerprint=roster.fingerprint_of([*sites, *holders]),
            members=roster.names,
        )
    )
    return [name for name in holders if survey.responses[name].revision < KNOWS_PARTICIPANTS]


def _offer_in(answer: GetSchemaResponse) -> DatasetOffer:
    offer = DatasetOffer(name=answer.dataset, schema_json=answer.schema_json)
    offer.MergeFrom(answer.offer)
    return offer


def _agreed_schema(answers: dict[str, GetSchemaResponse]) -> Schema:
    """The schema that all sites have for the data set, with one site's dates."""
    users = Counter(answer.schema_json for answer in answers.values())
    firsts = {answer.schema_json: name for name, answer in reversed(answers.items())}
    schemas = {firsts[text]: schema_from(text) for text, _ in users.most_common()}
    for one, other in combinations(schemas, 2):
        if how := disagreement(schemas[one], schemas[other], (one, other)):
            raise InputError(f"the schema at {other} differs from that at {one}: {how}")
    return offered_schema(_offer_in(answers[next(iter(schemas))]))


async def _offers(
    runtime: Runtime, survey: Survey, request: pb.JobRequest, timeout: float
) -> tuple[dict[str, GetSchemaResponse], set[str]]:
    """What each of the job's sites offers, and the holders that are up and have no data."""
    roster, chosen = runtime.trust.roster, sorted(set(request.sites))
    if unknown := [name for name in chosen if name not in roster.parties]:
        raise InputError(f"the roster has no site called {unknown[0][:63]!r}")
    needed, hint = (chosen, "") if chosen else (list(roster.parties), _LEAVE_OUT)
    _require(needed, survey.failures, hint)
    question = GetSchemaRequest(dataset=request.dataset)
    answers, failures = await ask_each(
        {*needed, *_holders_up(roster, survey)},
        lambda name: runtime.remotes.party(name).call(question, GetSchemaResponse, timeout),
    )
    _require(needed, failures, hint)
    helpers = {name for name, answer in answers.items() if answer.helper}
    if idle := helpers.intersection(chosen):
        raise InputError(f"{min(idle)} offers no data; a helper takes part without being named")
    if not (sites := {name: answers[name] for name in needed if name not in helpers}):
        raise InputError("no party offers any data")
    return sites, helpers


def _holders_up(roster: Roster, survey: Survey) -> list[str]:
    return [name for name in roster.holders if name not in survey.failures]


def _new_holders(wanted: set[str], roster: Roster, survey: Survey) -> list[str]:
    """A hospital that gives no data holds shares only if there would be too few without it."""
    holders = enough_holders(wanted, _holders_up(roster, survey), roster)
    if len(holders) <= 2 * roster.threshold:
        _require(roster.holders, survey.failures, "; a job needs 2t + 1 holders")
    return holders


def _holders_of(model: Manifest, roster: Roster, survey: Survey) -> list[str]:
    """2t + 1 holders that are up and have intact shares of the model."""
    name, needed = reference_text(model), 2 * model.sharing.threshold + 1
    if model.sharing.threshold != roster.threshold:
        raise InputError(f"the threshold has changed; run `fedspn models refresh {name}` first")
    if len(intact := survey.holdings.holders(model)) < needed:
        raise JobError(
            f"{name} needs intact shares at {needed} holders that are up, and has them at "
            f"{', '.join(intact) or 'none'}; see `fedspn models show {name}`"
        )
    return sorted(intact[:needed])


def _require_schema_of(model: Manifest, sites: Mapping[str, GetSchemaResponse]) -> None:
    for name, offer in sites.items():
        modelled = schema_from(model.schema_json)
        offered = schema_from(offer.schema_json).shared_with(modelled)
        if how := disagreement(modelled, offered, ("the model", name)):
            raise InputError(f"the schema at {name} differs from the model's: {how}")


def _widened_schema(model: Manifest, kind: JobKind, offered: Schema) -> Schema:
    """The model's columns, and the others that the job names."""
    named = (column_position(offered, name, "the schema") for name in kind.named_columns)
    return offered.narrowed(sorted({*offered.positions_of(schema_from(model.schema_json)), *named}))


async def _reading_spec(
    kind: JobKind, runtime: Runtime, registry: Registry, survey: Survey, timeout: float
) -> pb.JobSpec:
    roster, request, spec = runtime.trust.roster, kind.request, pb.JobSpec()
    sites, helpers = await _offers(runtime, survey, request, timeout)
    if kind.takes_model:
        model = registry.versions(ModelVersion(name=request.model, version=request.version))[-1]
        _require_schema_of(model, sites)
        holders = _holders_of(model, roster, survey)
        spec = pb.JobSpec(version=model.version, source=model, schema_json=model.schema_json)
        if None in schema_from(model.schema_json).positions(kind.named_columns):
            spec.schema_json = _widened_schema(model, kind, _agreed_schema(sites)).to_json()
        kind.check_model(model)
    else:
        holders = _new_holders({*sites, *helpers}, roster, survey)
        schema = kind.job_schema(_agreed_schema(sites))
        if kind.makes_new_model:
            offers = [_offer_in(answer) for answer in sites.values()]
            schema = marked_schema(schema, offers, request.options.outcome)
        spec.schema_json = schema.to_json()
    kind.check_schema(schema_from(spec.schema_json), len(sites))
    if kind.writes_model:
        spec.version, spec.generation = registry.next_version(request.model), 1
    older = _set_participants(spec, survey, roster, list(sites), holders)
    spec.cast.datasets.extend(offer.dataset for offer in sites.values())
    revisions = {name: offer.revision for name, offer in sites.items()}
    revisions |= {name: survey.responses[name].revision for name in holders}
    if not (unchecked := [name for name in sorted(revisions) if revisions[name] < MAKES_CHECKS]):
        spec.revision = MAKES_CHECKS
    elif (
        kind.needs_checks or request.step_of.number or non_predictors(schema_from(spec.schema_json))
    ):
        raise JobError(f"site {unchecked[0]} must be upgraded before this job")
    if kind.takes_model and (objection := next(kind.spec_objections(spec, roster), None)):
        raise InputError(objection)
    if where := request.options.where:
        check_conditions({name: _offer_in(answer) for name, answer in sites.items()}, where)
    if older and request.kind == pb.JOB_KIND_TRAIN:  # it refuses any other kind by itself
        spec.ClearField("cast")
    return spec


def _source(holdings: Inventories, current: Manifest) -> tuple[Manifest, list[str]]:
    """The newest sharing of which enough is left, and the holders of its intact shares."""
    older = [m for m in holdings.published() if version_of(m) == version_of(current)]
    for source in (current, *reversed(older)):
        if len(intact := holdings.holders(source)) > source.sharing.threshold:
            return source, intact
    raise JobError(
        f"{reference_text(current)} needs intact shares at {current.sharing.threshold + 1} sites, "
        f"and has them at {', '.join(holdings.holders(current)) or 'none'}; restore a backup, or "
        "train again"
    )


def refresh_spec(
    registry: Registry, survey: Survey, roster: Roster, request: pb.JobRequest
) -> pb.JobSpec:
    if not request.version:
        raise InputError("a refresh must name a version")
    (current,) = registry.versions(ModelVersion(name=request.model, version=request.version))
    name = reference_text(current)
    if any((j.request.model, j.version) == version_of(current) for j, _ in registry.unfinished()):
        raise InputError(f"a job is already working on {name}; wait for it, or cancel it")
    holders = enough_holders(due_holders(current, roster), roster.holders, roster)
    _require(holders, survey.failures)
    source, intact = _source(survey.holdings, current)
    if request.queriers and (gone := set(source.trained_by) - set(roster.parties)):
        raise InputError(f"{min(gone)} has left, and cannot agree to new queriers; train again")
    generation = current.sharing.generation + 1
    spec = pb.JobSpec(version=current.version, source=source, generation=generation)
    dealers = intact[: source.sharing.threshold + 1]
    holders = sorted({*holders, *dealers})
    if all(survey.responses[name].revision >= MAKES_CHECKS for name in holders):
        # Spare dealers show a damaged share, and two of them show whose it is.
        most = max(2 * source.sharing.threshold + 1, source.sharing.threshold + 3)
        spec.revision, dealers = MAKES_CHECKS, [name for name in intact if name in holders][:most]
    spec.dealers.extend(dealers)
    sites = consenting_sites(source, request, holders, roster)
    if older := _set_participants(spec, survey, roster, sites, holders):
        if source.queriers or request.queriers or tuple(holders) != roster.parties:
            raise JobError(f"site {older[0]} must be upgraded before it can hold {name}")
        spec.ClearField("cast")
    return spec


async def plan_job(
    kind: JobKind, runtime: Runtime, registry: Registry, survey: Survey, timeout: float
) -> pb.JobSpec:
    """Raises if the job cannot be done, before any site is asked to approve it."""
    if kind.reads_data:
        return await _reading_spec(kind, runtime, registry, survey, timeout)
    return refresh_spec(registry, survey, runtime.trust.roster, kind.request)


def warnings_of(spec: pb.JobSpec) -> list[str]:
    names: dict[str, str] = {}
    for site, dataset in zip(spec.cast.sites, spec.cast.datasets, strict=False):
        names.setdefault(dataset, site)
    if len(names.keys() - {""}) < 2:
        return []
    examples = ", ".join(f"{dataset!r} at {site}" for dataset, site in list(names.items())[:5])
    return [f"the sites' data sets have different names: {examples}; --dataset insists on one"]
