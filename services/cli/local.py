"""`fedspn local`."""

from pathlib import Path
from typing import Annotated

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.terminal import note, print_json, print_table

app = o.group("Run a lasting federation on this machine.", "fedspn local up fed a.csv b.csv c.csv")
Directory = Annotated[Path, typer.Argument(metavar="DIR", help="Holds its keys, shares and logs.")]


app.callback()(o.require_posix)


@app.command()
def up(
    directory: Directory,
    site_files: Annotated[
        list[Path] | None, typer.Argument(help="One table for each site. None, to resume.")
    ] = None,
    schema: o.SchemaFile = None,
    threshold: o.Threshold = None,
    holders: o.Holders = None,
    helpers: o.Helpers = 0,
    relay: o.Relay = False,
    latency_ms: o.Latency = 0,
    invalid: o.Invalid = "refuse",
    as_json: o.Json = False,
) -> None:
    """Start every service in its own process, and return when all are ready.

    \b
    Example: fedspn local up fed a.csv b.csv c.csv --schema schema.yaml
    """
    from services.local import processes, setup

    folder = setup.Folder(directory)
    changed = bool(schema or threshold or latency_ms or invalid != "refuse")
    changed |= holders is not None or bool(helpers) or relay
    if site_files:
        recipe = setup.make_recipe(
            site_files, schema, threshold, latency_ms, invalid, holders, helpers, relay
        )
        if not folder.layout_file.exists():
            checked, remarks = setup.check_sites(recipe)
            for remark in remarks:
                note(f"warning: {remark}")
            setup.lay_out(folder, recipe, checked)
        changed = recipe != folder.layout().recipe
    services = folder.layout().services
    if changed:
        raise InputError(
            f"{directory} already holds a federation with other files or options; "
            f"resume it with `fedspn local up {directory}`, or choose another folder"
        )
    processes.start(folder, services)
    status(directory, as_json)
    note(f"Ready. Next: export FEDSPN_PROFILE={folder.profile.absolute()}")


@app.command()
def status(directory: Directory, as_json: o.Json = False) -> None:
    """Show which services are running.

    \b
    Example: fedspn local status fed --json
    """
    from services.local import processes, setup

    folder, entries = setup.Folder(directory), []
    for service in folder.layout().services:
        process = processes.find(folder, service.name)
        entries.append(
            service.model_dump() | {"pid": process and process.pid, "running": bool(process)}
        )
    if as_json:
        print_json({"services": entries})
        return
    rows = [(e["name"], e["role"], e["pid"] or "stopped", e["metrics_url"]) for e in entries]
    print_table(["SERVICE", "ROLE", "PID", "METRICS"], rows)


@app.command()
def start(
    directory: Directory,
    service: Annotated[str, typer.Argument(help="A site's name, coordinator, gateway or relay.")],
) -> None:
    """Start one stopped service on its stored state.

    \b
    Example: fedspn local start fed gateway
    """
    from services.local import processes, setup

    folder = setup.Folder(directory)
    services = {entry.name: entry for entry in folder.layout().services}
    if service not in services:
        raise InputError(f"there is no service {service!r}; there are {', '.join(services)}")
    started = processes.start(folder, [services[service]])
    note(f"{service} is {'ready' if started else 'already running'}")


@app.command()
def down(directory: Directory) -> None:
    """Stop every service. Keys, shares and jobs stay.

    \b
    Example: fedspn local down fed
    """
    from services.local import processes, setup

    folder = setup.Folder(directory)
    processes.stop(folder, folder.layout().services)
    note(f"Stopped. `fedspn local up {directory}` brings it back.")
