"""The questions of `fedspn site init`. Each has a flag, and is not asked if that was given."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

from fedspn.base.errors import InputError
from services.cli.terminal import note


@dataclass(frozen=True, repr=False)
class Answers:
    name: str | None
    party: str | None
    data_only: bool
    helper: bool
    dataset: str | None
    schema: Path | None
    file: Path | None
    query: str | None
    url_file: Path | None
    proxy: str | None


def _ask(question: str, default: str | None = None) -> str:
    while True:
        print(f"{question}{f' [{default}]' if default else ''}: ", end="", file=sys.stderr)
        sys.stderr.flush()
        if not (line := sys.stdin.readline()):
            note("")
            raise InputError("a question has no answer; pass --name and the other options instead")
        if answer := line.strip():
            return answer
        if default is not None:
            return default


def _ask_for_file(question: str) -> Path:
    while not (path := Path(_ask(question)).expanduser()).is_file():
        note(f"There is no file {path}.")
    return path


def _agrees(question: str) -> bool:
    while (answer := _ask(f"{question} (yes or no)").lower()) not in ("yes", "y", "no", "n"):
        note("Answer yes or no.")
    return answer.startswith("y")


def ask_for_the_rest(given: Answers, *, is_hub: bool) -> Answers:
    """Raises InputError if the input ends first."""
    answers = replace(given, name=_ask("Your institution's name on the roster, such as north"))
    if is_hub and not (given.party or given.data_only):
        return answers
    if not (given.party or given.data_only):
        if given.helper or _agrees("Will it hold shares, on a server that is always on?"):
            question = "HOST:PORT at which others reach it, or `relay` to accept no connection"
            answers = replace(answers, party=_ask(question, "relay"))
        else:
            answers = replace(answers, data_only=True)
    if not given.helper:
        answers = replace(
            answers,
            dataset=given.dataset or _ask("The data set's agreed name, such as heart"),
            schema=given.schema or _ask_for_file("The agreed schema's file"),
            file=given.file or (None if given.query else _ask_for_file("Your table's file")),
        )
    proxy = given.proxy or _ask("Your proxy, as http://HOST:PORT, or nothing", "")
    return replace(answers, proxy=proxy or None)
