"""The questions that a client can ask of a model."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.source import Progress, Source
from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.events import Event
from fedspn.base.results import Evaluation, ModelInfo, Traffic, event_asked
from fedspn.base.schemas.lookup import column_position
from fedspn.base.scoring import Scores, scored_rows
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.tables.read.streaming import CheckedFile, rereadable
from spn.encoding import MISSING, Codes, Floats
from spn.model import inference
from spn.schema import Value

# pandas is imported where it is used: it takes longer to load than a query takes to answer.
if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows

_MOST_COMBINATIONS = 100_000


class Model:
    """One version of a model, from `Client.model` or `fedspn.load`. Threads may share it.

    `rows` is a DataFrame, a list of dicts, or a 2-D array in schema order. A cell that is empty,
    None or NaN is unknown, and is marginalised out.

    An `event` is the value of a target whose risk is meant, or that value's label. By default it is
    the one that the model was trained with, or else the second of two. Without one, each value of a
    target of three or more is taken in turn. With no target, it is a value of the model's outcome.
    """

    def __init__(self, query: Source, timeout: float | None) -> None:
        self._query, self._timeout = query, timeout
        self._schema = query.schema

    def __repr__(self) -> str:
        return f"<Model {self.info.name}@{self.info.version}>"

    def _repr_html_(self) -> str:
        return self.info._repr_html_()

    @property
    def info(self) -> ModelInfo:
        return self._query.info

    @property
    def schema(self) -> dict[str, Any]:
        """The model's Table Schema document."""
        return dict(json.loads(self._schema.to_json()))

    @property
    def traffic(self) -> Traffic:
        """What all questions through this object have cost so far."""
        return self._query.traffic

    def log_density(
        self, rows: Rows, *, timeout: float | None = None, progress: Progress | None = None
    ) -> Floats:
        """The natural log of the probability of each row's known cells."""
        _, codes = self._encode(rows)
        with self._asking(timeout, progress, len(codes)) as ask:
            return ask(codes)

    def conditional_log_density(
        self,
        rows: Rows,
        given: str | Sequence[str],
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Floats:
        """The log-probability of each row's other known cells, given those in columns `given`."""
        if isinstance(given, Mapping):
            raise InputError("`given` names columns here; put their values in the rows")
        columns, (_, codes) = self._columns(given), self._encode(rows)
        with self._asking(timeout, progress, 2 * len(codes)) as ask:
            return inference.conditional_log_density(ask, codes, columns)

    def predict_proba(
        self,
        rows: Rows,
        target: str,
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """The probability of each value of `target`. What the rows hold there is not used."""
        import pandas as pd

        (column,) = self._columns(target)
        frame, codes = self._encode(rows, [column])
        values = self._schema.fields[column].values
        with self._asking(timeout, progress, len(codes) * len(values)) as ask:
            probabilities = inference.predict(ask, codes, column, len(values))
        return pd.DataFrame(probabilities, index=frame.index, columns=pd.Index(values))

    def explain(
        self,
        rows: Rows,
        target: str,
        *,
        event: Value | None = None,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """What each known cell does to its row's risk, with the largest effects first.

        There is one line for each cell, indexed as its row is: its `column` and `value`, the event
        (as `outcome`), the row's `risk` of that, the `risk_without` the cell, and the `effect`,
        which is their difference. Effects describe the model: they are not causes, and need not
        add up.
        """
        from fedspn._sdk.frames import effects

        (column,) = self._columns(target)
        asked = self._event(self._schema.names[column], event)
        assert asked is not None
        (frame, codes), size = self._encode(rows, [column]), self._schema.sizes[column]
        with self._asking(timeout, progress, codes.size * size) as ask:
            risks = inference.without_each_cell(ask, codes, column, size)
        return effects(frame.index, self._schema, codes, asked, risks)

    def marginal(
        self,
        columns: str | Sequence[str],
        given: Mapping[str, object] | None = None,
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.Series[float]:
        """The probability of every combination of values in `columns`.

        A list in `given` stands for any of its values.
        """
        import pandas as pd

        places, evidence = self._columns(columns), self._evidence(given)
        fields = [self._schema.fields[place] for place in places]
        count = len(evidence) * math.prod(len(field.values) for field in fields)
        if not places or len(set(places)) < len(places) or (evidence[:, places] != MISSING).any():
            raise InputError("name one or more columns, each once and none of them in `given`")
        if count > _MOST_COMBINATIONS:
            raise InputError(f"{count:,} combinations are more than {_MOST_COMBINATIONS:,}")
        with self._asking(timeout, progress, count) as ask:
            table = inference.joint_table(ask, evidence, places, self._schema.sizes)
        levels = [pd.Index(field.values, name=field.name) for field in fields]
        index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
        return pd.Series(table, index=index, name="probability", dtype=float)

    def impute(
        self, rows: Rows, *, timeout: float | None = None, progress: Progress | None = None
    ) -> pd.DataFrame:
        """The rows with each unknown cell set to its likeliest value, given the known cells.

        A column `P(NAME)` is added for each column of the model. It holds the probability of the
        filled value, and 1 where the cell was known. Other cells and columns stay as they were.
        """
        from fedspn._sdk.frames import with_filled_cells

        frame, codes = self._encode(rows)
        with self._asking(timeout, progress, self._imputation_rows(codes)) as ask:
            filled, probabilities = inference.impute(ask, codes, self._schema.sizes)
        return with_filled_cells(frame, self._schema, codes == MISSING, filled, probabilities)

    def sample(
        self,
        rows: int,
        given: Mapping[str, object] | None = None,
        *,
        seed: int | None = None,
        numbers: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Synthetic rows. A binned column holds its bins' names, or with `numbers` one in each.

        The holders of a flat mixture draw each row for one private row. With a seed, or from a
        deep forest, each costs a private row for each open value.
        """
        from fedspn._sdk.frames import decode
        from spn.model.sampling import within_bins

        if rows < 0:
            raise InputError("the number of rows cannot be negative")
        evidence, *others = self._evidence(given)
        if others:
            raise InputError("a sample takes one value for each column in `given`")
        with self._call_context(timeout) as context:
            codes = self._query.sample(evidence, rows, seed, context, progress or (lambda *_: None))
        frame, rng = (
            decode(codes, self._schema),
            np.random.default_rng(None if seed is None else [seed, 1]),
        )
        for column, own in zip(self._schema.fields, codes.T, strict=True):
            if numbers and column.bins:
                frame[column.name] = within_bins(column, own, rng)
        return frame

    def evaluate(
        self,
        rows: Rows,
        target: str | None = None,
        *,
        event: Value | None = None,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Evaluation:
        """The mean log-density of the rows, and how well `target` is predicted in them."""
        asked, (_, codes) = self._event(target, event), self._encode(rows)
        with self._asking(timeout, progress, scored_rows(codes, asked)) as ask:
            return Scores.measure(ask, codes, asked).summary()

    def query_file(
        self,
        path: str | os.PathLike[str],
        *,
        target: str | None = None,
        event: Value | None = None,
        keep: Sequence[str] = (),
        sheet: str | None = None,
        encoding: str | None = None,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Generator[dict[str, Any], None, None]:
        """Answers for a file of any size, in order, as dicts of columns of equal length.

        The columns are those in `keep`, which go nowhere else, `log_density`, `density`, and with
        a target `P(COLUMN=VALUE)`. If an event was named, here or in training, `event` and its
        `risk` follow. The whole file is checked before any row is sent. `timeout` applies to each
        dict.
        """
        asked = self._event(target, event)
        column, field, chosen = (
            (asked.position, asked.column, asked.chosen) if asked else (None, None, None)
        )
        labels = [f"P({field.name}={text})" for text in field.texts] if field else []
        keep = [keep] if isinstance(keep, str) else keep
        of_event = () if chosen is None else ("event", "risk")
        if clash := {"log_density", "density", *labels, *of_event} & set(keep):
            raise InputError(f"cannot keep {min(clash)!r}: an answer has that name")
        with rereadable(Path(path)) as readable:
            file = CheckedFile.open(readable, self._schema, sheet, encoding)
            places, answered = [file.reader.place_of(name) for name in keep], 0
            for block in file.blocks(places):
                answers: dict[str, Any] = dict(zip(keep, block.texts, strict=True))
                each = len(labels) or 1
                with self._asking(
                    timeout, progress, file.rows * each, answered, whole=False
                ) as ask:
                    if column is None:
                        logs = ask(block.codes)
                        risks: Floats = np.zeros((0, 0))
                    else:
                        logs, risks = inference.density_and_prediction(
                            ask, block.codes, column, each
                        )
                answers |= {"log_density": logs, "density": np.exp(logs)}
                answers |= dict(zip(labels, risks.T, strict=True))
                if field and chosen is not None:
                    answers["event"] = [field.values[chosen]] * len(logs)
                    answers["risk"] = risks[:, chosen]
                answered += len(block.codes) * each
                yield answers

    def _imputation_rows(self, codes: Codes) -> int:
        return int((codes == MISSING).sum(axis=0) @ self._schema.sizes)

    def _call_context(self, timeout: float | None) -> AbstractContextManager[CallContext]:
        return CallContext(self._timeout if timeout is None else timeout).entered()

    @contextmanager
    def _asking(
        self,
        timeout: float | None,
        progress: Progress | None,
        needed: int,
        answered: int = 0,
        *,
        whole: bool = True,
    ) -> Iterator[inference.Ask]:
        """`whole` if a part of the answer is of no use, so that the budget must cover all."""

        def done(rows: int) -> None:
            nonlocal answered
            answered += rows
            if progress:
                progress(answered, needed)

        def ask(codes: Codes) -> Floats:
            if whole and not answered and len(codes) < needed:
                self._query.check_budget(needed, context)
            return self._query.log_density(codes, context, done)

        with self._call_context(timeout) as context:
            try:
                yield ask
            except inference.ImpossibleAnswerError:
                raise FedSpnError(
                    "data was damaged, so there is no answer: a probability came out above 1; "
                    f"the cause is at one of {', '.join(self.info.parties)}. Ask again with verify",
                    suspects=self.info.parties,
                ) from None

    @cached_property
    def _readers(self) -> list[CellReader]:
        return [CellReader(self._schema, field) for field in self._schema.fields]

    def _encode(self, rows: Rows, unread: Sequence[int] = ()) -> tuple[pd.DataFrame, Codes]:
        from fedspn._sdk.frames import as_frame, encode

        frame = as_frame(rows, self._schema)
        return frame, encode(frame, self._schema, self._readers, unread)

    def _event(self, target: str | None, event: Value | None) -> Event | None:
        return event_asked(self.info, self._schema, target, event)

    def _column(self, name: str) -> int:
        return column_position(self._schema, name)

    def _columns(self, names: str | Sequence[str]) -> list[int]:
        return [self._column(name) for name in ([names] if isinstance(names, str) else names)]

    def _evidence(self, given: Mapping[str, object] | None) -> Codes:
        """One row for each combination of the given values."""
        choices: list[list[int]] = [[MISSING]] * len(self._schema.fields)
        for name, value in (given or {}).items():
            (place,) = self._columns(name)
            several = isinstance(value, Collection) and not isinstance(value, str | bytes)
            reader, values = (
                self._readers[place],
                cast(Collection[object], value) if several else [value],
            )
            codes = {reader.read(each): each for each in values}
            if INVALID in codes:
                raise InputError(f"given {name!r}: {reader.explain(codes[INVALID])}")
            if several and (not codes or MISSING in codes):
                raise InputError(f"given {name!r}: a list needs one or more values, all known")
            choices[place] = sorted(codes)
        if math.prod(map(len, choices)) > _MOST_COMBINATIONS:
            raise InputError(f"`given` has more than {_MOST_COMBINATIONS:,} combinations")
        return np.array(list(product(*choices)), np.int16)
