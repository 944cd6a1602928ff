"""`fedspn models`."""

from pathlib import Path
from typing import Annotated

import typer

from fedspn.base.errors import InputError
from fedspn.base.presentation.facts import privacy_text
from services.cli import options as o
from services.cli.refreshing import reshare
from services.cli.showing import show_result
from services.cli.terminal import note, print_json, print_table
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


@app.command()
def refresh(
    name: OneVersion,
    every: Annotated[
        bool, typer.Option("--all", help="Every version, under one approval.")
    ] = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="With --all: also redo what a stopped run has done.")
    ] = False,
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
    if restart and not every:
        raise InputError("--restart goes with --all")
    with o.connect(profile) as client:
        latest = client.model_info(name)
        models = [m for m in client.list_models() if m.name == name] if every else []
        reshare(client, models or [latest], as_json, restart=restart, wait=wait, **terms)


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
        latest, broken = client.model_info(name), []
        for model in [m for m in client.list_models(shares=True) if m.name == name] or [latest]:
            if set(model.shares.values()) == {"ok"}:
                note(f"{model.name}@{model.version} is intact at every site")
            else:
                broken.append(model)
        terms = o.job_terms(purpose, deadline, compute_limit)
        reshare(client, broken, as_json, restart=True, wait=wait, **terms)
