"""What a whole table holds, for `data check` and the consoles."""

from typing import Any

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.tables.read.reader import TableReader
from spn.encoding import MISSING, column_starts, count_values
from spn.limits import MAX_SITE_ROWS


def summarise(reader: TableReader) -> dict[str, Any]:
    """Reads the whole table. The reader must let invalid cells pass, so that all are counted."""
    schema, rows, empty = reader.schema, 0, 0
    counts = np.zeros(sum(schema.sizes), np.int64)
    reader.try_dates()
    for chunk in reader.chunks():
        rows += len(chunk.codes)
        empty += int((chunk.codes == MISSING).all(axis=1).sum())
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
    warnings = reader.remarks()
    if rows - empty > MAX_SITE_ROWS:
        warnings.append(
            f"{reader.label}: a site may give at most {MAX_SITE_ROWS:,} rows, so a job without "
            "noise would refuse it"
        )
    notes = reader.details()
    if empty:
        notes.append(f"{empty:,} rows hold no value, so a site leaves them out")
    return {
        "rows": rows,
        "columns": columns,
        "absent": reader.absent,
        "ignored": reader.ignored,
        "invalid_cells": reader.invalid_cells,
        "problems": reader.problems,
        "warnings": warnings,
        "notes": notes,
    }
