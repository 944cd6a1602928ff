"""What every kind of question does: read its rows, and ask for densities within the budget."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, cast

import numpy as np

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.source import Progress, Source
from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.events import Event
from fedspn.base.results import ModelInfo, event_asked
from fedspn.base.row_warnings import RowWarnings, ranges_needed, row_warnings, warn_of_rows
from fedspn.base.schemas.titles import titled_position
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.tables.read.ranges import Ranges
from spn.encoding import MISSING, Codes, Floats
from spn.model import inference
from spn.schema import Schema, Value

if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows

MOST_COMBINATIONS = 100_000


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
        return event_asked(self.info, self.schema, target, event)

    def encode(self, rows: Rows, unread: Sequence[int] = ()) -> tuple[pd.DataFrame, Codes]:
        from fedspn._sdk.frames import as_frame, encode

        frame = as_frame(rows, self.schema)
        return frame, encode(frame, self.schema, self.readers, unread)

    def warn_of(
        self,
        codes: Codes,
        target: int | None,
        ranges: Ranges,
        names: Sequence[object] | pd.Index,
        source: str = "",
    ) -> RowWarnings:
        """Give the warnings of rows that are about to be answered, under the rows' own names."""
        found = row_warnings(self.info, self.schema, codes, target, ranges)
        if found:
            warn_of_rows(found, list(names), source)
        return found

    def warn_of_frame(self, frame: pd.DataFrame, codes: Codes, target: int | None) -> None:
        """`warn_of`, for what `encode` has returned."""
        from fedspn._sdk.frames import read_ranges

        needed = ranges_needed(self.info, self.schema)
        ranges = read_ranges(frame, self.schema, self.readers, codes, needed) if needed else {}
        self.warn_of(codes, target, ranges, frame.index)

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
            choices[place] = sorted(codes)
        if math.prod(map(len, choices)) > MOST_COMBINATIONS:
            raise InputError(f"`given` has more than {MOST_COMBINATIONS:,} combinations")
        return np.array(list(product(*choices)), np.int16)

    def call_context(self) -> AbstractContextManager[CallContext]:
        return CallContext(self.timeout).entered()

    @contextmanager
    def asking(self, needed: int, total: int | None = None) -> Iterator[inference.Ask]:
        """For one answer that takes `needed` private rows. None is spent unless all are left.

        If the answer is one block of a file, `total` is how many the whole file takes.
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
