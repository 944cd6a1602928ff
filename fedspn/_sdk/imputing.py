"""Filling unknown cells: with their likeliest values, or with several random draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fedspn._sdk.file_answers import Answers, Blocks, Columns, FileRequest, answer_blocks
from fedspn._sdk.question import Question
from fedspn.base.answers import ANNOTATIONS
from fedspn.base.column_coding import ColumnCoding
from fedspn.base.errors import InputError
from fedspn.base.row_warnings import used_cells
from fedspn.base.tables.read.streaming import Block, CheckedFile
from fedspn.base.warning_log import warn
from spn.encoding import MISSING, Codes
from spn.model import inference

if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows

_DRAW = "imputation"
_MOST_DRAWS = 1000
_LIKELIEST_NOTE = (
    "P(COLUMN) is the probability of the filled value, and 1 where the cell was known. A filled "
    "number stands for its whole band."
)
_DRAWS_NOTE = f"The lines with the same {_DRAW} make one completed table."


@dataclass(frozen=True)
class Filling:
    """The options of `Model.impute`."""

    draws: int | None
    seed: int | None
    fill_outcome: bool

    def __post_init__(self) -> None:
        if self.draws is None and self.seed is not None:
            raise InputError("a seed repeats random draws, so it needs a number of draws")
        if self.draws is not None and self.draws not in range(1, _MOST_DRAWS + 1):
            raise InputError(f"the number of draws must be from 1 to {_MOST_DRAWS:,}")
        if self.seed is not None and self.seed < 0:
            raise InputError("a seed cannot be negative")


@dataclass(frozen=True, repr=False)
class _Filled:
    """One line for each row and draw."""

    rows: NDArray[np.intp]
    is_filled: NDArray[np.bool_]
    """Lines by columns."""
    cells: list[NDArray[Any]]
    """For each column. A cell that was not filled is None."""
    added: Columns
    """The draw's number, or the probabilities."""


class _Filler:
    def __init__(self, question: Question, filling: Filling, unknown: NDArray[np.int64]) -> None:
        """`unknown` counts each column's unknown cells in the whole table."""
        info, names = question.info, question.schema.names
        self._question, self._draws = question, filling.draws
        self._rng = np.random.default_rng(filling.seed)
        reasons = dict(info.unused_columns)
        if info.outcome and not filling.fill_outcome:
            reasons.setdefault(info.outcome, "it is the outcome, which is filled only on request")
        self._skipped = [names.index(name) for name in reasons]
        self._total = self._cost(unknown)
        for name, reason in reasons.items():
            if unknown[names.index(name)]:
                warn(f"{info.titles[name]} is not filled, as {reason}")

    def _cost(self, unknown: NDArray[np.int64]) -> int:
        by_column = np.delete(unknown * self._question.schema.sizes, self._skipped)
        return int(by_column.sum()) * (self._draws or 1)

    def fill(self, given: Codes, codings: Sequence[ColumnCoding]) -> _Filled:
        question, schema = self._question, self._question.schema
        codes = used_cells(question.info, given, None)
        draws, rows = np.divmod(np.arange(len(codes) * (self._draws or 1)), max(1, len(codes)))
        with question.asking(self._cost((codes == MISSING).sum(axis=0)), self._total) as ask:
            if self._draws:
                filled = inference.completed(
                    ask, codes[rows], schema.sizes, self._skipped, self._rng
                )
                added: Columns = {_DRAW: draws + 1}
                quantiles = self._rng.random(filled.shape)
            else:
                filled, probabilities = inference.impute(ask, codes, schema.sizes, self._skipped)
                probabilities[given != MISSING] = 1
                added = {
                    f"P({n})": own for n, own in zip(schema.names, probabilities.T, strict=True)
                }
                quantiles = np.full(filled.shape, 0.5)
        is_filled, cells = (given[rows] == MISSING) & (filled != MISSING), []
        for position, coding in enumerate(codings):
            lines, own = is_filled[:, position], np.full(len(rows), None, object)
            own[lines] = coding.cells(filled[lines, position], quantiles[lines, position])
            cells.append(own)
        return _Filled(rows, is_filled, cells, added)


