"""Scoring a survival model's risks by given times, on the client's own rows."""

from collections.abc import Collection, Sequence

import numpy as np

from fedspn._sdk.question import Question
from fedspn._sdk.risk_over_time import curves
from fedspn.base.asked import require_times
from fedspn.base.errors import InputError
from fedspn.base.evaluation import Evaluation
from fedspn.base.row_warnings import used_cells
from fedspn.base.survival import score_display
from fedspn.base.survival.evaluation import REQUIREMENT, evaluation_fields
from fedspn.base.survival.request import follow_up_spec
from fedspn.base.survival.score_records import tied, time_options
from fedspn.base.survival.wording import event_sentence
from fedspn.base.tables.follow_up_check import checked_follow_up
from fedspn.base.tables.read.ranges import Table
from fedspn.base.warning_log import warn
from spn.encoding import Floats
from spn.survival.follow_up import FollowUpSpec
from spn.unused_columns import blanked


def spec_of(question: Question) -> FollowUpSpec:
    return follow_up_spec(question.schema, time_options(question.info))


def time_columns(question: Question) -> list[str]:
    """The time and any entry. A model that is no survival model has none."""
    times = question.info.times
    return [name for name in (times.column, times.entry) if name] if times else []


def score(
    question: Question,
    rows: Table,
    times: Sequence[float],
    label: str,
    dates: Collection[str] = (),
) -> tuple[Evaluation, Floats]:
    """The result without its warnings, and each row's log-density. A row costs one private row.

    `label` and `dates` are as for `checked_follow_up`.
    """
    info, spec, codes, names = question.info, spec_of(question), rows.codes, time_columns(question)
    ranges = {name: rows.ranges.get(name, np.full((len(codes), 2), np.nan)) for name in names}
    numbers = checked_follow_up(label, ranges, names, dates)
    follow_up, usable = spec.read(codes, dict(zip(spec.columns[1:], numbers, strict=True)))
    if not usable.any():
        listed = ", ".join(repr(question.schema.names[position]) for position in spec.columns)
        raise InputError(f"no row has usable values for all of {listed}, so no risk can be scored")
    logs, survival = curves(question, codes, times)
    risks = tied(1 - survival, blanked(used_cells(info, codes, spec.outcome), spec.columns))
    fields = evaluation_fields(follow_up, risks[usable], times, require_times(info))
    for text in score_display.warnings(fields["by_time"], REQUIREMENT):
        warn(text)
    result = Evaluation(
        len(codes),
        float(logs.mean()),
        info.outcome,
        event=info.event,
        event_text=info.event_text,
        event_label=info.event_label,
        status_text=event_sentence(question.schema, spec),
        **fields,
    )
    return result, logs
