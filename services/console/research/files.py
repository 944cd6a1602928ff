"""Answers for a file, as `fedspn query --annotate` gives them. It is checked before any is paid."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from flask import Blueprint, redirect, render_template, request, send_file
from werkzeug import Response

from fedspn import FedSpnError, InputError, Model
from fedspn.base.answers import ANNOTATIONS, QUERY_COLUMNS, answers_presentation, first_answers
from fedspn.base.asked import event_asked
from fedspn.base.presentation.content import Table
from fedspn.base.row_warnings import ranges_needed, row_warnings, warn_of_rows
from fedspn.base.tables.formats.sources import file_grids
from fedspn.base.tables.read.streaming import CheckedFile, query_reader
from fedspn.base.warning_log import collecting
from services.console.app import Page, error_status
from services.console.research.models import last_opened, open_model
from services.console.research.uploads import Answers, Upload, uploads
from services.pages.answers import Columns, csv_parts
from spn.schema import Schema

pages = Blueprint("files", __name__)


def _choice(name: str) -> str | None:
    """As it was sent, as a sheet's name may end in a space."""
    return request.form.get(name) or None


def _sheets(upload: Upload) -> list[str]:
    with suppress(InputError):
        return [grid.sheet for grid in file_grids(upload.path) if grid.sheet is not None]
    return []


def _problems(upload: Upload, schema: Schema, error: InputError) -> list[str]:
    """The command stops at the first cell that is outside the schema. The page lists them all."""
    with suppress(InputError):
        reader = query_reader(
            upload.path, schema, _choice("sheet"), _choice("encoding"), invalid_as_missing=True
        )
        for _ in reader.chunks():
            pass
        if reader.problems:
            return reader.problems
    return [str(error)]


def _copyable(headings: Sequence[str]) -> dict[str, list[str]]:
    """A column cannot be copied if another one, or an answer, has its name."""
    counts = Counter([*headings, *QUERY_COLUMNS, *ANNOTATIONS])
    copyable = [
        name for name in headings if counts[name] == 1 and not name.startswith(("P(", "risk@"))
    ]
    others = [name for name in dict.fromkeys(headings) if name not in copyable]
    return {"copyable": copyable, "not_copyable": others}


def _checked(model: Model, upload: Upload) -> dict[str, Any]:
    """What the page says of a file before anything is asked."""
    schema, info = Schema.model_validate(model.schema), model.info
    target = schema.position(info.outcome) if info.outcome else None
    page = {"upload": upload, "sheets": _sheets(upload)}
    try:
        with collecting(quiet=True) as warnings:
            file = CheckedFile.open(
                upload.path,
                schema,
                _choice("sheet"),
                _choice("encoding"),
                target,
                ranges_needed(info, schema),
                list(info.unused_columns),
            )
            for block in file.blocks([]):
                found = row_warnings(info, schema, block.codes, target, block.ranges)
                warn_of_rows(found, block.row_numbers, file.reader.label)
    except InputError as error:
        return page | {"problems": list(map(upload.reworded, _problems(upload, schema, error)))}
    remarks = list(map(upload.reworded, warnings))
    return page | {"rows": file.rows, "remarks": remarks} | _copyable(file.reader.ignored)


def _ask(model: Model, upload: Upload, question: tuple[object, ...]) -> Answers:
    """If the query stops part of the way, what was answered until then is kept."""
    info, target, keep = model.info, _choice("target"), request.form.getlist("keep")
    event = event_asked(info, Schema.model_validate(model.schema), target, _choice("event"))
    answers_id, path = uploads().new_path(".csv")
    rows, tables, failure = 0, list[Table](), None

    def blocks() -> Iterator[Columns]:
        for block in model.query_file(
            upload.path,
            target=target,
            event=_choice("event"),
            keep=keep,
            sheet=_choice("sheet"),
            encoding=_choice("encoding"),
            annotate=True,
        ):
            if not tables:
                tables.append(first_answers(block, keep, event, info.times))
            yield block

    with collecting(quiet=True) as given, path.open("w", encoding="utf-8", newline="") as stream:
        try:
            for count, lines in csv_parts(blocks()):
                stream.write(lines)
                rows += count
        except FedSpnError as error:
            if not rows:
                raise
            failure = f"only the first {rows:,} rows were answered: {error}"
    warnings = list(map(upload.reworded, [failure, *given] if failure else given))
    shown = answers_presentation(info, event.label if event else None, warnings)
    shown = replace(shown, facts={"File": upload.name, **shown.facts}, tables=tables)
    reference = f"{info.name}@{info.version}"
    return Answers(answers_id, upload.name, reference, path, rows, not failure, shown, question)


def _answers(model: Model, upload: Upload) -> Answers:
    choices = map(_choice, ("target", "event", "sheet", "encoding"))
    question = (upload.id, repr(model), *choices, *request.form.getlist("keep"))
    with upload.lock:
        for answers in uploads().answers:
            if answers.question == question and answers.is_complete:
                return answers
        uploads().answers.append(answers := _ask(model, upload, question))
        return answers


def _page(model: Model, status: int = 200, **more: Any) -> Page:
    earlier = len(uploads().answers)
    return render_template("research/file.html", info=model.info, earlier=earlier, **more), status


def _check_page(model: Model, upload: Upload) -> Page:
    checked = _checked(model, upload)
    return _page(model, 400 if "problems" in checked else 200, **checked)


def _model_for_checking(reference: str) -> Model:
    """Checking needs only the schema, so it goes on while the federation cannot be reached."""
    try:
        return open_model(reference)
    except FedSpnError as error:
        return last_opened(reference, error)


@pages.route("/models/<reference>/file", methods=["GET", "POST"])
def drop(reference: str) -> Page:
    if request.method != "POST":
        return _page(open_model(reference))
    model = _model_for_checking(reference)
    if (file := request.files.get("file")) is None or not file.filename:
        return _page(model, 400, refusal="choose a file first")
    return _check_page(model, uploads().save(file))


@pages.post("/models/<reference>/file/<upload_id>/check")
def check_again(reference: str, upload_id: str) -> Page:
    return _check_page(_model_for_checking(reference), uploads().upload(upload_id))


@pages.post("/models/<reference>/file/<upload_id>")
def answer(reference: str, upload_id: str) -> Page | Response:
    upload = uploads().upload(upload_id)
    try:
        return redirect(f"/answers/{_answers(open_model(reference), upload).id}", 303)
    except FedSpnError as error:
        model, refusal = last_opened(reference, error), upload.reworded(error)
        return _page(model, error_status(error), refusal=refusal, **_checked(model, upload))


@pages.get("/answers")
def listing() -> str:
    return render_template("research/answers.html", found=uploads().answers[::-1])


@pages.get("/answers/<answers_id>")
def answered(answers_id: str) -> str:
    return render_template("research/answered.html", answers=uploads().answered(answers_id))


@pages.get("/answers/<answers_id>/csv")
def download(answers_id: str) -> Response:
    answers = uploads().answered(answers_id)
    name = "answers.csv" if answers.is_complete else "answers-incomplete.csv"
    return send_file(answers.path, "text/csv", as_attachment=True, download_name=name)
