"""The commands that ask questions: `query`, `impute`, `sample` and `evaluate`."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.terminal import cost, note, plain, print_json, print_table, row_progress
from services.pages.csv import check_destination, csv_rows, text_output, write_categories

if TYPE_CHECKING:
    from fedspn import Model
    from fedspn.base.tables.read.streaming import CheckedFile

Columns = dict[str, Any]


def write_columns(blocks: Iterable[Columns], out: Path | None, as_json: bool) -> dict[str, Any]:
    """As CSV, or under `answers` in the returned summary if stdout is kept for JSON."""
    inline = as_json and out is None
    summary: dict[str, Any] = {"rows": 0, **({"answers": []} if inline else {})}
    with nullcontext() if inline else csv_rows(out) as write:
        for number, block in enumerate(blocks):
            columns = [c if isinstance(c, list) else c.tolist() for c in block.values()]
            rows = list(zip(*columns, strict=True))
            summary["rows"] += len(rows)
            if write is None:
                summary["answers"] += [dict(zip(block, row, strict=True)) for row in rows]
            else:
                write(rows if number else [list(block), *rows])
    return summary


def answer_file(
    model: "Model", file: Path, out: Path | None, as_json: bool, started: float, **options: Any
) -> dict[str, Any]:
    total = 0.0

    def blocks() -> Iterator[Columns]:
        nonlocal total
        with row_progress() as progress:
            for block in model.query_file(file, progress=progress, **options):
                total += float(block["log_density"].sum())
                yield block

    summary = write_columns(blocks(), out, as_json)
    return {
        "rows": summary["rows"],
        "mean_log_density": total / summary["rows"],
        "query": cost(time.perf_counter() - started, model.traffic),
    } | summary


def event_keys(model: "Model", target: str | None, event: str | None) -> dict[str, Any]:
    """What a JSON summary says of the event, if the question has one."""
    from fedspn.base.results import event_asked
    from spn.schema import Schema

    asked = event_asked(model.info, Schema.model_validate(model.schema), target, event)
    return {"event": asked.value, "event_text": asked.text} if asked else {}


def finish(model: "Model", summary: dict[str, Any], out: Path | None, as_json: bool) -> None:
    if as_json:
        print_json({"model": model.info.name, "version": model.info.version} | summary)
    elif out:
        note(f"wrote {summary['rows']:,} rows to {out}")


def query(
    name: o.ModelName,
    file: o.Table,
    target: o.Target = None,
    event: o.AskedEvent = None,
    keep: o.Keep = None,
    out: o.Out = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    verify: o.Verify = False,
    timeout: o.Timeout = None,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Privately get the density of each row, and with --target its predicted probabilities.

    \b
    Example: fedspn query heart patients.csv --target num --keep id
    """
    check_destination(out, [file])
    import_module("fedspn.base.results")  # so that the time below is not that of loading NumPy
    started = time.perf_counter()
    with o.open_model(name, profile, timeout, verify=verify) as model:
        options = {"keep": keep or (), "sheet": sheet, "encoding": encoding}
        summary = answer_file(
            model, file, out, as_json, started, target=target, event=event, **options
        )
        finish(model, event_keys(model, target, event) | summary, out, as_json)


def _imputed(model: "Model", file: "CheckedFile", keep: Sequence[str]) -> Iterator[Columns]:
    from services.cli.asking import as_rows
    from spn.encoding import MISSING

    schema, reader = file.reader.schema, file.reader
    keep = [name for name in keep if schema.position(name) is None]  # the others come anyway
    present = {position: reader.source_of(position) for position in range(len(schema.fields))}
    own = {position: place for position, place in present.items() if place is not None}
    with row_progress() as progress:
        for block in file.blocks([*map(reader.place_of, keep), *own.values()]):
            cells = dict(zip(own, block.texts[len(keep) :], strict=True))
            result = model.impute(as_rows(block.codes, schema), progress=progress)
            columns = {name: result[name].tolist() for name in result.columns}
            for position, texts in cells.items():  # a known cell stays as it was written
                name = schema.names[position]
                merged = zip(block.codes[:, position], texts, columns[name], strict=True)
                columns[name] = [filled if c == MISSING else text for c, text, filled in merged]
            yield dict(zip(keep, block.texts, strict=False)) | columns


