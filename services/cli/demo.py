"""`fedspn demo`."""

import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedspn.base.errors import JobError
from services.cli import options as o
from services.cli.terminal import job_progress, print_table, traffic_text
from services.pages.csv import check_destination

if TYPE_CHECKING:
    from fedspn import Client, Model

_COLUMNS = ("age", "sex", "smoker", "diabetes", "systolic_bp", "chest_pain")
_PATIENTS = (
    (38, "female", "no", "no", 115, "none"),
    (66, "male", "yes", "no", 150, "atypical"),
    (78, "male", "yes", "yes", 165, "typical"),
    (62, "female", "?", "yes", "?", "?"),
)
_OUTCOME = "heart_disease"
_STUDY = {
    "name": "heart-study",
    "purpose": "Heart disease in synthetic patients aged 40 or more",
    "where": ["age >= 40"],
    "outcome": _OUTCOME,
    "steps": [
        "tabulate",
        {"regress": {"columns": ["age", "sex", "smoker", "diabetes"]}},
        {"train": {"components": 12}},
        "validate",
    ],
}
_SHARES_SHOWN = 3
_LATER_PATIENTS = 1000


def _say(text: str) -> None:
    print(text, flush=True)


def _show_gain(model: "Model", config: Path, later: Path) -> None:
    from fedspn.base.files import load
    from services.cli.site_report import compare_at_site
    from services.party.config import PartyConfig

    _say(f"\n4. Was joining worth it for {config.parent.name}, the smallest? It scores the model")
    _say(f"   beside one of its own, on its next {_LATER_PATIENTS:,} patients (95% intervals).")
    result = compare_at_site(model, load(PartyConfig, config), None, _OUTCOME, later)
    _say(f"   The event is {result.event.label}.")
    print_table(result.table.header, result.table.rows, indent="   ")


def _show_shares(state: Path) -> None:
    from services.party.state.share_store import FOLDER, parameters_of, read_shares
    from smpc.algebra import field

    (path,) = (state / FOLDER).iterdir()
    leaves = parameters_of(read_shares(path)).log_leaves.elements
    _say(f"\n5. What {state.name} stores of the model: numbers like these, one for each parameter.")
    for share in field.to_integers(leaves[0, :_SHARES_SHOWN]) % field.P:
        _say(f"   {share:39d}")
    _say(
        "   Each is one point on a random line whose height at 0 is the parameter. Every height\n"
        "   fits one point equally well, so no hospital can read the model alone, and the\n"
        "   coordinator and the gateway hold no point at all. Two hospitals together could."
    )


def _run_study(client: "Client", report: Path | None) -> Path:
    _say("\n6. Running a study: Table 1, odds ratios, a model and its validation. Each hospital")
    _say("   approves it once, and serves all four steps from one snapshot of its table.")
    started = time.perf_counter()
    study = client.run_study(_STUDY)
    for step in study.steps:
        _say(f"   {step.kind:<9}{step.state} {step.error}".rstrip())
    _say(f"   {time.perf_counter() - started:.1f} s")
    report = report or Path(tempfile.mkdtemp(prefix="fedspn-report-"), "report.html")
    study.write_report(report)
    if study.failed:
        raise JobError(f"a step of the study failed; see {report}")
    return report.absolute()


def demo(
    browser: Annotated[
        bool, typer.Option("--browser", help="Open both consoles, and keep running.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The study's report. Default: in a temporary folder."),
    ] = None,
) -> None:
    """Train, query and run a study across three synthetic hospitals, as five real processes.

    \b
    Example: fedspn demo
    """
    o.require_posix()
    check_destination(out)
    from services.local import cohort, processes, setup

    with tempfile.TemporaryDirectory(prefix="fedspn-") as path:
        files, schema = cohort.write_cohort(Path(path))
        recipe = setup.make_recipe(files, schema, None, 0, "refuse")
        _say(f"1. Starting three hospitals with synthetic patients ({', '.join(recipe.sites)}),")
        _say("   a coordinator and a gateway: five processes that talk over mutual TLS.")
        federation = processes.temporary_federation(recipe, setup.check_sites(recipe)[0])
        with federation as folder, o.connect(folder.profile) as client:
            if browser:
                from services.cli.demo_consoles import in_browser

                in_browser(folder, client, files[-1].stem, _OUTCOME)
            _say("\n2. Training one risk model. Each hospital reads only its own file.")
            with job_progress() as progress:
                started = time.perf_counter()
                job = client.train("heart", outcome=_OUTCOME, components=30, progress=progress)
            _say(f"   {time.perf_counter() - started:.1f} s, {traffic_text(job.traffic)}")

            _say("\n3. Asking about four patients. No service sees the rows or the answers.")
            rows = [dict(zip(_COLUMNS, patient, strict=True)) for patient in _PATIENTS]
            model, started = client.model("heart"), time.perf_counter()
            risks = model.predict_proba(rows, _OUTCOME)[model.info.event]
            _say(f"   The event is {model.info.event_label}.")
            answers = zip(_PATIENTS, model.log_density(rows), risks, strict=True)
            print_table(
                [*_COLUMNS, "log_density", "P(heart_disease)"],
                [(*patient, f"{density:.3f}", f"{risk:.1%}") for patient, density, risk in answers],
                indent="   ",
            )
            _say(f"   {time.perf_counter() - started:.1f} s, {traffic_text(model.traffic)}")
            later = cohort.write_later_patients(Path(path), files[-1].stem, _LATER_PATIENTS)
            _show_gain(model, folder.config(files[-1].stem), later)
            _show_shares(folder.path / files[0].stem)
            report = _run_study(client, out)
    _say("\nAll processes have stopped. Try your own files: fedspn simulate --help")
    _say(f"The study's report: {report}")
