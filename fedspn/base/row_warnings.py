"""What is to be said of single rows, wherever they get an answer.

The SDK, the commands and the console all show what `row_warnings` returns. Add a new warning there.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedspn.base.cohorts import Condition, known_conditions
from fedspn.base.results import ModelInfo
from fedspn.base.tables.read.ranges import Ranges
from fedspn.base.warning_log import warn
from spn.encoding import MISSING, Codes
from spn.schema import Schema

RowWarnings = dict[str, NDArray[np.bool_]]
"""Each text, with the rows that it applies to."""
NO_EVIDENCE = "there is no evidence at all, so the answer is only the model's average"
OUTSIDE_COHORT = "this patient is outside the model's cohort ({}), so the answer may not hold"
_MOST_ROWS_NAMED = 10


def _conditions(info: ModelInfo, schema: Schema) -> list[Condition]:
    """Those of the model's cohort that are on one of its columns."""
    return [
        each for each in known_conditions(schema, info.options.get("where", ())).values() if each
    ]


def ranges_needed(info: ModelInfo, schema: Schema) -> list[str]:
    """The columns whose numbers `row_warnings` needs, as their bins do not say enough."""
    conditioned = {condition.column.name for condition in _conditions(info, schema)}
    return [column.name for column in schema.fields if column.bins and column.name in conditioned]


def row_warnings(
    info: ModelInfo, schema: Schema, codes: Codes, target: int | None, ranges: Ranges
) -> RowWarnings:
    """`target` is the column that is predicted, whose own cell is no evidence.

    `ranges` has the columns of `ranges_needed`.
    """
    known = codes != MISSING
    if target is not None:
        known[:, target] = False
    found = {NO_EVIDENCE: np.logical_not(known.any(axis=1))}
    for condition in _conditions(info, schema):
        found[OUTSIDE_COHORT.format(condition.words)] = condition.is_broken(codes, ranges)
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
