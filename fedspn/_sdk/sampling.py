"""Drawing synthetic rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from fedspn._sdk.question import Question
from fedspn.base.errors import InputError
from fedspn.base.schemas.titles import column_title
from fedspn.base.tables.numbers import Range
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.warning_log import warn
from spn.encoding import MISSING

if TYPE_CHECKING:
    import pandas as pd


def _stated_range(reader: CellReader, given: object) -> Range:
    """What a valid condition says of its number. It may be a list of values in one bin."""
    is_list = isinstance(given, Collection) and not isinstance(given, str | bytes)
    cells = cast(Collection[object], given) if is_list else [given]
    lows, highs = zip(*map(reader.stated_range, cells), strict=True)
    return min(lows), max(highs)


def sample(
    question: Question,
    count: int,
    given: Mapping[str, object] | None,
    seed: int | None,
    numbers: bool,
) -> pd.DataFrame:
    from fedspn._sdk.frames import decode
    from spn.model.sampling import within_bins, within_range

    if count < 0:
        raise InputError("the number of rows cannot be negative")
    evidence, *others = question.evidence(given)
    if others:
        raise InputError("a sample takes one value for each column in `given`")
    schema, unused = question.schema, question.info.unused_columns
    (used,), progress = question.used_evidence(evidence[None]), question.progress
    with question.call_context() as context:
        codes = question.source.sample(used, count, seed, context, progress or (lambda *_: None))
    is_given = evidence != MISSING
    frame = decode(np.where(is_given, evidence, codes), schema)
    given_cells = {question.columns(name)[0]: cell for name, cell in (given or {}).items()}
    rng = np.random.default_rng(None if seed is None else [seed, 1])
    for position, column in enumerate(schema.fields):
        if column.name in unused and not is_given[position]:
            warn(f"{column_title(column)} is left empty, as {unused[column.name]}")
            frame[column.name] = None
        elif numbers and column.bins and is_given[position]:
            stated = _stated_range(question.readers[position], given_cells[position])
            frame[column.name] = within_range(column, int(evidence[position]), stated, count, rng)
        elif numbers and column.bins:
            frame[column.name] = within_bins(column, codes[:, position], rng)
    return frame
