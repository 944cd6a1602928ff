"""A table's summaries and flow: from a request to their plan, and to and from their message."""

from collections.abc import Sequence
from dataclasses import asdict

from fedspn.base.errors import InputError
from fedspn.base.schemas.lookup import column_position
from fedspn.v1.job_pb2 import JobRequest
from fedspn.v1.tabulation_pb2 import TableEstimate, TableResult, TableSummary
from spn.schema import Schema
from spn.summaries.plan import MAX_SUMMARIES, Estimate, Summaries, SummaryPlan

STATISTICS = ("mean", "sd", "q1", "median", "q3")


def checked_summaries(schema: Schema, request: JobRequest) -> SummaryPlan:
    """Raises InputError unless the columns hold numbers, and are few enough."""
    options = request.options
    columns = dict.fromkeys(column_position(schema, n, "the schema") for n in options.summary)
    for column in (schema.fields[position] for position in columns):
        if column.type not in ("integer", "number"):
            raise InputError(
                f"the column {column.name!r} does not hold numbers, so it has no mean; "
                "the table counts its values without --summary"
            )
    by = column_position(schema, request.by, "the schema") if request.by else None
    plan = SummaryPlan(schema, tuple(columns), by, len(options.where), options.exact)
    if len(plan.cells) > MAX_SUMMARIES:
        raise InputError(
            f"that makes {len(plan.cells):,} summaries over all groups, and the limit is "
            f"{MAX_SUMMARIES}; summarise fewer columns at a time"
        )
    return plan


def result_message(sites: Sequence[str], opened: Summaries) -> TableResult:
    result = TableResult(sites=sites, remaining=opened.remaining)
    for cell in opened.cells:
        summary = result.summaries.add(count=cell.count, censored=cell.censored)
        for name, figure in zip(STATISTICS, (cell.mean, cell.sd, *cell.quartiles), strict=True):
            if figure:
                getattr(summary, name).CopyFrom(TableEstimate(**asdict(figure)))
    return result


def estimates(summary: TableSummary) -> dict[str, Estimate | None]:
    """By the names in STATISTICS."""
    found: dict[str, Estimate | None] = dict.fromkeys(STATISTICS)
    for descriptor, figure in summary.ListFields():
        if descriptor.name in found:
            found[descriptor.name] = Estimate(figure.value, figure.low, figure.high)
    return found
