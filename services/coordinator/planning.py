"""From an operator's request to the spec that every party is given."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations

from fedspn.base.errors import FedSpnError, InputError, JobError
from fedspn.base.schemas.diff import disagreement
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import (
    check_epsilon,
    checked_plan,
    checked_table,
    options_from,
    reference_text,
    schema_from,
)
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest, ModelVersion
from fedspn.v1.party_pb2 import GetSchemaRequest, GetSchemaResponse
from services.common.inventory import Inventories, version_of
from services.common.rpc_client import ask_each
from services.common.runtime import Runtime
from services.coordinator.reconciler import Survey
from services.coordinator.registry import Registry
from services.jobs.kinds import kind_of
from services.jobs.participants import (
    KNOWS_CAST,
    MAKES_CHECKS,
    consenting,
    due_holders,
    enough_holders,
)

_LEAVE_OUT = "; --sites can leave it out"


def _require(names: Iterable[str], failures: dict[str, FedSpnError], hint: str = "") -> None:
    for name in names:
        if error := failures.get(name):
            raise type(error)(f"{error}{hint}", party=error.party)


def _cast(
    spec: pb.JobSpec, survey: Survey, roster: Roster, sites: Sequence[str], holders: Sequence[str]
) -> list[str]:
    """Fills it in, and returns the holders that would not understand it."""
    spec.cast.CopyFrom(
        pb.Cast(
            sites=sites,
            holders=holders,
            threshold=roster.threshold,
            fingerprint=roster.fingerprint_of([*sites, *holders]),
            members=roster.names,
        )
    )
    return [name for name in holders if survey.responses[name].revision < KNOWS_CAST]


def _agreed_schema(request: pb.JobRequest, answers: dict[str, GetSchemaResponse]) -> str:
    """The schema that all sites have for the data set, once the model is known to fit it."""
    users = Counter(answer.schema_json for answer in answers.values())
    firsts = {answer.schema_json: name for name, answer in reversed(answers.items())}
    schemas = {firsts[text]: schema_from(text) for text, _ in users.most_common()}
    for one, other in combinations(schemas, 2):
        if how := disagreement(schemas[one], schemas[other], (one, other)):
            raise InputError(f"the schema at {other} differs from that at {one}: {how}")
    common = next(iter(schemas.values())).to_json()
    if kind_of(request).writes_model:
        checked_plan(schema_from(common), len(answers), options_from(request.options))
    else:
        check_epsilon(options_from(request.options))
        checked_table(schema_from(common), request.by)
    return common


async def reading_spec(
    runtime: Runtime, survey: Survey, request: pb.JobRequest, timeout: float
) -> pb.JobSpec:
    """With chosen sites, another hospital holds shares only if there would be too few without."""
    roster, chosen = runtime.trust.roster, sorted(set(request.sites))
    if unknown := [name for name in chosen if name not in roster.parties]:
        raise InputError(f"the roster has no site called {unknown[0][:63]!r}")
    needed, hint = (chosen, "") if chosen else (list(roster.parties), _LEAVE_OUT)
    _require(needed, survey.failures, hint)
    up = [name for name in roster.holders if name not in survey.failures]
    question = GetSchemaRequest(dataset=request.dataset)
    answers, failures = await ask_each(
        {*needed, *up},
        lambda name: runtime.remotes.party(name).call(question, GetSchemaResponse, timeout),
    )
    _require(needed, failures, hint)
    helpers = {name for name, answer in answers.items() if answer.helper}
    if chosen and (idle := helpers.intersection(chosen)):
        raise InputError(f"{min(idle)} offers no data; a helper takes part without being named")
    if not (sites := [name for name in needed if name not in helpers]):
        raise InputError("no party offers any data")
    holders = enough_holders({*sites, *helpers}, up, roster)
    if len(holders) <= 2 * roster.threshold:
        _require(roster.holders, survey.failures, "; a job needs 2t + 1 holders")
    spec = pb.JobSpec(schema_json=_agreed_schema(request, {name: answers[name] for name in sites}))
    older = _cast(spec, survey, roster, sites, holders)
    spec.cast.datasets.extend(answers[name].dataset for name in sites)
    revisions = {name: answers[name].revision for name in sites}
    revisions |= {name: survey.responses[name].revision for name in holders}
    if not (unchecked := [name for name in sorted(revisions) if revisions[name] < MAKES_CHECKS]):
        spec.revision = MAKES_CHECKS
    elif request.options.epsilon:
        raise JobError(f"site {unchecked[0]} must be upgraded before a job with noise")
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


def reshare_spec(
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
    if older := _cast(spec, survey, roster, consenting(source, request, holders, roster), holders):
        if source.queriers or request.queriers or tuple(holders) != roster.parties:
            raise JobError(f"site {older[0]} must be upgraded before it can hold {name}")
        spec.ClearField("cast")
    return spec


def warnings_of(spec: pb.JobSpec) -> list[str]:
    names: dict[str, str] = {}
    for site, dataset in zip(spec.cast.sites, spec.cast.datasets, strict=False):
        names.setdefault(dataset, site)
    if len(names.keys() - {""}) < 2:
        return []
    examples = ", ".join(f"{dataset!r} at {site}" for dataset, site in list(names.items())[:5])
    return [f"the sites' data sets have different names: {examples}; --dataset insists on one"]
