"""What a model does not know, and reasons to doubt its validation, from its public record alone."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from fedspn.base.cohorts import ruled_out_values
from spn.encoding import column_starts
from spn.hazard.layout import SurvivalLayout
from spn.learning.validation import COUNT_STEP
from spn.limits import MIN_ROWS_PER_COMPONENT
from spn.schema import Schema, Value
from spn.unused_columns import left_out, non_predictors

WITHHELD = "no site gave it"
TOO_FEW = "the sites gave too few values of it, or none"
NO_PREDICTOR = "the schema says that it is no predictor"
FOLLOW_UP = "it is part of the follow-up, and a survival model describes patients at entry"
HOLDOUT_NOTE = (
    f"A site keeps back at least {MIN_ROWS_PER_COMPONENT} rows, or half of its rows if that is "
    "less. So a small site keeps back more than the holdout asks."
)
_SUSPECT_AUC = 0.95


def values_at(schema: Schema, positions: Collection[int]) -> dict[str, tuple[Value, ...]]:
    """By column: the values at these positions among the values of all columns."""
    found, wanted = {}, set(positions)
    for column, start in zip(schema.fields, column_starts(schema.sizes).tolist(), strict=True):
        if own := tuple(v for place, v in enumerate(column.values, start) if place in wanted):
            found[column.name] = own
    return found


def rare_in_cohort(
    schema: Schema, positions: Collection[int], where: Sequence[str]
) -> dict[str, tuple[Value, ...]]:
    """As `values_at`, less the values that the cohort rules out, which are not rare but absent."""
    starts = column_starts(schema.sizes).tolist()
    ruled_out = {starts[position] + code for position, code in ruled_out_values(schema, where)}
    return values_at(schema, set(positions) - ruled_out)


def limit_fields(
    schema: Schema,
    outcome: str | None,
    rare_positions: Collection[int] | None,
    layout: SurvivalLayout | None = None,
    where: Sequence[str] = (),
) -> dict[str, Any]:
    """The fields of a ModelInfo that say what the model does not know."""
    rare = None if rare_positions is None else values_at(schema, rare_positions)
    untrained, unused = left_out(schema, outcome), {}
    for position, column in enumerate(schema.fields):
        if layout and position in layout.follow_up_columns:
            unused[column.name] = FOLLOW_UP
        elif position in untrained:
            unused[column.name] = WITHHELD if column.withheld else NO_PREDICTOR
        elif rare and rare.get(column.name) == column.values:
            unused[column.name] = TOO_FEW
    if rare_positions is not None:
        in_cohort = rare_in_cohort(schema, rare_positions, where)
        rare = {name: values for name, values in in_cohort.items() if name not in unused}
    return {
        "unused_columns": unused,
        "non_predictors": tuple(schema.names[position] for position in non_predictors(schema)),
        "rare_values": rare,
    }


def validation_doubts(
    validation: Mapping[str, Any] | None, options: Mapping[str, Any], sites: int
) -> Iterator[str]:
    """They follow from figures that are opened anyway.

    The sites are never asked whether they kept back more than the holdout's fraction: the fraction
    at which their answer changed would give their row count.
    """
    if not validation or validation["rows"] is None:
        return
    if validation["auc"] is not None and validation["auc"] >= _SUSPECT_AUC:
        yield (
            f"an AUC of {validation['auc']:.2f} may be too good to be true: if a column is known "
            "only after the outcome, give it `predictor: false` in the schema, and train again"
        )
    # With noise there is no minimum, as each row is kept back by a coin of its own.
    minimum = MIN_ROWS_PER_COMPONENT * sites + COUNT_STEP
    if not options.get("epsilon") and validation["rows"] <= minimum:
        yield (
            f"the sites may have kept back far more than the {options.get('holdout', 0):g} that "
            f"was asked, as each keeps back at least {MIN_ROWS_PER_COMPONENT} rows, or half of "
            "its rows; for a model that learns from all rows, train again without a holdout"
        )
