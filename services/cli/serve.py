"""`fedspn serve`."""

from importlib import import_module
from typing import Annotated, Literal

import typer

from services.cli import options as o


def serve(
    role: Annotated[Literal["party", "coordinator", "gateway", "relay"], typer.Argument()],
    config: o.Config,
    tied: Annotated[bool, typer.Option("--tied", hidden=True)] = False,
) -> None:
    """Run one service until SIGTERM. Logs go to stderr as JSON lines.

    \b
    Example: fedspn serve party --config party.yaml
    """
    o.require_posix()
    from fedspn.base.files import load
    from services.common import server

    settings = getattr(import_module(f"services.{role}.config"), f"{role.title()}Config")
    parsed = load(settings, config)
    module = import_module(f"services.{role}.service")
    service = (
        module.serving(parsed) if role == "relay" else server.serving(role, parsed, module.build)
    )
    server.serve(role, parsed, service, tied=tied)
