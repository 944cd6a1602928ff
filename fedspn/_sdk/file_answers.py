"""Answers for a file, block by block, with each answer tied to its row."""

import os
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedspn._sdk.question import Question
from fedspn.base.answers import (
    ABOUT,
    ANNOTATIONS,
    FILE_ROW,
    WARNING,
    answers_presentation,
    probability_name,
)
from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.presentation.csv import about
from fedspn.base.row_warnings import ranges_needed, texts_by_row, used_cells
from fedspn.base.tables.read.streaming import Block, CheckedFile, rereadable
from fedspn.base.warning_log import collecting
from spn.encoding import Floats
from spn.model import inference

Columns = dict[str, Any]
"""By name: lists or arrays of one length."""
Blocks = Generator[Columns, None, None]


@dataclass(frozen=True, repr=False)
class Answers:
    """For one block of a file."""

    columns: Columns
    rows: NDArray[np.intp] | None = None
    """The row that each line belongs to, unless there is one line for each row."""
    log_densities: Floats | None = None
    """Of each row's evidence, if the answers are risks."""


@dataclass(frozen=True)
class FileRequest:
    """The arguments that all of a model's calls for files share."""

    path: str | os.PathLike[str]
    sheet: str | None
    encoding: str | None
    keep: Sequence[str] = ()
    annotate: bool = False

    @property
    def kept(self) -> list[str]:
        return [self.keep] if isinstance(self.keep, str) else list(self.keep)

    def refuse_clashes(self, answers: Collection[str]) -> None:
        taken = {*answers, *ANNOTATIONS} if self.annotate else set(answers)
        if clash := taken & set(self.kept):
            raise InputError(f"cannot keep {min(clash)!r}: an answer has that name")

    @contextmanager
    def checked(
        self, question: Question, target: int | None, numbers: Sequence[str] = ()
    ) -> Iterator[CheckedFile]:
        """Its blocks hold the ranges of the columns in `numbers` too."""
        with rereadable(Path(self.path)) as path:
            ranges = list(dict.fromkeys([*ranges_needed(question.info, question.schema), *numbers]))
            unused = list(question.info.unused_columns)
            yield CheckedFile.open(
                path, question.schema, self.sheet, self.encoding, target, ranges, unused
            )


def answer_blocks(
    question: Question,
    request: FileRequest,
    event: Event | None,
    answer: Callable[[CheckedFile, Block], Answers],
    *,
    notes: Sequence[str] = (),
    with_cells: bool = False,
    prepare: Callable[[CheckedFile], None] = lambda file: None,
) -> Blocks:
    """The kept columns, then the answers, then the annotations.

    With `with_cells`, the `texts` of the block that `answer` gets are the model's columns that the
    file has, in schema order. `prepare` gets the file before its first block is answered.
    """
    target, kept = event.position if event else None, request.kept
    with ExitStack() as stack:
        with collecting() as remarks:
            file = stack.enter_context(request.checked(question, target))
            prepare(file)
        places = [file.reader.place_of(name) for name in kept]
        if with_cells:
            sources = map(file.reader.source_of, range(len(question.schema.fields)))
            places += [place for place in sources if place is not None]
        # The file's folder is nobody else's business, and the answers may be passed on.
        remarks = [text.removeprefix(f"{file.reader.label}: ") for text in remarks]
        shown = answers_presentation(question.info, event.label if event else None, remarks, notes)
        description = about(shown)
        for block in file.blocks(places):
            answered = answer(file, replace(block, texts=block.texts[len(kept) :]))
            answers, rows = answered.columns, answered.rows
            warnings = question.warn_of_block(
                block, file.reader.label, target, answered.log_densities
            )
            before = dict(zip(kept, block.texts, strict=False))
            after: Columns = {}
            if request.annotate or (file.has_gaps and FILE_ROW not in {*kept, *answers}):
                after[FILE_ROW] = block.row_numbers
            if request.annotate:
                after[WARNING] = texts_by_row(warnings, len(block.codes))
            if rows is not None:
                before, after = _of_rows(before, rows), _of_rows(after, rows)
            if request.annotate:
                after[ABOUT] = cells = [""] * len(after[FILE_ROW])
                if cells:
                    cells[0], description = description, ""
            yield before | answers | after


def _of_rows(columns: Columns, rows: NDArray[np.intp]) -> Columns:
    return {name: [cells[row] for row in rows] for name, cells in columns.items()}


def query_file(question: Question, request: FileRequest, event: Event | None) -> Blocks:
    names = [probability_name(event.column.name, t) for t in event.column.texts] if event else []
    of_event = ("event", "risk") if event and event.chosen is not None else ()
    request.refuse_clashes(["log_density", "density", *names, *of_event])
    cost = len(names) or 1

    def answer(file: CheckedFile, block: Block) -> Answers:
        codes = used_cells(question.info, block.codes, event.position if event else None)
        with question.asking(len(block.codes) * cost, file.rows * cost) as ask:
            if event is None:
                logs = ask(codes)
                return Answers({"log_density": logs, "density": np.exp(logs)})
            logs, risks = inference.density_and_prediction(ask, codes, event.position, cost)
        answers: Columns = {"log_density": logs, "density": np.exp(logs)}
        answers |= dict(zip(names, risks.T, strict=True))
        if event.chosen is not None:
            answers |= {"event": [event.value] * len(logs), "risk": risks[:, event.chosen]}
        own = codes[:, event.position]
        return Answers(answers, log_densities=inference.evidence_log_density(logs, risks, own))

    notes = [
        f"{name} is the probability of {event.label_of(code)}."
        for code, name in enumerate(names)
        if event
    ]
    yield from answer_blocks(question, request, event, answer, notes=notes)
