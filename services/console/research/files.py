"""Answers for a file: first its problems, and only then the query, which spends budget."""

import re
import secrets
import shutil
from pathlib import Path

from flask import Blueprint, Response, abort, render_template, request, send_file

from fedspn.base.errors import InputError
from fedspn.base.tables.read.reader import TableReader
from fedspn.base.tables.read.summary import summarise
from services.cli.asking import schema_of
from services.cli.query import write_columns
from services.console.research.context import research_context, text

pages = Blueprint("files", __name__)
_KEPT = 5
_ANSWERS = "answers.csv"


def _folder(upload: str) -> Path:
    if (
        not re.fullmatch("[0-9a-f]{32}", upload)
        or not (research_context().folder / upload).is_dir()
    ):
        abort(404, "That file is no longer here. Drop it in again.")
    return research_context().folder / upload


def _save() -> Path:
    """Under a name of ours, as the file's own might name a patient."""
    if (file := request.files.get("file")) is None or not file.filename:
        raise InputError("choose a file first")
    for old in sorted(research_context().folder.iterdir(), key=lambda path: path.stat().st_mtime)[
        :-_KEPT
    ]:
        shutil.rmtree(old, ignore_errors=True)
    (folder := research_context().folder / secrets.token_hex(16)).mkdir()
    suffixes = re.search(r"(\.[A-Za-z0-9]{1,8})?(\.gz)?$", file.filename)
    file.save(path := folder / f"file{suffixes[0] if suffixes else ''}")
    return path


@pages.route("/models/<reference>/file", methods=["GET", "POST"])
def check(reference: str) -> tuple[str, int]:
    model, path = research_context().client.model(reference), None
    if request.method != "POST":
        return render_template("research/file.html", info=model.info), 200
    try:
        path = _save()
        reader = TableReader.of_file(path, schema_of(model), invalid_as_missing=True)
        summary = summarise(reader)
    except InputError as error:
        problem = str(error).replace(str(path), "the file")
        return render_template("research/file.html", info=model.info, error=problem), 400
    lines = [*reader.problems, *([] if reader.invalid_cells else reader.remarks())]
    problems = [
        line.replace(f"{path}: ", "").replace(f"{path}, ", "").replace(str(path), "the file")
        for line in lines
    ]
    facts = {"summary": summary, "problems": problems, "upload": path.parent.name}
    return render_template("research/file.html", info=model.info, **facts), 200


@pages.post("/models/<reference>/file/<upload>")
def answer(reference: str, upload: str) -> str:
    model, folder = research_context().client.model(reference), _folder(upload)
    blocks = model.query_file(
        next(folder.glob("file*")),
        target=text("target"),
        event=text("event"),
        keep=request.form.getlist("keep"),
    )
    rows = write_columns(blocks, folder / _ANSWERS, False)["rows"]
    return render_template("research/file.html", info=model.info, answered=rows, upload=upload)


@pages.get("/answers/<upload>")
def answers(upload: str) -> Response:
    if not (path := _folder(upload) / _ANSWERS).exists():
        abort(404, "That file has not been answered.")
    return send_file(path, "text/csv", as_attachment=True)
