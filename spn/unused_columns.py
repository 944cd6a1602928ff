"""The columns that a training leaves out, although its schema lists them.

Both marks travel in the model's schema, so that they reach every client and an exported file.
"""

from collections.abc import Collection

import numpy as np

from spn.encoding import MISSING, Codes
from spn.schema import Schema


def marked(schema: Schema, withheld: Collection[int], non_predictors: Collection[int]) -> Schema:
    """Return the schema with `withheld: true` and `predictor: false` at these positions."""
    fields = [
        column.model_copy(
            update={"withheld": position in withheld, "predictor": position not in non_predictors}
        )
        for position, column in enumerate(schema.fields)
    ]
    return schema.model_copy(update={"fields": tuple(fields)})


def non_predictors(schema: Schema) -> list[int]:
    """Return the positions of the columns that no risk may depend on."""
    return [position for position, column in enumerate(schema.fields) if not column.predictor]


def left_out(schema: Schema, outcome: str | None) -> list[int]:
    """Return the positions of the columns that no site trains on.

    A model with an outcome leaves out every other column that is no predictor. If it knew such a
    column at all, that would tell it of a patient's unknown cells, and so change the risk.
    """
    positions = {position for position, column in enumerate(schema.fields) if column.withheld}
    if outcome:
        positions |= set(non_predictors(schema)) - {schema.position(outcome)}
    return sorted(positions)


def blanked(codes: Codes, positions: Collection[int]) -> Codes:
    """Return the rows with every cell in these columns missing. `codes` is not changed."""
    if not positions:
        return codes
    return np.where(np.isin(np.arange(codes.shape[1]), list(positions)), np.int16(MISSING), codes)
