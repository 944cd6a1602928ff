"""The commands that ask questions: `query`, `impute`, `sample` and `evaluate`."""

import time
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedspn.base.errors import InputError
from fedspn.base.presentation import html
from fedspn.base.warning_log import collecting
from services.cli import options as o
from services.cli.answers import Annotate, NoTarget, asked_event, finish, write_columns
from services.cli.showing import show_result
from services.cli.terminal import cost, note, row_progress
from services.pages.answers import Columns
from services.pages.csv import check_destination, text_output, write_categories

if TYPE_CHECKING:
    from fedspn import Model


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


def _check_target(target: str | None, event: str | None, no_target: bool) -> None:
    if no_target and (target is not None or event is not None):
        raise InputError("--no-target predicts nothing, so it takes no --target or --event")


def _note_cost(model: "Model", outcome: str) -> None:
    info = model.info
    note(
        f"{info.titles[outcome]} is the model's outcome, and predicting it costs "
        f"{len(info.columns[outcome])} private rows a patient; with --no-target it is 1"
    )


def query(
    name: o.ModelName,
    file: o.Table,
    target: o.Target = None,
    event: o.AskedEvent = None,
    at: o.RiskAt = None,
    no_target: NoTarget = False,
    find_rare: Annotated[
        bool,
        typer.Option(
            "--find-rare",
            help="Warn of rare values even if the model has no record of them. It costs one "
            "private row for each value of each column.",
        ),
    ] = False,
    keep: o.Keep = None,
    annotate: Annotate = False,
    out: o.Out = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    verify: o.Verify = False,
    timeout: o.Timeout = None,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Privately get the density of each row, and its risk of the outcome or of --target.

    \b
    Example: fedspn query heart patients.csv --target num --keep id
    """
    check_destination(out, [file])
    _check_target(target, event, no_target)
    if no_target and at:
        raise InputError("--no-target predicts nothing, so it takes no --at")
    import_module("fedspn.base.results")  # so that the time below is not that of loading NumPy
    started = time.perf_counter()
    with o.open_model(name, profile, timeout, verify=verify) as model:
        by_default = target is None and event is None and not no_target
        if by_default:
            target = model.info.outcome
        asked = asked_event(model, target, event)
        if find_rare:
            model.find_rare_values()
        options = {"keep": keep or (), "sheet": sheet, "encoding": encoding, "annotate": annotate}
        with collecting() as warnings:
            summary = answer_file(
                model,
                file,
                out,
                as_json,
                started,
                target=target,
                event=event,
                at=at or None,
                **options,
            )
        if by_default and target and not model.info.times:
            _note_cost(model, target)
        finish(model, summary, out, as_json, warnings, asked)


def impute(
    name: o.ModelName,
    file: o.Table,
    draws: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Draw N completed tables, for multiple imputation."),
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Repeats the draws.")] = None,
    fill_outcome: Annotated[
        bool, typer.Option("--fill-outcome", help="Fill the model's outcome too.")
    ] = False,
    keep: o.Keep = None,
    annotate: Annotate = False,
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
    check_destination(out, [file])
    with o.open_model(name, profile, timeout, verify=verify) as model:
        with collecting() as warnings, row_progress() as progress:
            blocks = model.impute_file(
                file,
                draws=draws,
                seed=seed,
                fill_outcome=fill_outcome,
                keep=keep or (),
                sheet=sheet,
                encoding=encoding,
                annotate=annotate,
                progress=progress,
            )
            summary = write_columns(blocks, out, as_json)
        finish(model, summary, out, as_json, warnings)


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
        with collecting() as warnings, row_progress() as progress:
            drawn = model.sample(rows, conditions, seed=seed, numbers=numbers, progress=progress)
        if not numbers and any("bins" in column for column in model.schema["fields"]):
            note("numbers are given as their bins; --numbers draws one within each")
        if as_json and out is None:
            summary = write_columns([{c: drawn[c] for c in drawn.columns}], out, as_json)
        else:
            write_categories(drawn, out)
            summary = {"rows": len(drawn)}
        finish(model, summary, out, as_json, warnings)


def evaluate(
    name: o.ModelName,
    file: o.Table,
    target: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Score predictions of it. Default: the outcome."),
    ] = None,
    event: o.AskedEvent = None,
    at: o.ScoredAt = None,
    no_target: NoTarget = False,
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
    check_destination(report, [file])
    _check_target(target, event, no_target)
    if no_target and at:
        raise InputError("--no-target predicts nothing, so it takes no --at")
    with o.open_model(name, profile, timeout, verify=verify) as model:
        with collecting(quiet=True), row_progress() as progress:  # the result has its warnings
            result = model.evaluate_file(
                file,
                target=target,
                event=event,
                at=at or None,
                use_outcome=not no_target,
                sheet=sheet,
                encoding=encoding,
                progress=progress,
            )
        info = model.info
        if result.target and target is None and event is None and not result.by_time:
            _note_cost(model, result.target)
    show_result(
        result,
        as_json=as_json,
        said=info.warnings,
        keys={"model": info.name, "version": info.version},
    )
    if report:
        with text_output(report) as stream:
            stream.write(html.render(result.presentation()))
        note(f"wrote {report}")
