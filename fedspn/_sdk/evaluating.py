"""Scoring a model on the client's own rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedspn._sdk.file_answers import FileRequest
from fedspn._sdk.question import Question
from fedspn.base.evaluation import Evaluation
from fedspn.base.events import Event
from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.facts import date_text
from fedspn.base.results import ModelInfo, model_facts, model_warnings
from fedspn.base.row_warnings import used_cells
from fedspn.base.schemas.titles import column_title
from fedspn.base.score_plots import calibration_plot, density_plot, roc_plot
from fedspn.base.scoring import Scores, scored_rows
from fedspn.base.tables.read.streaming import Block
from fedspn.base.warning_log import collecting, warn
from spn.encoding import MISSING, Codes
from spn.schema import Value

if TYPE_CHECKING:
    from fedspn._sdk.frames import Rows

_LEAST_LIKELY = 10
_LEAST_LIKELY_NOTE = (
    "These may be rare cases or recording errors. Rows with fewer known cells score higher. "
    "This table holds patient data: look after the page as you would the file."
)


def _scores(question: Question, codes: Codes, event: Event | None) -> Scores:
    codes = used_cells(question.info, codes, event.position if event else None)
    with question.asking(scored_rows(codes, event)) as ask:
        scores = Scores.measure(ask, codes, event)
    if event and not scores.discriminable:
        if len(set(codes[:, event.position].tolist()) - {MISSING}) > 1:
            warn(f"no row has {event.label}, so there is no AUC")
        else:
            warn(f"every row has the same {column_title(event.column)}, so there is no AUC")
    return scores


def _least_likely(info: ModelInfo, scores: Scores, codes: Codes, numbers: Sequence[int]) -> Table:
    rows = []
    for row in np.argsort(scores.log_densities)[:_LEAST_LIKELY]:
        cells = zip(info.labels.values(), codes[row], strict=True)
        texts = ["" if code == MISSING else labels[code] for labels, code in cells]
        rows.append([str(numbers[row]), f"{scores.log_densities[row]:.2f}", *texts])
    header = ["Row", "Log-density", *info.titles.values()]
    return Table("Least likely rows", header, rows, note=_LEAST_LIKELY_NOTE, is_appendix=True)


def _evaluation(
    info: ModelInfo,
    scores: Scores,
    warnings: Sequence[str],
    file: str | None = None,
    tables: Sequence[Table] = (),
) -> Evaluation:
    result, plots = scores.summary(), []
    if curves := scores.roc_curves():
        plots.append(roc_plot(curves))
    if scores.event:
        groups = {each["label"]: each["calibration"] for each in result.by_value}
        plots.append(calibration_plot(groups, scores.event.label))
    plots.append(density_plot(scores.log_densities))
    facts = model_facts(info) | {"Asked": date_text(datetime.now(UTC))}
    if file:
        facts["File"] = file
    title = f"Evaluation of {info.name}@{info.version}"
    background = Presentation(title, facts, tables=tables, plots=plots)
    return replace(result, warnings=(*model_warnings(info), *warnings), background=background)


def evaluate(question: Question, rows: Rows, target: str | None, event: Value | None) -> Evaluation:
    asked = question.event(target, event)
    with collecting() as warnings:
        frame, codes = question.encode(rows)
        scores = _scores(question, codes, asked)
        position = asked.position if asked else None
        question.warn_of_frame(frame, codes, position, scores.evidence_log_densities)
    return _evaluation(question.info, scores, warnings)


def evaluate_file(
    question: Question,
    request: FileRequest,
    target: str | None,
    event: Value | None,
    use_outcome: bool,
) -> Evaluation:
    info, asked = question.info, question.event(target, event)
    with collecting() as warnings:
        with request.checked(question, None) as file:
            whole = Block.joined(list(file.blocks([])))
        codes, numbers = whole.codes, whole.row_numbers
        if asked is None and use_outcome and (outcome := question.event(info.outcome, None)):
            if (codes[:, outcome.position] != MISSING).any():
                asked = outcome
            else:
                warn(f"no row has a value for {column_title(outcome.column)}, so no risk is scored")
        scores = _scores(question, codes, asked)
        position = asked.position if asked else None
        question.warn_of_block(whole, file.reader.label, position, scores.evidence_log_densities)
    least_likely = _least_likely(info, scores, codes, numbers)
    name = Path(request.path).name  # without its folder, as a report may be passed on
    warnings = [text.replace(file.reader.label, name, 1) for text in warnings]
    return _evaluation(info, scores, warnings, name, [least_likely])
