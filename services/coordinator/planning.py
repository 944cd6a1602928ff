"""From an operator's request to the spec that every party is given."""

from fedspn.base.errors import InputError, JobError
from fedspn.base.wire.manifests import (
    checked_plan,
    checked_table,
    options_from,
    reference_text,
    schema_from,
)
from fedspn.v1.job_pb2 import JobRequest, JobSpec
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.party_pb2 import GetSchemaRequest, GetSchemaResponse
from services.common.holdings import Holdings, version_of
from services.common.outbound import ask_all
from services.common.server import Runtime
from services.coordinator.registry import Registry
from services.jobs.kinds import kind_of


async def agreed_schema(runtime: Runtime, request: JobRequest, timeout: float) -> str:
    """The schema that all sites have for the data set, once the model is known to fit it."""
    parties, question = runtime.trust.roster.parties, GetSchemaRequest(dataset=request.dataset)
    answers = await ask_all(
        parties, lambda name: runtime.remotes.party(name).call(question, GetSchemaResponse, timeout)
    )
    schemas = {name: schema_from(answer.schema_json).to_json() for name, answer in answers.items()}
    common = max(schemas.values(), key=list(schemas.values()).count)
    if odd := [name for name, schema in schemas.items() if schema != common]:
        raise InputError(f"the schema at {', '.join(odd)} differs from that of the other sites")
    if kind_of(request).writes_model:
        checked_plan(schema_from(common), len(parties), options_from(request.options))
    else:
        checked_table(schema_from(common), request.by)
    return common


def reshare_spec(registry: Registry, holdings: Holdings, request: JobRequest) -> JobSpec:
    """Start from the newest sharing of which enough is left."""
    if not request.version:
        raise InputError("a refresh must name a version")
    (current,) = registry.versions(ModelVersion(name=request.model, version=request.version))
    name, version = reference_text(current), version_of(current)
    if any((job.request.model, job.version) == version for job, _ in registry.unfinished()):
        raise InputError(f"a job is already working on {name}; wait for it, or cancel it")
    older = [manifest for manifest in holdings.published() if version_of(manifest) == version]
    for source in (current, *reversed(older)):
        needed = source.sharing.threshold + 1
        if len(intact := holdings.holders(source)) >= needed:
            return JobSpec(
                version=current.version,
                source=source,
                dealers=intact[:needed],
                generation=current.sharing.generation + 1,
            )
    raise JobError(
        f"{name} needs intact shares at {current.sharing.threshold + 1} sites, and has them at "
        f"{', '.join(holdings.holders(current)) or 'none'}; restore a backup, or train again"
    )
