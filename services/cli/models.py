"""`fedspn models`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

import fedspn
from fedspn.base.presentation.facts import privacy_text
from services.cli import options as o
from services.cli.showing import show_result
from services.cli.terminal import job_progress, note, print_json, print_table
from services.cli.train import leaving_the_job_running, report_job
from services.pages.csv import check_destination

app = o.group("List, inspect, delete and look after models.", "fedspn models show heart")
OneVersion = Annotated[
    str, typer.Argument(metavar="NAME", help="NAME for the latest, or NAME@VERSION.")
]
EveryVersion = Annotated[
    str, typer.Argument(metavar="NAME", help="NAME for every version, or NAME@VERSION.")
]


@app.command("list")
def list_models(profile: o.Profile = None, as_json: o.Json = False) -> None:
    """List every version of every model.

    \b
    Example: fedspn models list
    """
    with o.connect(profile) as client:
        models = client.list_models()
    if as_json:
        print_json({"models": models})
        return
    rows = [
        (
            m.name,
            m.version,
            m.method,
            m.components,
            len(m.columns),
            len(m.parties),
            f"{m.created:%F %H:%M}",
        )
        for m in models
    ]
    print_table(
        ["NAME", "VERSION", "METHOD", "COMPONENTS", "COLUMNS", "PARTIES", "CREATED (UTC)"], rows
    )


@app.command()
def show(name: o.ModelName, profile: o.Profile = None, as_json: o.Json = False) -> None:
    """Show what is public about a model, and the state of each site's shares.

    \b
    Example: fedspn models show heart@2
    """
    if o.is_model_file(name):
        from fedspn.base.model_file import read_model

        model = read_model(Path(name)).info
    else:
        from fedspn.base.results import beside_newer

        with o.connect(profile) as client:
            model = beside_newer(client.model_info(name), client.list_models())
    show_result(model, as_json=as_json)


@app.command()
def export(
    name: OneVersion,
    out: Annotated[Path, typer.Option(metavar="FILE.json", help="The file to write.")],
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Write a model that was trained with --epsilon to a file, which answers offline.

    \b
    Example: fedspn models export heart --out heart.json
    """
    check_destination(out)
    with o.connect(profile) as client:
        model = client.export_model(name, out)
    if as_json:
        print_json(
            {
                "model": model.name,
                "version": model.version,
                "file": str(out),
                "privacy": model.privacy,
            }
        )
    else:
        print(f"wrote {model.name}@{model.version} to {out} ({privacy_text(model.privacy)})")


@app.command()
def delete(name: EveryVersion, profile: o.Profile = None, as_json: o.Json = False) -> None:
    """Erase a model's shares at every site. This cannot be undone.

    \b
    Example: fedspn models delete heart@1
    """
    with o.connect(profile) as client:
        result = client.delete_model(name)
    if as_json:
        print_json(result)
        return
    print("deleted " + ", ".join(f"{name.partition('@')[0]}@{v}" for v in result["versions"]))
    for site in result["pending"]:
        note(f"site {site} is unreachable, and erases its shares when it is back")


def _versions(client: "fedspn.Client", name: str, *, every: bool) -> list[str]:
    latest = client.model_info(name)
    models = [m for m in client.list_models() if m.name == name] if every else []
    return [f"{model.name}@{model.version}" for model in models or [latest]]


def _reshare(client: "fedspn.Client", references: list[str], as_json: bool, **terms: Any) -> None:
    jobs = []
    for reference in references:
        started = time.perf_counter()
        with leaving_the_job_running(), job_progress() as progress:
            jobs.append(client.refresh_model(reference, progress=progress, **terms))
        if not as_json:
            report_job(jobs[-1], as_json, time.perf_counter() - started)
    if as_json:
        print_json({"jobs": jobs})


@app.command()
def refresh(
    name: OneVersion,
    every: Annotated[bool, typer.Option("--all", help="Every version of NAME.")] = False,
    queriers: o.Queriers = None,
    purpose: o.Purpose = None,
    deadline: o.Deadline = None,
    compute_limit: o.ComputeLimit = None,
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Re-randomise a version's shares, and move them to today's holders and threshold.

    With --queriers, its sites are asked to let those of today's members query it.

    \b
    Example: fedspn models refresh heart
    """
    terms = o.job_terms(purpose, deadline, compute_limit) | {"queriers": queriers or None}
    with o.connect(profile) as client:
        _reshare(client, _versions(client, name, every=every), as_json, wait=wait, **terms)


@app.command()
def repair(
    name: EveryVersion,
    purpose: o.Purpose = None,
    deadline: o.Deadline = None,
    compute_limit: o.ComputeLimit = None,
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Rebuild lost, damaged or stale shares from t + 1 other sites. Nobody learns the model.

    \b
    Example: fedspn models repair heart
    """
    with o.connect(profile) as client:
        broken = []
        for reference in _versions(client, name, every=True):
            if set(client.model_info(reference).shares.values()) == {"ok"}:
                note(f"{reference} is intact at every site")
            else:
                broken.append(reference)
        _reshare(
            client, broken, as_json, wait=wait, **o.job_terms(purpose, deadline, compute_limit)
        )
