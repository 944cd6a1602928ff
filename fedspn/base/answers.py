"""What the answers for a file say of themselves, in the SDK, the commands and the console."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from fedspn.base.events import Event
from fedspn.base.model_times import ModelTimes, at_name, time_label
from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.facts import date_text, risk_text
from fedspn.base.results import ModelInfo, model_facts, model_warnings

FILE_ROW, WARNING, ABOUT = ANNOTATIONS = "file_row", "warning", "about"
"""The columns that say whose answer a line is, what is wrong with it, and where it comes from."""
QUERY_COLUMNS = ("log_density", "density", "event", "risk")
_ROWS_SHOWN = 50


def probability_name(column: str, value_text: str) -> str:
    return f"P({column}={value_text})"


def first_answers(
    block: Mapping[str, Any],
    kept: Sequence[str],
    event: Event | None,
    times: ModelTimes | None = None,
) -> Table:
    """The top of an annotated block of `Model.query_file`, as people read it.

    `times` are the model's, if it is a survival model that was asked for its usual ones.
    """
    top = {name: cells[:_ROWS_SHOWN] for name, cells in block.items()}
    columns = [("Row in the file", map(str, top[FILE_ROW])), *((name, top[name]) for name in kept)]
    if event is None:
        columns.append(("Log-density", [f"{log:.3f}" for log in top["log_density"]]))
    elif times and at_name("risk", times.horizon) in top:
        for time in times.usual:
            heading = f"Risk of {event.label} by {time_label(times, time)}"
            columns.append((heading, map(risk_text, top[at_name("risk", time)])))
    else:
        for code in event.codes:
            risks = top[probability_name(event.column.name, event.column.texts[code])]
            columns.append((f"Risk of {event.label_of(code)}", map(risk_text, risks)))
    if any(top[WARNING]):
        columns.append(("Warning", top[WARNING]))
    rows = list(zip(*(cells for _, cells in columns), strict=True))
    title = f"The first {_ROWS_SHOWN} answers" if len(block[FILE_ROW]) > _ROWS_SHOWN else ""
    return Table(title, [heading for heading, _ in columns], rows)


def answers_presentation(
    model: ModelInfo, event: str | None, warnings: Sequence[str], notes: Sequence[str] = ()
) -> Presentation:
    """`event` is as people read it."""
    facts = model_facts(model) | {"Asked": date_text(datetime.now(UTC))}
    if event:
        facts["Risks are of"] = event
    if model.times and event == model.event_label:
        facts["Times are of"] = model.times.title
    return Presentation(
        f"Answers of {model.name}@{model.version}",
        facts,
        notes=notes,
        warnings=list(dict.fromkeys([*model_warnings(model), *warnings])),
    )
