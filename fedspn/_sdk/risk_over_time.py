"""A survival model's curves, its risks by given times, and what each known cell does to those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fedspn._sdk.file_answers import Answers, Blocks, Columns, FileRequest, answer_blocks
from fedspn._sdk.question import Question
from fedspn.base.asked import require_times
from fedspn.base.events import Event
from fedspn.base.explanation import EFFECTS_NOTE
from fedspn.base.model_times import RISK_NOTE, at_name, checked_times
from fedspn.base.row_warnings import used_cells
from fedspn.base.tables.read.streaming import Block, CheckedFile
from spn.encoding import MISSING, Codes, Floats, column_starts
from spn.hazard.layout import LOG_ENTRY_WEIGHT, SurvivalLayout

if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows

_CELLS_AT_ONCE = 5_000_000
_EFFECTS = ("risk", "risk_without", "effect")
_LINE = ("row", "column", "value", "outcome", "column_title", "value_label", "outcome_label")


def _layout(question: Question) -> SurvivalLayout:
    require_times(question.info)
    assert question.source.layout is not None
    return question.source.layout


def _event(question: Question) -> Event:
    layout = _layout(question)
    position = layout.outcome_column
    return Event(question.schema.fields[position], position, layout.event)


def curves(
    question: Question, codes: Codes, times: Sequence[float], total_rows: int | None = None
) -> tuple[Floats, Floats]:
    """Return the log-density of each row's evidence, and its survival as rows by times.

    A row costs one private row. `times` must have passed `checked_times`. `total_rows` is for the
    progress of a file.
    """
    layout = _layout(question)
    if not len(codes):
        return np.zeros(0), np.zeros((0, len(times)))
    used = used_cells(question.info, layout.at_entry(codes), layout.outcome_column)
    with question.asking(len(codes), total_rows, by_block=True) as ask:
        logs = ask(used)
    return np.minimum(logs[:, 0] - LOG_ENTRY_WEIGHT, 0), layout.survival(logs, times)


def survival(question: Question, rows: Rows, times: float | Sequence[float] | None) -> pd.DataFrame:
    import pandas as pd

    layout, asked = _layout(question), checked_times(require_times(question.info), times)
    frame, codes = question.encode(rows, layout.follow_up_columns)
    log_densities, probabilities = curves(question, codes, asked)
    question.warn_of_frame(frame, codes, layout.outcome_column, log_densities)
    headings = pd.Index([int(t) for t in asked] if all(t.is_integer() for t in asked) else asked)
    return pd.DataFrame(probabilities, frame.index, headings.rename("time"))


def query_file(question: Question, request: FileRequest, times: Sequence[float]) -> Blocks:
    event, names = _event(question), [at_name("risk", time) for time in times]
    request.refuse_clashes(["log_density", "density", "event", *names])

    def answer(file: CheckedFile, block: Block) -> Answers:
        logs, probabilities = curves(question, block.codes, times, file.rows)
        answers: Columns = {"log_density": logs, "density": np.exp(logs)}
        answers["event"] = [event.value] * len(logs)
        return Answers(answers | dict(zip(names, 1 - probabilities.T, strict=True)), None, logs)

    yield from answer_blocks(question, request, event, answer, notes=[RISK_NOTE])


def _effects(question: Question, codes: Codes, times: Sequence[float], total_rows: int) -> Answers:
    """A line for each known cell that the risk depends on, by its effect at the last time asked.

    Unknown cells are hidden too, so that the number of rows asked does not tell how many there are.
    """
    schema, info, layout, event = (
        question.schema,
        question.info,
        _layout(question),
        _event(question),
    )
    codes = used_cells(info, layout.at_entry(codes), event.position)
    width = len(schema.fields)
    # Hiding the outcome's cell hides nothing, so that variant is the whole row.
    hidden = np.setdiff1d(np.arange(width), layout.follow_up_columns)
    masks = np.eye(width, dtype=np.bool_)[np.r_[event.position, hidden]]
    step = max(1, _CELLS_AT_ONCE // masks.size)
    parts: list[Floats] = [np.zeros((0, layout.blocks))]
    with question.asking(len(codes) * len(masks), total_rows * len(masks), by_block=True) as ask:
        for start in range(0, len(codes), step):
            variants = np.where(masks, np.int16(MISSING), codes[start : start + step, None])
            parts.append(ask(variants.reshape(-1, width)))
    logs = np.concatenate(parts)
    risks = 1 - layout.survival(logs, times).reshape(len(codes), len(masks), len(times))

    rows, places = np.nonzero(codes[:, hidden] != MISSING)
    columns, whole, without = hidden[places], risks[rows, 0], risks[rows, 1 + places]
    cells = column_starts(schema.sizes)[columns] + codes[rows, columns]
    values = np.array([value for column in schema.fields for value in column.values], object)
    labels = np.array([label for own in info.labels.values() for label in own], object)
    outcomes = np.full(len(rows), column_starts(schema.sizes)[event.position] + layout.event)
    lines = {
        "column": np.array(schema.names, object)[columns],
        "value": values[cells],
        "outcome": values[outcomes],
    }
    for place, time in enumerate(times):
        figures = whole[:, place], without[:, place], (whole - without)[:, place]
        if len(times) == 1:
            lines |= dict(zip(_EFFECTS, figures, strict=True))
        lines |= {at_name(name, time): each for name, each in zip(_EFFECTS, figures, strict=True)}
    lines |= {
        "column_title": np.array(list(info.titles.values()), object)[columns],
        "value_label": labels[cells],
        "outcome_label": labels[outcomes],
    }
    order = np.lexsort([-np.abs(whole - without)[:, -1], rows])
    log_densities = logs[:: len(masks), 0] - LOG_ENTRY_WEIGHT
    return Answers({name: line[order] for name, line in lines.items()}, rows[order], log_densities)


def explain(question: Question, rows: Rows, times: Sequence[float]) -> pd.DataFrame:
    import pandas as pd

    layout = _layout(question)
    frame, codes = question.encode(rows, layout.follow_up_columns)
    effects = _effects(question, codes, times, len(codes))
    assert effects.rows is not None
    question.warn_of_frame(frame, codes, layout.outcome_column, effects.log_densities)
    return pd.DataFrame(effects.columns, frame.index[effects.rows])


def explain_file(question: Question, request: FileRequest, times: Sequence[float]) -> Blocks:
    rows_before = 0
    request.refuse_clashes([*_LINE, *_EFFECTS, *(at_name(n, t) for n in _EFFECTS for t in times)])

    def answer(file: CheckedFile, block: Block) -> Answers:
        nonlocal rows_before
        effects = _effects(question, block.codes, times, file.rows)
        assert effects.rows is not None
        numbers = rows_before + effects.rows + 1
        rows_before += len(block.codes)
        return replace(effects, columns={"row": numbers} | effects.columns)

    notes = [RISK_NOTE, EFFECTS_NOTE]
    yield from answer_blocks(question, request, _event(question), answer, notes=notes)
