"""What a whole table holds, for `data check` and the consoles."""

from typing import Any

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.tables.reader import TableReader
from spn.encoding import column_starts, count_values


def summarise(reader: TableReader) -> dict[str, Any]:
    """Reads the whole table. The reader must let invalid cells pass, so that all are counted."""
    schema, rows = reader.schema, 0
    counts = np.zeros(sum(schema.sizes), np.int64)
    for chunk in reader.chunks():
        rows += len(chunk.codes)
        counts += count_values(chunk.codes, schema.sizes)
    if not rows:
        raise InputError(f"{reader.label} has a header but no rows")
    by_column = zip(schema.fields, np.split(counts, column_starts(schema.sizes)[1:]), strict=True)
    columns = {
        column.name: {
            "missing": rows - int(own.sum()),
            "counts": dict(zip(column.texts, own.tolist(), strict=True)),
        }
        for column, own in by_column
    }
    return {
        "rows": rows,
        "columns": columns,
        "absent": reader.absent,
        "ignored": reader.ignored,
        "invalid_cells": reader.invalid_cells,
        "problems": reader.problems,
    }
