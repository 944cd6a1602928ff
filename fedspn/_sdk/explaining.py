"""What each known cell does to its row's risk."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fedspn._sdk.file_answers import Answers, Blocks, FileRequest, answer_blocks
from fedspn._sdk.question import Question
from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.explanation import EFFECTS_NOTE
from fedspn.base.row_warnings import used_cells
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


def _effects(question: Question, codes: Codes, event: Event, total_rows: int) -> Answers:
    """A line for each scored value and each known cell that the risk depends on."""
    schema, info, target = question.schema, question.info, event.position
    codes, size = used_cells(info, codes, target), schema.sizes[target]
    cost = size * len(schema.fields)
    with question.asking(len(codes) * cost, total_rows * cost) as ask:
        log_densities, risks = inference.without_each_cell(ask, codes, target, size)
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
    return Answers({name: line[order] for name, line in lines.items()}, rows[order], log_densities)


def explain(question: Question, rows: Rows, target: str, event: Value | None) -> pd.DataFrame:
    import pandas as pd

    asked = _event(question, target, event)
    frame, codes = question.encode(rows, [asked.position])
    effects = _effects(question, codes, asked, len(codes))
    assert effects.rows is not None
    question.warn_of_frame(frame, codes, asked.position, effects.log_densities)
    return pd.DataFrame(effects.columns, frame.index[effects.rows])


def explain_file(
    question: Question, request: FileRequest, target: str | None, event: Value | None
) -> Blocks:
    asked, rows_before = _event(question, target, event), 0
    request.refuse_clashes([*_COLUMNS, *_LABELS])

    def answer(file: CheckedFile, block: Block) -> Answers:
        nonlocal rows_before
        codes = block.codes.copy()
        codes[:, asked.position] = MISSING
        effects = _effects(question, codes, asked, file.rows)
        assert effects.rows is not None
        numbers = rows_before + effects.rows + 1
        rows_before += len(codes)
        return replace(effects, columns={"row": numbers} | effects.columns)

    yield from answer_blocks(question, request, asked, answer, notes=[EFFECTS_NOTE])
