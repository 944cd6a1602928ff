"""The command: its tree of subcommands, its error lines and its exit codes."""

import io
import os
import signal
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from fedspn.base.errors import FedSpnError, FedSpnWarning, InputError
from services.cli import jobs
from services.cli.options import group
from services.cli.terminal import note
from services.common import collector

_FIRST_COMMANDS = {"demo": "demo.demo", "simulate": "simulate.simulate"}
_COMMANDS = {
    "query": "query.query",
    "explain": "explain.explain",
    "impute": "query.impute",
    "sample": "query.sample",
    "evaluate": "query.evaluate",
    "datasets": "datasets.datasets",
    "console": "console.console",
    "doctor": "doctor.doctor",
    "serve": "serve.serve",
    "backup": "backup.backup",
    "restore": "backup.restore",
    "local": "local.app",
    "study": "study.app",
    "jobs": "train.jobs",
    "models": "models.app",
    "schema": "schema.app",
    "data": "data.data_app",
    "site": "site.app",
    "identity": "card.identity_app",
    "federation": "identity.federation_app",
}
"""Each as MODULE.NAME within this package: a function, or a group of subcommands."""

app: typer.Typer
"""The whole tree, which is built when it is asked for."""


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fedspn {version('fedspn')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _tree(wanted: str | None = None) -> typer.Typer:
    """Return a tree with only the command `wanted`, which starts sooner, or else with them all."""
    tree = group(
        "Train one sum-product network across hospitals under secret sharing, and query it "
        "privately.",
        "fedspn demo",
    )
    tree.callback()(_root)
    places = _FIRST_COMMANDS | jobs.places() | _COMMANDS
    for name in [wanted] if wanted in places else places:
        module, _, attribute = places[name].rpartition(".")
        command = getattr(import_module(f"services.cli.{module}"), attribute)
        if isinstance(command, typer.Typer):
            tree.add_typer(command, name=name)
        else:
            tree.command()(command)
    return tree


def __getattr__(name: str) -> typer.Typer:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _tree()


def _run() -> int:
    try:
        code = _tree(*sys.argv[1:2])(prog_name="fedspn", standalone_mode=False)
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
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # it reads every package for them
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
    collector.start_loading()
    code = _run()
    collector.finish_loading()  # so that the interpreter's exit does not walk every module
    sys.exit(code)


if __name__ == "__main__":
    main()
