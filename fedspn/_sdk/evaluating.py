"""Scoring a model on the client's own rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedspn._sdk import evaluating_over_time as over_time
from fedspn._sdk.file_answers import FileRequest
from fedspn._sdk.question import Question
from fedspn.base.asked import require_times
from fedspn.base.evaluation import Evaluation
from fedspn.base.events import Event
from fedspn.base.presentation.content import Plot, Presentation, Table
from fedspn.base.presentation.facts import date_text
from fedspn.base.results import ModelInfo, model_facts, model_warnings
from fedspn.base.row_warnings import used_cells
from fedspn.base.schemas.titles import column_title
from fedspn.base.score_plots import calibration_plot, density_plot, roc_plot
from fedspn.base.scoring import Scores, scored_rows
from fedspn.base.survival.score_records import scored_times
from fedspn.base.tables.follow_up_check import declared_dates
from fedspn.base.tables.read.ranges import Table as CodedRows
from fedspn.base.tables.read.streaming import Block
from fedspn.base.warning_log import collecting, warn
from spn.encoding import MISSING, Codes, Floats
from spn.schema import Value

if TYPE_CHECKING:
    from fedspn._sdk.frames import Rows

_At = float | Sequence[float] | None
_LEAST_LIKELY = 10
_LEAST_LIKELY_NOTE = (
    "These may be rare cases or recording errors. Rows with fewer known cells score higher. "
    "This table holds patient data: look after the page as you would the file."
)


@dataclass(frozen=True, repr=False)
class _Scored:
    result: Evaluation
    plots: list[Plot]
    target: int | None
    log_densities: Floats
    evidence_log_densities: Floats | None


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


def _least_likely(info: ModelInfo, logs: Floats, codes: Codes, numbers: Sequence[int]) -> Table:
    rows = []
    for row in np.argsort(logs)[:_LEAST_LIKELY]:
        cells = zip(info.labels.values(), codes[row], strict=True)
        texts = ["" if code == MISSING else labels[code] for labels, code in cells]
        rows.append([str(numbers[row]), f"{logs[row]:.2f}", *texts])
    header = ["Row", "Log-density", *info.titles.values()]
    return Table("Least likely rows", header, rows, note=_LEAST_LIKELY_NOTE, is_appendix=True)


def _summary(scores: Scores) -> _Scored:
    result, plots = scores.summary(), []
    if curves := scores.roc_curves():
        plots.append(roc_plot(curves))
    if scores.event:
        groups = {each["label"]: each["calibration"] for each in result.by_value}
        plots.append(calibration_plot(groups, scores.event.label))
    position = scores.event.position if scores.event else None
    return _Scored(result, plots, position, scores.log_densities, scores.evidence_log_densities)


def _over_time(
    question: Question,
    rows: CodedRows,
    times: Sequence[float],
    label: str,
    dates: Sequence[str] = (),
) -> _Scored:
    result, logs = over_time.score(question, rows, times, label, dates)
    return _Scored(result, [], over_time.spec_of(question).outcome, logs, logs)


def _times(question: Question, target: str | None, event: Value | None, at: _At) -> Sequence[float]:
    """There are none unless a survival model's risks are asked for."""
    if question.times(target, event, at) is None:
        return ()
    return scored_times(require_times(question.info), at)


def _evaluation(
    info: ModelInfo,
    scored: _Scored,
    warnings: Sequence[str],
    file: str | None = None,
    tables: Sequence[Table] = (),
) -> Evaluation:
    facts = model_facts(info) | {"Asked": date_text(datetime.now(UTC))}
    if file:
        facts["File"] = file
    title = f"Evaluation of {info.name}@{info.version}"
    plots = [*scored.plots, density_plot(scored.log_densities)]
    background = Presentation(title, facts, tables=tables, plots=plots)
    return replace(
        scored.result, warnings=(*model_warnings(info), *warnings), background=background
    )


def evaluate(
    question: Question, rows: Rows, target: str | None, event: Value | None, at: _At
) -> Evaluation:
    from fedspn._sdk.frames import read_ranges

    times = _times(question, target, event, at)
    asked = None if times else question.event(target, event)
    with collecting() as warnings:
        frame, codes = question.encode(rows)
        if times:
            names = over_time.time_columns(question)
            ranges = read_ranges(frame, question.schema, question.readers, codes, names)
            scored = _over_time(question, CodedRows(codes, ranges), times, "the table")
        else:
            scored = _summary(_scores(question, codes, asked))
        question.warn_of_frame(frame, codes, scored.target, scored.evidence_log_densities)
    return _evaluation(question.info, scored, warnings)


def _has_outcome(question: Question, codes: Codes) -> bool:
    """Whether some row has the model's outcome, and a survival model's times. If not, it warns."""
    if (outcome := question.info.outcome) is None:
        return False
    if not question.info.times:
        question.known_columns(outcome)
    for position in question.columns([outcome, *over_time.time_columns(question)]):
        if (codes[:, position] == MISSING).all():
            title = column_title(question.schema.fields[position])
            warn(f"no row has a value for {title}, so no risk is scored")
            return False
    return True


def evaluate_file(
    question: Question,
    request: FileRequest,
    target: str | None,
    event: Value | None,
    at: _At,
    use_outcome: bool,
) -> Evaluation:
    info, times = question.info, _times(question, target, event, at)
    asked = None if times else question.event(target, event)
    with collecting() as warnings:
        with request.checked(question, None, over_time.time_columns(question)) as file:
            whole = Block.joined(list(file.blocks([])))
        codes, numbers, label = whole.codes, whole.row_numbers, file.reader.label
        if not (asked or times) and use_outcome and _has_outcome(question, codes):
            times = _times(question, info.outcome, None, None)
            asked = None if times else question.event(info.outcome, None)
        if times:
            dates = declared_dates(file.reader)
            scored = _over_time(question, CodedRows(codes, whole.ranges), times, label, dates)
        else:
            scored = _summary(_scores(question, codes, asked))
        question.warn_of_block(whole, label, scored.target, scored.evidence_log_densities)
    least_likely = _least_likely(info, scored.log_densities, codes, numbers)
    name = Path(request.path).name  # without its folder, as a report may be passed on
    warnings = [text.replace(label, name, 1) for text in warnings]
    return _evaluation(info, scored, warnings, name, [least_likely])
