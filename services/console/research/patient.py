"""One patient's risk. The cells come in the body of a POST, and are kept nowhere.

A page has either the form or an answer, so that a risk never stands beside other values than its
own, and the next patient starts from an empty form.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flask import Blueprint, abort, render_template, request

from fedspn import FedSpnError, InputError, Model
from fedspn.base.asked import event_asked, require_times, times_asked
from fedspn.base.events import Event
from fedspn.base.explanation import Curve, Explanation, Risk
from fedspn.base.model_times import ModelTimes, time_label
from fedspn.base.schemas.titles import column_title, value_labels
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.warning_log import collecting
from services.console.app import Page, error_status
from services.console.research.models import last_opened, open_model
from spn.encoding import MISSING
from spn.schema import Column, Schema

pages = Blueprint("patient", __name__)
_CURVE_POINTS = 61


@dataclass(frozen=True, repr=False)
class Field:
    id: str
    column: Column
    given: str
    """A number as typed, or a choice's position, which cannot be taken for a missing value."""
    code: int
    error: str | None

    @classmethod
    def read(cls, schema: Schema, position: int) -> "Field":
        name, column = f"cell-{position}", schema.fields[position]
        given, reader = request.form.get(name, "").strip(), CellReader(schema, column)
        if not given:
            code = MISSING
        elif column.bins:
            code = reader.read(given)
        else:
            code = int(given) if given in map(str, range(len(column.texts))) else INVALID
        return cls(name, column, given, code, reader.explain(given) if code == INVALID else None)

    @property
    def title(self) -> str:
        return column_title(self.column)

    @property
    def labels(self) -> tuple[str, ...]:
        return value_labels(self.column)

    @property
    def cell(self) -> object:
        """What the SDK is given. A number goes as typed, so that its warnings can see it."""
        return self.given if self.column.bins else self.column.values[self.code]


def _explanation(model: Model, row: Mapping[str, object], event: Event) -> Explanation:
    """The risk is asked first. Once it is paid for, no later refusal takes it away."""
    target = event.column.name
    with collecting(quiet=True) as given:
        risks = model.predict_proba([row], target).to_numpy()[0]
    warnings = [text.removeprefix("row 0: ") for text in given]
    averages, lines = None, list[Any]()
    try:
        with collecting(quiet=True):  # the same ones again
            if row:
                averages = model.marginal(target).to_numpy()
                lines = model.explain([row], target, event=event.value).to_dict("records")
    except FedSpnError as error:
        warnings.append(f"the risk is complete, but could not be explained: {error}")
    shown = [
        Risk(
            event.label_of(code),
            risks[code],
            None if averages is None else averages[code],
            [line for line in lines if line["outcome"] == event.column.values[code]],
        )
        for code in event.codes
    ]
    return Explanation(model.info, shown, warnings)


def _explanation_over_time(model: Model, row: Mapping[str, object], time: float) -> Explanation:
    """As `_explanation`, for a survival model's risk by `time`, and its whole curve."""
    info, times = model.info, require_times(model.info)
    drawn = sorted({*np.linspace(0, times.horizon, _CURVE_POINTS).tolist(), *times.usual, time})

    def risks_of(cells: Mapping[str, object]) -> list[float]:
        return list(1 - model.survival([cells], drawn).to_numpy()[0])

    with collecting(quiet=True) as given:
        risks = risks_of(row)
    warnings = [text.removeprefix("row 0: ") for text in given]
    averages, lines = None, list[Any]()
    try:
        with collecting(quiet=True):  # the same ones again
            if row:
                averages = risks_of({})
                lines = model.explain([row], str(info.outcome), at=time).to_dict("records")
    except FedSpnError as error:
        warnings.append(f"the risk is complete, but could not be explained: {error}")
    place, label = drawn.index(time), f"{info.event_label} by {time_label(times, time)}"
    risk = Risk(label, risks[place], averages[place] if averages else None, lines)
    return Explanation(info, [risk], warnings, Curve(drawn, risks, averages))


def _typed_time(times: ModelTimes) -> float:
    typed = request.form.get("at", "").strip()
    try:
        return float(typed) if typed else times.horizon
    except ValueError:
        raise InputError(f"give the time as a number, in the unit of {times.title}") from None


@pages.route("/models/<reference>/patient", methods=["GET", "POST"])
def patient(reference: str) -> Page:
    refusal: FedSpnError | None = None
    try:
        model = open_model(reference)
    except FedSpnError as error:
        if request.method != "POST":
            raise
        model, refusal = last_opened(reference, error), error
    schema, info = Schema.model_validate(model.schema), model.info
    target = request.form.get("target", schema.names.index(info.outcome or schema.names[-1]), int)
    if target not in range(len(schema.fields)):
        abort(400, "Choose what to predict.")
    fields = [Field.read(schema, position) for position in range(len(schema.fields))]
    off_form = {*info.unused_columns, *info.non_predictors}
    evidence = [
        field
        for position, field in enumerate(fields)
        if position != target and field.column.name not in off_form
    ]
    page: dict[str, Any] = {"info": info, "fields": fields, "target": target, "off_form": off_form}
    try:
        event = event_asked(info, schema, schema.names[target], request.form.get("event") or None)
        at = times_asked(info, event, _typed_time(info.times) if info.times else None)
    except InputError as error:
        return render_template("research/patient.html", event_error=error, wrong=True, **page), 400
    assert event is not None
    if any(field.error for field in evidence):
        return render_template("research/patient.html", wrong=True, **page), 400
    if request.method == "POST" and "change" not in request.form and refusal is None:
        row = {field.column.name: field.cell for field in evidence if field.code != MISSING}
        try:
            answer = (
                _explanation_over_time(model, row, at[0]) if at else _explanation(model, row, event)
            )
            shown = answer.presentation()
            return render_template(
                "research/risk.html", shown=shown, evidence=evidence, **page
            ), 200
        except FedSpnError as error:
            refusal = error
    status = error_status(refusal) if refusal else 200
    return render_template("research/patient.html", refusal=refusal, **page), status
