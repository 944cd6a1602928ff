"""An array of integers is read as the same cells would be one by one."""

import numpy as np
import pytest

from fedspn import InputError
from fedspn._sdk.frames import as_frame, encode
from fedspn.base.tables.read.cells import CellReader
from spn.schema import Schema

SCHEMA = Schema.model_validate(
    {
        "fields": [
            {"name": "smoker", "type": "boolean"},
            {"name": "stage", "type": "integer", "categories": [3, 2, 1], "missingValues": ["9"]},
            {"name": "age", "type": "integer", "bins": [50, 70]},
        ]
    }
)


def codes(rows, unread=()):
    readers = [CellReader(SCHEMA, column) for column in SCHEMA.fields]
    return encode(as_frame(rows, SCHEMA), SCHEMA, readers, unread).tolist()


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 2, 60]],
        [[0, 1, 40], [1, 9, 80], [1, 1, 40]],
        [[0, 1, 40], [0, 2, 60], [0, 3, 80]],
        [[-(2**31), 1, -(2**31)], [1, 3, 60]],
    ],
)
@pytest.mark.parametrize("unread", [(), (1,), (0, 1, 2)])
def test_columns_of_two_values_and_of_more(rows, unread):
    assert codes(np.array(rows), unread) == codes(np.array(rows, object), unread)


def test_the_row_of_an_invalid_value_is_named():
    with pytest.raises(InputError, match="row 1, column 'smoker'"):
        codes(np.array([[0, 1, 40], [7, 1, 40]], np.int8))