def _merged(own: pd.Series[Any], cells: NDArray[Any], is_filled: NDArray[np.bool_]) -> Any:
    """A column of pandas's own types, such as `Int64` or `category`, keeps its type."""
    import pandas as pd

    merged = pd.Series(np.where(is_filled, cells, own.to_numpy(dtype=object))).infer_objects()
    if isinstance(own.dtype, pd.CategoricalDtype):
        new = [cell for cell in merged.dropna().unique() if cell not in own.dtype.categories]
        return pd.Categorical(merged, [*own.dtype.categories, *new], own.dtype.ordered)
    if own.notna().any() and pd.api.types.is_extension_array_dtype(own.dtype):
        return merged.convert_dtypes().array if own.dtype.kind != "O" else merged.array
    return merged.to_numpy()


def impute(question: Question, rows: Rows, filling: Filling) -> pd.DataFrame:
    import pandas as pd

    from fedspn._sdk.frames import column_places

    schema, (frame, codes) = question.schema, question.encode(rows)
    if filling.draws and _DRAW in {*frame.columns, *schema.names}:
        raise InputError(f"cannot number the draws: there is a column {_DRAW!r} already")
    question.warn_of_frame(frame, codes, None)
    places, codings = column_places(frame, schema), list(map(ColumnCoding, question.readers))
    for position, place in places.items():
        codings[position].see(codes[:, position], frame.iloc[:, place])
    filled = _Filler(question, filling, (codes == MISSING).sum(axis=0)).fill(codes, codings)
    result, added = frame.iloc[filled.rows].copy(), {}
    for position, name in enumerate(schema.names):
        cells, is_filled = filled.cells[position], filled.is_filled[:, position]
        if position not in places:
            added[name] = pd.Series(cells).infer_objects().to_numpy()
        elif is_filled.any():
            place = places[position]
            result.isetitem(place, _merged(result.iloc[:, place], cells, is_filled))
    return pd.concat([result, pd.DataFrame(added | filled.added, index=result.index)], axis=1)


def _places(file: CheckedFile) -> dict[int, int]:
    """By position in the schema: where the file has that column."""
    sources = map(file.reader.source_of, range(len(file.reader.schema.fields)))
    return {position: place for position, place in enumerate(sources) if place is not None}


def _codings_of(question: Question, file: CheckedFile) -> list[ColumnCoding]:
    """From the whole file, so that all of its blocks are filled alike."""
    decimal, places = "," if file.reader.layout.decimal == "," else ".", _places(file)
    codings = [ColumnCoding(reader, decimal) for reader in question.readers]
    for block in file.blocks(list(places.values())):
        for position, texts in zip(places, block.texts, strict=True):
            codings[position].see(block.codes[:, position], texts)
    return codings


def impute_file(question: Question, request: FileRequest, filling: Filling) -> Blocks:
    schema = question.schema
    others = [name for name in request.kept if schema.position(name) is None]
    request = replace(request, keep=others)  # the model's own columns come anyway
    request.refuse_clashes([_DRAW] if filling.draws else [])
    if request.annotate and (clash := set(ANNOTATIONS) & set(schema.names)):
        raise InputError(f"cannot annotate: the model has a column {min(clash)!r}")
    if filling.draws and _DRAW in schema.names:
        raise InputError(f"cannot number the draws: the model has a column {_DRAW!r}")
    filler: _Filler | None = None
    codings: list[ColumnCoding] = []

    def prepare(file: CheckedFile) -> None:
        nonlocal filler, codings
        filler, codings = (
            _Filler(question, filling, file.unknown_cells),
            _codings_of(question, file),
        )

    def answer(file: CheckedFile, block: Block) -> Answers:
        assert filler is not None
        filled = filler.fill(block.codes, codings)
        columns = dict(zip(schema.names, filled.cells, strict=True))
        for position, texts in zip(_places(file), block.texts, strict=True):
            is_known, name = block.codes[filled.rows, position] != MISSING, schema.names[position]
            columns[name] = np.where(is_known, np.array(texts, object)[filled.rows], columns[name])
        for name, cells in filled.added.items():
            columns[name] = cells
            if np.isnan(cells).any():  # a cell that stays empty has no probability
                columns[name] = cells.astype(object)
                columns[name][np.isnan(cells)] = None
        return Answers(columns, filled.rows)

    notes = [_DRAWS_NOTE if filling.draws else _LIKELIEST_NOTE]
    yield from answer_blocks(
        question, request, None, answer, notes=notes, with_cells=True, prepare=prepare
    )
