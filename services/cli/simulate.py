"""`fedspn simulate`."""

import time
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.declared import takes_options
from services.cli.jobs.train import read_forest
from services.cli.query import answer_file
from services.cli.terminal import (
    cost,
    event_note,
    job_progress,
    note,
    print_json,
    traffic_text,
    validation_text,
    warn_of_noise,
)
from services.pages.csv import check_destination
from spn.options.train import TrainOptions


@takes_options(TrainOptions)
def simulate(
    site_files: Annotated[list[Path], typer.Argument(help="One table for each site.")],
    query: Annotated[Path, typer.Option(metavar="FILE", help="The rows to ask about.")],
    options: dict[str, Any],
    schema: o.SchemaFile = None,
    threshold: o.Threshold = None,
    holders: o.Holders = None,
    helpers: o.Helpers = 0,
    relay: o.Relay = False,
    latency_ms: o.Latency = 0,
    invalid: o.Invalid = "refuse",
    target: o.Target = None,
    at: o.RiskAt = None,
    keep: o.Keep = None,
    verify: o.Verify = False,
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Start a federation of real processes, train, answer a file, and clean up.

    \b
    Example: fedspn simulate a.csv b.csv c.csv --query rows.csv --components 24 --json
    """
    o.require_posix()
    from fedspn.base.events import Event
    from fedspn.base.files import parse
    from fedspn.base.model_times import checked_times, model_times
    from fedspn.base.tables.read.streaming import CheckedFile, rereadable
    from fedspn.base.wire.manifests import check_epsilon, checked_plan
    from fedspn.base.wire.options import options_message
    from fedspn.v1.job_pb2 import JobRequest
    from services.jobs.kinds.training import Training
    from services.local import processes, setup
    from spn.hazard.support import Support
    from spn.learning.options import Options

    check_destination(out, [*site_files, query, schema, options.get("forest")])
    options["forest"] = read_forest(options.get("forest"))
    if "event" in options:
        target = target or options.get("outcome")
        if target is None:
            raise InputError("--event is a value of --outcome or of --target; give one of them too")
    # With an outcome, the model remembers the event. Without one, the query names it.
    target_event = None if options.get("outcome") else options.pop("event", None)
    checked = parse(Options, options, "training")
    check_epsilon(checked)
    if at and not checked.time:
        raise InputError("--at is a time for a survival model; give --outcome and --time too")
    if checked.time and target is None:
        target = checked.outcome
    recipe = setup.make_recipe(
        site_files, schema, threshold, latency_ms, invalid, holders, helpers, relay
    )
    sites_fit = checked.method != "joint" and not checked.epsilon
    agreed, remarks = setup.check_sites(recipe, fitting=sites_fit, where=checked.where or ())
    modelled = Training(JobRequest(options=options_message(checked))).job_schema(agreed)
    layout = checked_plan(modelled, len(site_files), checked).survival
    if layout and at:  # how long the patients were followed is known only after training
        checked_times(model_times(modelled, layout, Support(layout.edges[-1], ())), at)
        if modelled.position(target or "") != layout.outcome_column:
            raise InputError("--at gives the risk of the outcome, so it takes no other --target")
    if target is not None and modelled.position(target) is None:
        raise InputError(f"there is no column {target!r} to predict")
    if target is not None:
        Event.of(modelled, target, target_event)
    with rereadable(query) as rows:
        with warnings.catch_warnings(action="ignore"):  # the query itself repeats them
            reader = CheckedFile.open(rows, modelled, None, None).reader
        for name in keep or ():
            reader.place_of(name)
        for remark in remarks:
            note(f"warning: {remark}")
        note(f"starting {len(site_files) + helpers} parties, a coordinator and a gateway")
        with (
            processes.temporary_federation(recipe, agreed) as folder,
            o.connect(folder.profile) as client,
        ):
            with job_progress() as progress:
                started = time.perf_counter()
                job = client.train("model", progress=progress, **options)
                training = cost(time.perf_counter() - started, job.traffic)
            with warnings.catch_warnings(action="ignore"):  # training has given the same ones
                started, model = time.perf_counter(), client.model("model", verify=verify)
            answers = answer_file(
                model,
                rows,
                out,
                as_json,
                started,
                target=target,
                event=target_event,
                at=at or None,
                keep=keep or (),
            )
    warn_of_noise(info := model.info)
    if as_json:
        summary = {
            "parties": len(info.parties),
            "sites": len(info.trained_by),
            "threshold": info.threshold,
            "method": info.method,
            "components": info.components,
            "structure": checked.structure,
            "holdout_log_density": info.holdout_log_density,
            "outcome": info.outcome,
            "event": info.event,
            "event_text": info.event_text,
            "horizon": info.times.horizon if info.times else None,
            "warnings": [*job.warnings, *info.warnings],
            "validation": info.validation,
            "privacy": info.privacy,
            "train": training | {"stages": {stage.name: stage.seconds for stage in job.stages}},
        }
        print_json(summary | answers)
        return
    note(f"training: {training['seconds']:.2f} s, {traffic_text(job.traffic)}")
    if info.outcome:
        note(event_note(info))
    if info.holdout_log_density is not None:
        note(f"rows kept back: mean log-density {info.holdout_log_density:.3f}")
    if info.validation:
        note(f"rows kept back: {validation_text(info.validation)}")
    note(f"query: {answers['query']['seconds']:.2f} s, {traffic_text(model.traffic)}")
    note(f"{answers['rows']:,} rows, mean log-density {answers['mean_log_density']:.4f}")
