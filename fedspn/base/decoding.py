"""From codes back to the values that the schema gives them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Codes
from spn.schema import Schema


def decoded_columns(codes: Codes, schema: Schema) -> dict[str, NDArray[Any]]:
    """By name. A missing cell's code is -1, which picks the None at the end."""
    columns = zip(schema.fields, codes.T, strict=True)
    return {column.name: np.array([*column.values, None], object)[own] for column, own in columns}
