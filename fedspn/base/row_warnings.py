"""What is to be said of single rows, wherever they get an answer.

The SDK, the commands and the console all show what `row_warnings` returns. Add a new warning there.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedspn.base.cohorts import Condition, known_conditions
from fedspn.base.model_limits import FOLLOW_UP, NO_PREDICTOR
from fedspn.base.results import ModelInfo
from fedspn.base.schemas.titles import column_title
from fedspn.base.tables.read.ranges import Ranges
from fedspn.base.warning_log import warn
from spn.encoding import MISSING, Codes, Floats
from spn.expected_range import expected_range, lacks_a_limit
from spn.schema import Schema
from spn.unused_columns import blanked

RowWarnings = dict[str, NDArray[np.bool_]]
"""Each text, with the rows that it applies to."""
NO_EVIDENCE = "there is no evidence at all, so the answer is only the model's average"
OUTSIDE_COHORT = "this patient is outside the model's cohort ({}), so the answer may not hold"
UNLIKE_ANY = (
    "this patient is unlike those that the model learned from, so the risk is unreliable; check "
    "the values"
)
_TIMES_LESS_LIKELY = 100
"""A patient is unlike any seen if the known cells are so many times less likely under the model
than if each were picked at random. Whatever the model, fewer than one in this many of its own
patients are (by Markov's inequality). The test needs only the density that comes with a risk.
"""
_MOST_ROWS_NAMED = 10


def _conditions(info: ModelInfo, schema: Schema) -> list[Condition]:
    """Those of the model's cohort that are on one of its columns."""
    return [
        each for each in known_conditions(schema, info.options.get("where", ())).values() if each
    ]


def ranges_needed(info: ModelInfo, schema: Schema) -> list[str]:
    """The columns whose numbers `row_warnings` needs, as their bins do not say enough."""
    conditioned = {condition.column.name for condition in _conditions(info, schema)}
    binned = [column for column in schema.fields if column.bins]
    return [each.name for each in binned if each.name in conditioned or lacks_a_limit(each)]


def _reasons_not_to_use(info: ModelInfo, target: int | None) -> dict[int, str]:
    """By position: why a column is no evidence. A risk uses predictors only."""
    reasons = {} if target is None else dict.fromkeys(info.non_predictors, NO_PREDICTOR)
    reasons |= info.unused_columns
    return {
        position: reasons[name]
        for position, name in enumerate(info.columns)
        if name in reasons and position != target
    }


def used_cells(info: ModelInfo, codes: Codes, target: int | None) -> Codes:
    """The rows as they are to be asked. `target` is the column that is predicted, if one is."""
    return blanked(codes, _reasons_not_to_use(info, target))


def cell_warnings(
    info: ModelInfo, schema: Schema, codes: Codes, target: int | None, ranges: Ranges
) -> RowWarnings:
    """Of the cells that are not used, and of the numbers in `ranges` that are unexpected."""
    found, reasons = RowWarnings(), _reasons_not_to_use(info, target)
    is_risk = target is not None and schema.names[target] == info.outcome
    for position, column in enumerate(schema.fields):
        if is_risk and reasons.get(position) == FOLLOW_UP:
            continue  # a file of past patients has their times, as it has their outcomes
        if position in reasons:
            text = f"{column_title(column)} was not used, as {reasons[position]}"
            found[text] = codes[:, position] != MISSING
        elif column.name in ranges and position != target:
            (lows, highs), (lowest, highest) = ranges[column.name].T, expected_range(column)
            sides = (
                ("below", column.texts[0], highs < lowest),
                ("above", column.texts[-1], lows > highest),
            )
            for side, band, rows in sides:
                text = (
                    f"{column_title(column)} lies far {side} the model's bands, and is taken as "
                    f"any value {band}; check the number and its unit"
                )
                found[text] = rows
    return {text: rows for text, rows in found.items() if rows.any()}


def _is_evidence(info: ModelInfo, codes: Codes, target: int | None) -> NDArray[np.bool_]:
    known: NDArray[np.bool_] = used_cells(info, codes, target) != MISSING
    if target is not None:
        known[:, target] = False
    return known


def rare_value_warnings(info: ModelInfo, codes: Codes, target: int | None) -> RowWarnings:
    """Of the cells that are used, and hold one of the model's `rare_values`."""
    found, known = RowWarnings(), _is_evidence(info, codes, target)
    for position, (name, values) in enumerate(info.columns.items()):
        for code in map(values.index, (info.rare_values or {}).get(name, ())):
            text = (
                f"{info.titles[name]} = {info.labels[name][code]} was very rare in training, so "
                "the model knows little or nothing of its effect"
            )
            found[text] = known[:, position] & (codes[:, position] == code)
    return {text: rows for text, rows in found.items() if rows.any()}


def row_warnings(
    info: ModelInfo,
    schema: Schema,
    codes: Codes,
    target: int | None,
    ranges: Ranges,
    log_densities: Floats | None = None,
) -> RowWarnings:
    """`target` is the column that is predicted, whose own cell is no evidence.

    `ranges` has the columns of `ranges_needed`. `log_densities` are those of the rows' evidence, if
    the answer has given them.
    """
    known = _is_evidence(info, codes, target)
    found = cell_warnings(info, schema, codes, target, ranges)
    found[NO_EVIDENCE] = np.logical_not(known.any(axis=1))
    for condition in _conditions(info, schema):
        found[OUTSIDE_COHORT.format(condition.words)] = condition.is_broken(codes, ranges)
    found |= rare_value_warnings(info, codes, target)
    if log_densities is not None:
        at_random = -np.log(schema.sizes) @ known.T
        found[UNLIKE_ANY] = log_densities < at_random - np.log(_TIMES_LESS_LIKELY)
    return {text: rows for text, rows in found.items() if rows.any()}


def warn_of_rows(found: RowWarnings, names: Sequence[object], source: str = "") -> None:
    """Give each warning once. `names` has each row's number or id, and `source` their file."""
    for text, rows in found.items():
        places = np.flatnonzero(rows).tolist()
        named = ", ".join(str(names[place]) for place in places[:_MOST_ROWS_NAMED])
        if len(places) > _MOST_ROWS_NAMED:
            named += f" and {len(places) - _MOST_ROWS_NAMED:,} more"
        where = f"row {named}" if len(places) == 1 else f"rows {named}"
        warn(f"{source}, {where}: {text}" if source else f"{where}: {text}")


def texts_by_row(found: RowWarnings, count: int) -> list[str]:
    """One cell for each row, which is empty if there is nothing to say."""
    cells = [""] * count
    for text, rows in found.items():
        for row in np.flatnonzero(rows).tolist():
            cells[row] = f"{cells[row]}; {text}" if cells[row] else text
    return cells
