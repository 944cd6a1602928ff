"""`fedspn site report`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedspn.base.errors import InputError
from fedspn.base.presentation import html, json
from fedspn.base.warning_log import collecting
from services.cli import options as o
from services.cli.showing import show_result
from services.cli.terminal import note, print_json, row_progress
from services.pages.csv import check_destination, text_output

if TYPE_CHECKING:
    import pandas as pd

    from fedspn import Model
    from fedspn.base.tables.selection import SelectedRows
    from services.party.config import PartyConfig
    from services.party.state.data_provenance import DataUse
    from services.steward.comparison import Comparison
    from services.steward.survival_comparison import SurvivalComparison
    from spn.encoding import Codes, Floats


def _own_rows(model: "Model", settings: "PartyConfig", use: "DataUse | None") -> "SelectedRows":
    """The site's rows as the training read them, under the model's schema."""
    from fedspn.base.tables.selection import Selection
    from services.party.datasets import Dataset
    from spn.schema import Schema
    from spn.unused_columns import blanked, left_out

    schema, info = Schema.model_validate(model.schema), model.info
    offered = {name: Dataset.from_config(entry) for name, entry in settings.datasets.items()}
    fitting = {
        name: each
        for name, each in offered.items()
        if each.schema.shared_with(schema).layout_digest == schema.layout_digest
    }
    dataset = fitting.get(use.dataset if use else info.dataset)
    if dataset is None and len(fitting) != 1:
        raise InputError("this site has no one data set with the model's schema")
    dataset = dataset or next(iter(fitting.values()))
    cohort = Selection(tuple(info.options.get("where", ())), follow_up=_time_columns(model))
    selected = dataset.select(cohort, min_rows=1, row_by_row=info.privacy is not None)
    rows = selected.narrowed(dataset.schema.positions_of(schema))
    return replace(rows, codes=blanked(rows.codes, left_out(schema, info.outcome)))


def _time_columns(model: "Model") -> tuple[str, ...]:
    times = model.info.times
    return tuple(name for name in (times.column, times.entry) if name) if times else ()


def _own_name(settings: "PartyConfig") -> str:
    from fedspn.base.trust.credential import RenewingCredential

    return RenewingCredential(settings.identity).current().identity.member


@contextmanager
def _asking(
    model: "Model", ask: "Callable[..., pd.DataFrame]"
) -> Iterator[Callable[["Codes"], "Floats"]]:
    """`ask` takes patients and `progress`."""
    import pandas as pd

    from fedspn.base.decoding import decoded_columns
    from spn.schema import Schema

    schema = Schema.model_validate(model.schema)
    with row_progress() as progress:

        def predict(codes: "Codes") -> "Floats":
            patients = pd.DataFrame(decoded_columns(codes, schema), dtype=object)
            with collecting(quiet=True):  # most of these rows may be padding, which has no cells
                return ask(patients, progress=progress).to_numpy()

        yield predict


def compare_at_site(
    model: "Model",
    settings: "PartyConfig",
    use: "DataUse | None",
    target: str,
    rows: Path | None,
    event: str | None = None,
) -> "Comparison":
    from fedspn.base.asked import event_asked
    from fedspn.base.row_warnings import used_cells
    from fedspn.base.tables.read.reader import TableReader
    from services.steward import comparison
    from spn.outcome.regression import Outcome
    from spn.schema import Schema

    schema, info = Schema.model_validate(model.schema), model.info
    asked = event_asked(info, schema, target, event)
    assert asked is not None
    table = _own_rows(model, settings, use).codes
    try:
        outcome = Outcome(schema.sizes, asked.position)
    except ValueError as error:
        raise InputError(str(error)) from None
    if rows is None:
        trial = comparison.trial_of_table(outcome, table, info, _own_name(settings), use)
    else:
        fresh = TableReader.of_file(rows, schema).read()
        table, fresh = (used_cells(info, each, asked.position) for each in (table, fresh))
        trial = comparison.trial_of_file(outcome, table, fresh, rows.name)
    with _asking(model, partial(model.predict_proba, target=target)) as predict:
        return comparison.compare(info, trial, asked, predict)


def compare_survival_at_site(
    model: "Model", settings: "PartyConfig", use: "DataUse | None", rows: Path | None, time: float
) -> "SurvivalComparison":
    from fedspn.base.row_warnings import used_cells
    from fedspn.base.survival.request import follow_up_spec
    from fedspn.base.survival.score_records import time_options
    from fedspn.base.tables.follow_up_check import checked_follow_up, declared_dates
    from fedspn.base.tables.read.ranges import Table
    from fedspn.base.tables.read.reader import TableReader
    from fedspn.base.wire.manifests import survival_layout
    from services.steward import survival_comparison, trial_rows
    from services.steward.survival_comparison import Followed
    from spn.schema import Schema

    schema, info = Schema.model_validate(model.schema), model.info
    spec = follow_up_spec(schema, options := time_options(info))
    layout, own = survival_layout(schema, options), _own_rows(model, settings, use)
    assert layout is not None
    table = Followed(used_cells(info, own.codes, None), *spec.read(own.codes, own.numbers))
    if rows is None:
        scored, site = table, _own_name(settings)
        trial = trial_rows.rows_of_table(own.codes, table.is_usable, info, site, use)
    else:
        reader = TableReader.of_file(rows, schema, ranges=(names := _time_columns(model)))
        parts = [Table(chunk.codes, chunk.ranges) for chunk in reader.chunks()]
        fresh = Table.joined(parts, len(schema.fields), reader.range_names)
        times = checked_follow_up(reader.label, fresh.ranges, names, declared_dates(reader))
        read = spec.read(fresh.codes, dict(zip(spec.columns[1:], times, strict=True)))
        scored = Followed(used_cells(info, fresh.codes, None), *read)
        trial = trial_rows.rows_of_file(own.codes, fresh.codes, scored.is_usable, rows.name)
    with _asking(model, partial(model.survival, times=[time])) as survival:
        return survival_comparison.compare(
            info, layout, table, scored, trial, time, lambda codes: 1 - survival(codes)[:, 0]
        )


def report(
    name: o.ModelName,
    config: o.Config,
    out: Annotated[
        Path | None,
        typer.Option("--out", "--report", metavar="FILE.html", help="Write a page with plots."),
    ] = None,
    rows: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Score these, and not the rows kept back.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Default: the model's outcome.")
    ] = None,
    event: o.AskedEvent = None,
    at: Annotated[
        float | None,
        typer.Option(metavar="TIME", help="For a survival model. Default: its middle edge."),
    ] = None,
    verify: o.Verify = False,
    profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Who queries. Default: the party itself.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Show the federation's model beside one fitted here alone. It sends only private queries.

    \b
    Example: fedspn site report heart --config party.yaml --out report.html
    """
    from fedspn.base.asked import event_asked, require_times, times_asked
    from fedspn.base.files import load
    from fedspn.base.survival.score_records import scored_times
    from services.party.config import PartyConfig
    from services.party.state.data_provenance import use_for
    from services.steward.party_handle import open_party, own_profile_file
    from spn.schema import Schema

    settings = load(PartyConfig, config)
    check_destination(out, [config, rows, *(entry.file for entry in settings.datasets.values())])
    with (
        open_party(config) as handle,
        own_profile_file(settings) as own,
        o.open_model(name, profile or own, verify=verify) as model,
    ):
        info, reference = model.info, f"{model.info.name}@{model.info.version}"
        if (target := target or info.outcome) is None:
            raise InputError(f"{reference} was trained without --outcome; name one with --target")
        use = use_for(handle.state.database, reference)
        asked = event_asked(info, Schema.model_validate(model.schema), target, event)
        assert asked is not None
        result: Comparison | SurvivalComparison
        if is_timed := times_asked(info, asked, at) is not None:
            (at,) = scored_times(require_times(info), at)
            result = compare_survival_at_site(model, settings, use, rows, at)
        else:
            result = compare_at_site(model, settings, use, target, rows, event)
    shown = result.presentation()
    if out:
        with text_output(out) as stream:
            stream.write(html.render(shown))
        note(f"wrote {out}")
    if as_json:
        facts = {"model": info.name, "version": info.version, "target": target}
        facts |= {"event": asked.value, "event_text": asked.text}
        if is_timed:
            facts["at"] = at
        figures = {
            figure: {k: asdict(e) for k, e in result.figures.get(figure, {}).items()} or None
            for figure in (("c_index", "auc", "brier") if is_timed else ("auc", "brier"))
        }
        words = {
            "calibration": result.calibration if result.figures else None,
            "verdict": result.verdict,
            "warning": result.trial.warning,
            "about": json.about(shown),
        }
        print_json(facts | {"rows": result.rows} | figures | words)
    else:
        show_result(result, said=info.warnings)
