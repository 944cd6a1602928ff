"""`fedspn console` and `fedspn site console`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.terminal import note

if TYPE_CHECKING:
    from flask import Flask

    from services.console.guard import Guard

Port = Annotated[
    int,
    typer.Option(
        "--port", metavar="PORT", min=0, max=65535, help="On 127.0.0.1. Default: a free one."
    ),
]
TokenFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Holds the token. Default: a new one each time.")
]
Browser = Annotated[bool, typer.Option("--browser/--no-browser", help="Open it in the browser.")]


def _run(app: "Flask", guard: "Guard", port: int, token_file: Path | None, browser: bool) -> None:
    from services.console.serving import serving, show, wait

    with serving(app, port) as url:
        entrance = f"{url}?token={guard.token}"
        print(url if token_file else entrance, flush=True)
        note("Open that address on this machine. Ctrl-C stops the console.")
        if browser:
            show(entrance)
        wait()


def console(
    profile: o.Profile = None, port: Port = 0, token_file: TokenFile = None, browser: Browser = True
) -> None:
    """Start jobs, read model cards and ask about patients, in a browser on this machine.

    \b
    Example: fedspn console --profile fed/profile.yaml
    """
    from services.console.guard import Guard
    from services.console.research import research_app

    guard = Guard.of(token_file)
    with research_app(profile, guard) as app:
        _run(app, guard, port, token_file, browser)


def site_console(
    config: o.Config,
    port: Port = 0,
    token_file: TokenFile = None,
    public_url: Annotated[
        str | None, typer.Option(metavar="URL", help="Where a sign-on proxy serves the console.")
    ] = None,
    user_header: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The proxy's header with the approver's name."),
    ] = None,
    browser: Browser = True,
) -> None:
    """Approve jobs and look after this site's data and models, in a browser.

    \b
    Example: fedspn site console --config party.yaml
    """
    from services.console.guard import Guard
    from services.console.site import site_app

    if user_header and not token_file:
        raise InputError("--user-header needs --token-file, so that only the proxy can give a name")
    guard = Guard.of(token_file, public_url, user_header)
    _run(site_app(config, guard), guard, port, token_file, browser and not public_url)