def impute(
    name: o.ModelName,
    file: o.Table,
    keep: o.Keep = None,
    out: o.Out = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    verify: o.Verify = False,
    timeout: o.Timeout = None,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Fill each empty cell with its likeliest value. P(COLUMN) gives that value's probability.

    \b
    Example: fedspn impute heart patients.csv --keep id --out filled.csv
    """
    from services.cli.asking import checked_file

    check_destination(out, [file])
    with o.open_model(name, profile, timeout, verify=verify) as model:
        with checked_file(model, file, sheet, encoding) as checked:
            summary = write_columns(_imputed(model, checked, keep or ()), out, as_json)
        finish(model, summary, out, as_json)


def sample(
    name: o.ModelName,
    rows: Annotated[int, typer.Option(metavar="N", min=1, help="How many rows to draw.")],
    given: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="A condition. Repeatable.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Repeats a draw, at a far higher cost.")
    ] = None,
    numbers: Annotated[
        bool, typer.Option("--numbers", help="Give a number within each bin, and not its name.")
    ] = False,
    out: o.Out = None,
    verify: o.Verify = False,
    timeout: o.Timeout = None,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Draw synthetic rows from a model.

    \b
    Example: fedspn sample heart --rows 100 --given sex=female
    """
    check_destination(out)
    pairs = [condition.partition("=") for condition in given or ()]
    conditions = {column: value for column, _, value in pairs if value}
    if len(conditions) < len(pairs):
        raise InputError("each --given must be COLUMN=VALUE, for a different column")
    with o.open_model(name, profile, timeout, verify=verify) as model:
        with row_progress() as progress:
            drawn = model.sample(rows, conditions, seed=seed, numbers=numbers, progress=progress)
        if not numbers and any("bins" in column for column in model.schema["fields"]):
            note("numbers are given as their bins; --numbers draws one within each")
        if as_json and out is None:
            finish(
                model,
                write_columns([{c: drawn[c] for c in drawn.columns}], out, as_json),
                out,
                as_json,
            )
        else:
            write_categories(drawn, out)
            finish(model, {"rows": len(drawn)}, out, as_json)


def evaluate(
    name: o.ModelName,
    file: o.Table,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Also score predictions of this column.")
    ] = None,
    event: o.AskedEvent = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with plots.")
    ] = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    verify: o.Verify = False,
    timeout: o.Timeout = None,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Score a model on a local file.

    \b
    Example: fedspn evaluate heart holdout.csv --target num --report report.html
    """
    from dataclasses import asdict

    import numpy as np

    from fedspn.base.results import event_asked
    from fedspn.base.scoring import Scores, scored_rows
    from services.cli.asking import asker, checked_file, schema_of
    from services.pages.evaluation import report_page
    from spn.encoding import MISSING

    check_destination(report, [file])
    with o.open_model(name, profile, timeout, verify=verify) as model:
        asked = event_asked(model.info, schema_of(model), target, event)
        with checked_file(model, file, sheet, encoding) as checked:
            blocks = list(checked.blocks([]))
        codes = np.concatenate([block.codes for block in blocks])
        schema = checked.reader.schema
        with row_progress() as progress:
            ask = asker(model, progress, scored_rows(codes, asked))
            scores = Scores.measure(ask, codes, asked)
    result = scores.summary()
    if asked and result.auc is None:
        labels = set(codes[:, asked.position].tolist()) - {MISSING}
        reason = (
            f"no row has {asked.text}"
            if len(labels) > 1
            else f"every row has the same {result.target}"
        )
        note(f"warning: {reason}, so there is no AUC")
    if report:
        numbers = [number for block in blocks for number in block.row_numbers]
        with text_output(report) as stream:
            stream.write(report_page(model.info, file.name, scores, schema, codes, numbers))
        note(f"wrote {report}")
    if as_json:
        finish(model, asdict(result), None, as_json)
        return
    figures = {
        "mean log-density": result.mean_log_density,
        "AUC": result.auc,
        "Brier score": result.brier,
        "calibration error": result.calibration_error,
    }
    lines = [(label, f"{value:.4f}") for label, value in figures.items() if value is not None]
    named = [("event", result.event_text)] if asked else []
    print_table([], [("rows", result.rows), *named, *lines])
    if result.calibration:
        print(f"\nCalibration for {plain(result.event_text)}")
        bins = [
            (f"{b['predicted']:.3f}", f"{b['observed']:.3f}", b["rows"]) for b in result.calibration
        ]
        print_table(["PREDICTED", "OBSERVED", "ROWS"], bins)
