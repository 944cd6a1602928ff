"""`fedspn site report`."""

from dataclasses import asdict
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
    from fedspn import Model
    from services.party.config import PartyConfig
    from services.party.state.data_provenance import DataUse
    from services.steward.comparison import Comparison


def compare_at_site(
    model: "Model",
    settings: "PartyConfig",
    use: "DataUse | None",
    target: str,
    rows: Path | None,
    event: str | None = None,
) -> "Comparison":
    import pandas as pd

    from fedspn.base.decoding import decoded_columns
    from fedspn.base.results import event_asked
    from fedspn.base.row_warnings import used_cells
    from fedspn.base.tables.read.reader import TableReader
    from fedspn.base.tables.selection import Selection
    from fedspn.base.trust.credential import RenewingCredential
    from services.party.datasets import Dataset
    from services.steward import comparison
    from spn.encoding import Codes, Floats
    from spn.outcome.regression import Outcome
    from spn.schema import Schema
    from spn.unused_columns import blanked, left_out

    schema, info = Schema.model_validate(model.schema), model.info
    asked = event_asked(info, schema, target, event)
    assert asked is not None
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
    cohort = Selection(tuple(info.options.get("where", ())))
    selected = dataset.select(cohort, min_rows=1, row_by_row=info.privacy is not None)
    table = selected.narrowed(dataset.schema.positions_of(schema)).codes
    table = blanked(table, left_out(schema, info.outcome))
    try:
        outcome = Outcome(schema.sizes, asked.position)
    except ValueError as error:
        raise InputError(str(error)) from None
    if rows is None:
        site = RenewingCredential(settings.identity).current().identity.member
        trial = comparison.trial_of_table(outcome, table, info, site, use)
    else:
        fresh = TableReader.of_file(rows, schema).read()
        table, fresh = (used_cells(info, each, asked.position) for each in (table, fresh))
        trial = comparison.trial_of_file(outcome, table, fresh, rows.name)
    with row_progress() as progress:

        def predict(codes: Codes) -> Floats:
            patients = pd.DataFrame(decoded_columns(codes, schema), dtype=object)
            with collecting(quiet=True):  # most of these rows may be padding, which has no cells
                return model.predict_proba(patients, target, progress=progress).to_numpy()

        return comparison.compare(info, trial, asked, predict)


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
    from fedspn.base.files import load
    from services.party.config import PartyConfig
    from services.party.state.data_provenance import use_for
    from services.steward.party_handle import open_party, own_profile_file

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
        result = compare_at_site(
            model, settings, use_for(handle.state.database, reference), target, rows, event
        )
    shown = result.presentation()
    if out:
        with text_output(out) as stream:
            stream.write(html.render(shown))
        note(f"wrote {out}")
    if as_json:
        facts = {"model": info.name, "version": info.version, "target": target}
        facts |= {"event": result.event.value, "event_text": result.event.text}
        figures = {
            figure: {k: asdict(e) for k, e in result.figures.get(figure, {}).items()} or None
            for figure in ("auc", "brier")
        }
        words = {
            "calibration": result.calibration if result.figures else None,
            "verdict": result.verdict,
            "warning": result.trial.warning,
            "about": json.about(shown),
        }
        print_json(facts | {"rows": len(result.trial.rows)} | figures | words)
    else:
        show_result(result, said=info.warnings)
