"""One patient's risk. The cells come in the body of a POST, and are kept nowhere."""

from typing import Any

from flask import Blueprint, abort, render_template, request

from fedspn import InputError, Model
from fedspn.base.events import Event
from fedspn.base.results import event_asked
from fedspn.base.tables.read.cells import INVALID, CellReader
from services.cli.asking import schema_of
from services.console.research.context import research_context, text
from spn.encoding import MISSING
from spn.schema import Schema

pages = Blueprint("patient", __name__)
_NAMES = {"true": "Yes", "false": "No"}


def _fields(schema: Schema) -> list[dict[str, Any]]:
    fields = []
    for place, column in enumerate(schema.fields):
        given, reader = request.form.get(f"cell-{place}", "").strip(), CellReader(schema, column)
        # A choice is sent as its number, so that no value can be taken for a missing one.
        code = reader.read(given) if column.bins and given else MISSING
        if not column.bins and given:
            code = int(given) if given in map(str, range(len(column.texts))) else INVALID
        labels = [_NAMES[text] if column.type == "boolean" else text for text in column.texts]
        error = reader.explain(given) if code == INVALID else None
        fields.append(
            {"column": column, "given": given, "labels": labels, "code": code, "error": error}
        )
    return fields


def _answer(model: Model, fields: list[dict[str, Any]], event: Event) -> dict[str, Any]:
    target = event.position
    known = {
        f["column"].name: f for place, f in enumerate(fields) if f["code"] >= 0 and place != target
    }
    row = {name: field["column"].values[field["code"]] for name, field in known.items()}
    column = event.column
    own, usual = model.predict_proba([row, {}], column.name).to_numpy()
    lines = model.explain([row], column.name, event=event.value).to_dict("records") if row else []
    widest = max([0.01, *(abs(line["effect"]) for line in lines)])
    outcomes = []
    for code in event.codes:
        effects = [
            {
                "field": known[line["column"]],
                "effect": line["effect"],
                "part": line["effect"] / widest,
            }
            for line in lines
            if line["outcome"] == column.values[code]
        ]
        outcomes.append(
            {
                "event": event.text_of(code),
                "risk": own[code],
                "usual": usual[code],
                "effects": effects,
            }
        )
    return {"column": column, "outcomes": outcomes, "known": len(known)}


@pages.route("/models/<reference>/patient", methods=["GET", "POST"])
def patient(reference: str) -> tuple[str, int]:
    model = research_context().client.model(reference)
    schema, outcome = schema_of(model), model.info.outcome
    target = request.form.get("target", schema.names.index(outcome or schema.names[-1]), int)
    if target not in range(len(schema.fields)):
        abort(400, "Choose what to predict.")
    fields = _fields(schema)
    wrong = any(field["error"] for place, field in enumerate(fields) if place != target)
    answer = event_error = None
    try:
        event = event_asked(model.info, schema, schema.names[target], text("event"))
    except InputError as error:
        event, event_error, wrong = None, str(error), True
    if event and request.method == "POST" and not wrong:
        answer = _answer(model, fields, event)
    facts = {"info": model.info, "fields": fields, "target": target, "answer": answer}
    page = render_template("research/patient.html", wrong=wrong, event_error=event_error, **facts)
    return page, 400 if wrong else 200
