"""Whether a job must wait for a person at this site.

It is decided on the request, the schema and the policy. No row has a say: if the cohort's size did,
then whether a job waits would be a free and exact answer about this site's patients.
"""

from collections.abc import Sequence

from fedspn.base.cohorts import Cohort
from fedspn.base.errors import InputError
from fedspn.v1.model_pb2 import TrainingOptions
from services.party.config import ANY_COHORT, Policy
from spn.schema import Schema


def _meaning(schema: Schema, where: Sequence[str]) -> frozenset[str] | None:
    """None if the conditions do not fit the schema, as they may be meant for another data set."""
    try:
        return frozenset(Cohort.of(schema, where).texts)
    except InputError:
        return None


def allows_cohort(policy: Policy, schema: Schema, where: Sequence[str]) -> bool:
    """Whether the policy lists just these conditions, in any order and spelling."""
    if ANY_COHORT in policy.cohorts:
        return True
    asked = _meaning(schema, where)
    return asked is not None and any(asked == _meaning(schema, each) for each in policy.cohorts)


def _has_a_free_time(options: TrainingOptions, schema: Schema) -> bool:
    """Whether a time to score at is none of the schema's bin edges.

    Counts by two close times can be subtracted, as cohorts can, to tell one patient's time.
    """
    edges = {edge for column in schema.fields for edge in column.bins or ()}
    return not edges.issuperset(options.at)


def needs_a_person(policy: Policy, options: TrainingOptions, schema: Schema | None) -> bool:
    """`schema` is that of the data set which the job reads here, or None if it reads none."""
    if policy.approval == "manual":
        return True
    if schema is None:
        return False
    if options.exact and policy.exact == "manual":
        return True
    if options.by_site and policy.by_site == "manual":
        return True
    if _has_a_free_time(options, schema) and ANY_COHORT not in policy.cohorts:
        return True
    is_unprotected_cohort = bool(options.where) and not options.epsilon
    return is_unprotected_cohort and not allows_cohort(policy, schema, options.where)
