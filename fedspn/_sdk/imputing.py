"""Filling unknown cells."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fedspn._sdk.file_answers import Blocks, Columns, FileRequest, answer_blocks
from fedspn._sdk.question import Question
from fedspn.base.answers import ANNOTATIONS
from fedspn.base.decoding import decoded_columns
from fedspn.base.errors import InputError
from fedspn.base.tables.read.streaming import Block, CheckedFile
from spn.encoding import MISSING, Codes, Floats
from spn.model import inference

if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows

_NOTE = "P(COLUMN) is the probability of the filled value, and 1 where the cell was known."


def _filled(question: Question, codes: Codes, total: int | None = None) -> tuple[Codes, Floats]:
    sizes = question.schema.sizes
    with question.asking(int((codes == MISSING).sum(axis=0) @ sizes), total) as ask:
        return inference.impute(ask, codes, sizes)


def _probability_columns(question: Question, probabilities: Floats) -> Columns:
    return {f"P({name})": probabilities[:, i] for i, name in enumerate(question.schema.names)}


def impute(question: Question, rows: Rows) -> pd.DataFrame:
    import pandas as pd

    from fedspn._sdk.frames import column_places, decode

    schema, (frame, codes) = question.schema, question.encode(rows)
    question.warn_of_frame(frame, codes, None)
    filled, probabilities = _filled(question, codes)
    places, values, unknown = column_places(frame, schema), decode(filled, schema), codes == MISSING
    result, added = frame.copy(), {}
    for position, name in enumerate(schema.names):
        if position not in places:
            added[name] = values[name].to_numpy()
        elif unknown[:, position].any():
            own = frame.iloc[:, places[position]].to_numpy(dtype=object)
            merged = np.where(unknown[:, position], values[name].to_numpy(dtype=object), own)
            result.isetitem(places[position], pd.Series(merged).infer_objects().to_numpy())
    added |= _probability_columns(question, probabilities)
    return pd.concat([result, pd.DataFrame(added, index=frame.index)], axis=1)


def impute_file(question: Question, request: FileRequest) -> Blocks:
    schema = question.schema
    others = [name for name in request.kept if schema.position(name) is None]
    request = replace(request, keep=others)  # the model's own columns come anyway
    request.refuse_clashes([])
    if request.annotate and (clash := set(ANNOTATIONS) & set(schema.names)):
        raise InputError(f"cannot annotate: the model has a column {min(clash)!r}")

    def answer(file: CheckedFile, block: Block) -> tuple[Columns, None]:
        total = int(file.unknown_cells @ schema.sizes)
        filled, probabilities = _filled(question, block.codes, total)
        columns, written = decoded_columns(filled, schema), iter(block.texts)
        for position, name in enumerate(schema.names):
            if file.reader.source_of(position) is not None:  # a known cell stays as it was written
                is_known = block.codes[:, position] != MISSING
                columns[name] = np.where(is_known, np.array(next(written), object), columns[name])
        return columns | _probability_columns(question, probabilities), None

    yield from answer_blocks(question, request, None, answer, notes=[_NOTE], with_cells=True)
