"""What each known cell does to its row's risk."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fedspn._sdk.file_answers import Blocks, Columns, FileRequest, answer_blocks
from fedspn._sdk.question import Question
from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.explanation import EFFECTS_NOTE
from fedspn.base.tables.read.streaming import Block, CheckedFile
from spn.encoding import MISSING, Codes, column_starts
from spn.model import inference
from spn.schema import Value

if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows

_COLUMNS = ("row", "column", "value", "outcome", "risk", "risk_without", "effect")
_LABELS = ("column_title", "value_label", "outcome_label")


def _event(question: Question, target: str | None, event: Value | None) -> Event:
    info = question.info
    asked = question.event(info.outcome if target is None else target, event)
    if asked is None:
        raise InputError(
            f"{info.name}@{info.version} was trained without an outcome, so name a target"
        )
    return asked


def _effects(
    question: Question, codes: Codes, event: Event, total_rows: int
) -> tuple[Columns, NDArray[np.intp]]:
    """A line for each known cell and scored value, and the row that each line belongs to."""
    schema, info, target = question.schema, question.info, event.position
    size = schema.sizes[target]
    cost = size * len(schema.fields)
    with question.asking(len(codes) * cost, total_rows * cost) as ask:
        risks = inference.without_each_cell(ask, codes, target, size)
    is_scored = np.isin(np.arange(size), event.codes)
    rows, classes, columns = np.nonzero((codes != MISSING)[:, None] & is_scored[:, None])
    whole, without = risks[rows, target, classes], risks[rows, columns, classes]
    values = np.array([value for column in schema.fields for value in column.values], object)
    labels = np.array([label for own in info.labels.values() for label in own], object)
    starts = column_starts(schema.sizes)
    cells, outcomes = starts[columns] + codes[rows, columns], starts[target] + classes
    lines = {
        "column": np.array(schema.names, object)[columns],
        "value": values[cells],
        "outcome": values[outcomes],
        "risk": whole,
        "risk_without": without,
        "effect": whole - without,
        "column_title": np.array(list(info.titles.values()), object)[columns],
        "value_label": labels[cells],
        "outcome_label": labels[outcomes],
    }
    order = np.lexsort([-np.abs(whole - without), classes, rows])
    return {name: line[order] for name, line in lines.items()}, rows[order]


def explain(question: Question, rows: Rows, target: str, event: Value | None) -> pd.DataFrame:
    import pandas as pd

    asked = _event(question, target, event)
    frame, codes = question.encode(rows, [asked.position])
    question.warn_of_frame(frame, codes, asked.position)
    lines, owners = _effects(question, codes, asked, len(codes))
    return pd.DataFrame(lines, frame.index[owners])


def explain_file(
    question: Question, request: FileRequest, target: str | None, event: Value | None
) -> Blocks:
    asked, rows_before = _event(question, target, event), 0
    request.refuse_clashes([*_COLUMNS, *_LABELS])

    def answer(file: CheckedFile, block: Block) -> tuple[Columns, NDArray[np.intp]]:
        nonlocal rows_before
        codes = block.codes.copy()
        codes[:, asked.position] = MISSING
        lines, owners = _effects(question, codes, asked, file.rows)
        numbers = rows_before + owners + 1
        rows_before += len(codes)
        return {"row": numbers} | lines, owners

    yield from answer_blocks(question, request, asked, answer, notes=[EFFECTS_NOTE])
