"""Between a file's rows, which the commands read as codes, and the SDK's public calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from fedspn import Model
from fedspn.base.tables.read.streaming import CheckedFile, rereadable
from spn.encoding import Codes, Floats
from spn.model.inference import Ask
from spn.schema import Schema


def schema_of(model: Model) -> Schema:
    return Schema.model_validate(model.schema)


@contextmanager
def checked_file(
    model: Model, file: Path, sheet: str | None, encoding: str | None
) -> Iterator[CheckedFile]:
    with rereadable(file) as readable:
        yield CheckedFile.open(readable, schema_of(model), sheet, encoding)


def as_rows(codes: Codes, schema: Schema) -> pd.DataFrame:
    """A missing cell's code is -1, which picks the None at the end."""
    columns = zip(schema.fields, codes.T, strict=True)
    cells = {c.name: np.array([*c.values, None], object)[own] for c, own in columns}
    return pd.DataFrame(cells, dtype=object)


def asker(model: Model, progress: Callable[[int, int], None], needed: int) -> Ask:
    """`needed` is how many rows all calls will ask together."""
    schema, answered = schema_of(model), 0

    def ask(codes: Codes) -> Floats:
        nonlocal answered
        before, answered = answered, answered + len(codes)
        rows = as_rows(codes, schema)
        return model.log_density(rows, progress=lambda done, _: progress(before + done, needed))

    return ask
