"""From a table's request and a schema to the life table that it counts."""

from fedspn.base.errors import InputError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.survival.request import follow_up_spec
from fedspn.v1.job_pb2 import JobRequest
from spn.schema import Schema
from spn.survival.life_table import LifeTablePlan

MOST_CURVE_COUNTS = 20_000


def checked_life_table(schema: Schema, request: JobRequest) -> LifeTablePlan | None:
    """None for a request without a time. Raises InputError if it cannot be counted."""
    if not request.options.time:
        return None
    spec = follow_up_spec(schema, request.options, needs_event=False)
    plan = LifeTablePlan(spec)
    if request.by:
        by = column_position(schema, request.by, "the schema")
        if by in (spec.outcome, spec.time):
            raise InputError(
                f"curves cannot be grouped by {schema.names[by]!r}, which is known only when "
                "follow-up ends; group by a column that is known at its start"
            )
        plan = LifeTablePlan(spec, by, schema.sizes[by])
    if plan.size > MOST_CURVE_COUNTS:
        raise InputError(
            f"the curves need {plan.size:,} counts, and the limit is {MOST_CURVE_COUNTS:,}; "
            "use fewer groups or intervals"
        )
    return plan
