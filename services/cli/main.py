"""The command: its tree of subcommands, its error lines and its exit codes."""

import io
import os
import signal
import sys
import warnings
from typing import Annotated

import typer

from fedspn.base.errors import FedSpnError, FedSpnWarning, InputError
from services.cli import (
    backup,
    card,
    console,
    data,
    datasets,
    demo,
    doctor,
    explain,
    identity,
    jobs,
    local,
    models,
    query,
    schema,
    serve,
    simulate,
    site,
    study,
    train,
)
from services.cli.options import group
from services.cli.terminal import note

app = group(
    "Train one sum-product network across hospitals under secret sharing, and query it privately.",
    "fedspn demo",
)
app.command()(demo.demo)
app.command()(simulate.simulate)
jobs.add_commands(app)
for command in (
    query.query,
    explain.explain,
    query.impute,
    query.sample,
    query.evaluate,
    datasets.datasets,
    console.console,
    doctor.doctor,
    serve.serve,
    backup.backup,
    backup.restore,
):
    app.command()(command)
identity.identity_app.command()(card.edit)
for name, subcommands in {
    "local": local.app,
    "study": study.app,
    "jobs": train.jobs,
    "models": models.app,
    "schema": schema.app,
    "data": data.data_app,
    "site": site.app,
    "identity": identity.identity_app,
    "federation": identity.federation_app,
}.items():
    app.add_typer(subcommands, name=name)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fedspn {version('fedspn')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _run() -> int:
    try:
        code = app(prog_name="fedspn", standalone_mode=False)
        sys.stdout.flush()
        return code if isinstance(code, int) else 0
    except FedSpnError as error:
        note(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        note(
            f"error: {error.strerror or error}" + (f": {error.filename}" if error.filename else "")
        )
        return (
            2
            if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError)
            else 1
        )
    except Exception as error:
        if usage := getattr(error, "format_message", None):  # Typer does not export its class
            context, message = getattr(error, "ctx", None), usage().replace("Value error, ", "")
            hint = f"\nSee `{context.command_path if context else 'fedspn'} --help`."
            note(message if message.startswith("Usage:") else f"error: {message}{hint}")
            return 2
        if os.environ.get("FEDSPN_DEBUG"):
            raise
        note(f"error: unexpected {type(error).__name__}; set FEDSPN_DEBUG=1 to see where")
        return 1


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    # A file that is written to stdout is UTF-8 under any locale, and no terminal's is a crash.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(
            encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace"
        )
    warnings.simplefilter("always", FedSpnWarning)
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    for name in ("SIGTERM", "SIGHUP"):  # unwind, so that clean-ups run; Windows has no SIGHUP
        if (number := getattr(signal, name, None)) and signal.getsignal(
            number
        ) is not signal.SIG_IGN:
            signal.signal(number, lambda received, _: sys.exit(128 + received))
    sys.exit(_run())


if __name__ == "__main__":
    main()
