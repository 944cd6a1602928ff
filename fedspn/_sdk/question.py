"""What every kind of question does: read its rows, and ask for densities within the budget."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.source import Progress, Source
from fedspn.base.asked import event_asked, times_asked
from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.events import Event
from fedspn.base.model_limits import FOLLOW_UP
from fedspn.base.results import ModelInfo
from fedspn.base.row_warnings import (
    RowWarnings,
    cell_warnings,
    ranges_needed,
    rare_value_warnings,
    row_warnings,
    used_cells,
    warn_of_rows,
)
from fedspn.base.schemas.titles import titled_position
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.tables.read.ranges import Ranges
from fedspn.base.tables.read.streaming import Block
from fedspn.base.warning_log import warn
from spn.encoding import MISSING, Codes, Floats
from spn.model import inference
from spn.schema import Schema, Value

if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows

MOST_COMBINATIONS = 100_000


def _says_unknown(value: object) -> bool:
    """Whether it is None, NaN or empty, and not a code that a schema lists as missing."""
    import pandas as pd

    return bool(pd.isna(cast(Any, value))) or not str(value).strip()


@dataclass(repr=False)
class Question:
    """One call of a `Model`."""

    source: Source
    info: ModelInfo
    readers: Sequence[CellReader]
    timeout: float | None
    progress: Progress | None
    answered: int = 0
    """Private rows, so far."""

    @property
    def schema(self) -> Schema:
        return self.source.schema

    def columns(self, names: str | Sequence[str]) -> list[int]:
        names = [names] if isinstance(names, str) else names
        return [titled_position(self.schema, name) for name in names]

    def event(self, target: str | None, event: Value | None) -> Event | None:
        if asked := event_asked(self.info, self.schema, target, event):
            self.known_columns(asked.column.name)
        return asked

    def times(
        self, target: str | None, event: Value | None, at: float | Sequence[float] | None
    ) -> list[float] | None:
        """Those that are asked of a survival model. None if the question is of another kind."""
        return times_asked(self.info, event_asked(self.info, self.schema, target, event), at)

    def encode(self, rows: Rows, unread: Sequence[int] = ()) -> tuple[pd.DataFrame, Codes]:
        from fedspn._sdk.frames import as_frame, encode

        frame = as_frame(rows, self.schema)
        return frame, encode(frame, self.schema, self.readers, unread, self.info.unused_columns)

    def known_columns(self, names: str | Sequence[str]) -> list[int]:
        """`columns`, for those that an answer is about. The model must know something of each."""
        positions = self.columns(names)
        for name in (self.schema.names[position] for position in positions):
            if self.info.unused_columns.get(name) == FOLLOW_UP:
                raise InputError(
                    f"this is a survival model, so it has no probabilities of "
                    f"{self.info.titles[name]} by itself; ask for the risk by a time, with --at or "
                    "`Model.survival`"
                )
            if reason := self.info.unused_columns.get(name):
                raise InputError(
                    f"the model knows nothing of {self.info.titles[name]}, as {reason}"
                )
        return positions

    def encode_for_density(self, rows: Rows) -> Codes:
        """The cells that are used. A density itself says how unusual they are."""
        frame, codes = self.encode(rows)
        ranges = self._ranges(frame, codes)
        if found := cell_warnings(self.info, self.schema, codes, None, ranges):
            warn_of_rows(found, list(frame.index))
        return used_cells(self.info, codes, None)

    def warn_of_frame(
        self,
        frame: pd.DataFrame,
        codes: Codes,
        target: int | None,
        log_densities: Floats | None = None,
    ) -> None:
        """Give the `row_warnings` of the rows that `encode` returned, under their index."""
        ranges = self._ranges(frame, codes)
        if found := row_warnings(self.info, self.schema, codes, target, ranges, log_densities):
            warn_of_rows(found, list(frame.index))

    def warn_of_block(
        self, block: Block, source: str, target: int | None, log_densities: Floats | None
    ) -> RowWarnings:
        """Give the `row_warnings` of a file's rows, under their numbers, and return them."""
        found = row_warnings(
            self.info, self.schema, block.codes, target, block.ranges, log_densities
        )
        warn_of_rows(found, block.row_numbers, source)
        return found

    def _ranges(self, frame: pd.DataFrame, codes: Codes) -> Ranges:
        from fedspn._sdk.frames import read_ranges

        needed = ranges_needed(self.info, self.schema)
        return read_ranges(frame, self.schema, self.readers, codes, needed) if needed else {}

    def evidence(self, given: Mapping[str, object] | None) -> Codes:
        """One row for each combination of the given values."""
        choices: list[list[int]] = [[MISSING]] * len(self.schema.fields)
        for name, value in (given or {}).items():
            (place,) = self.columns(name)
            reader = self.readers[place]
            several = isinstance(value, Collection) and not isinstance(value, str | bytes)
            values = cast(Collection[object], value) if several else [value]
            codes = {reader.read(each): each for each in values}
            if INVALID in codes:
                raise InputError(f"given {name!r}: {reader.explain(codes[INVALID])}")
            if several and (not codes or MISSING in codes):
                raise InputError(f"given {name!r}: a list needs one or more values, all known")
            if MISSING in codes and not _says_unknown(value):
                raise InputError(
                    f"given {name!r}: {str(value)[:60]!r} stands for a missing value in this "
                    "column, so it cannot be a condition"
                )
            choices[place] = sorted(codes)
        if math.prod(map(len, choices)) > MOST_COMBINATIONS:
            raise InputError(f"`given` has more than {MOST_COMBINATIONS:,} combinations")
        return np.array(list(product(*choices)), np.int16)

    def used_evidence(self, evidence: Codes, target: int | None = None) -> Codes:
        """`evidence` without the unused columns. It warns of those, and of rare values."""
        unused = cell_warnings(self.info, self.schema, evidence, target, {})
        for text in unused | rare_value_warnings(self.info, evidence, target):
            warn(text)
        return np.unique(used_cells(self.info, evidence, target), axis=0)

    def call_context(self) -> AbstractContextManager[CallContext]:
        return CallContext(self.timeout).entered()

    @contextmanager
    def asking(
        self, needed: int, total: int | None = None, *, by_block: bool = False
    ) -> Iterator[inference.Ask]:
        """For one answer that takes `needed` private rows. None is spent unless all are left.

        If the answer is one block of a file, `total` is how many the whole file takes. With
        `by_block`, a survival model gives rows by the blocks of `spn.hazard.layout`.
        """
        before = self.answered

        def done(rows: int) -> None:
            self.answered += rows
            if self.progress:
                self.progress(self.answered, needed if total is None else total)

        def ask(codes: Codes) -> Floats:
            if not len(codes):
                return np.zeros(0)
            if self.answered == before and len(codes) < needed:
                self.source.check_budget(needed, context)
            if by_block:
                return self.source.block_log_densities(codes, context, done)
            return self.source.log_density(codes, context, done)

        with self.call_context() as context:
            try:
                yield ask
            except inference.ImpossibleAnswerError:
                raise FedSpnError(
                    "data was damaged, so there is no answer: a probability came out above 1; "
                    f"the cause is at one of {', '.join(self.info.parties)}. Ask again with verify",
                    suspects=self.info.parties,
                ) from None
