"""A schema's `pattern` constraints, tried on its values under a limit on their cost.

Nothing in the text of a pattern shows surely what it costs, and Python cannot interrupt a match in
a thread. So they are matched in a process of their own, by `re`, which gives them their meaning.
"""

import json
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from fedspn.base.errors import InputError

MAX_PATTERN_SECONDS, MAX_PATTERN_MEGABYTES = 1, 256
"""Of processor time and of memory, for all of a schema's patterns together."""
_MOST_SECONDS_WAITED = 20
"""For a system that has no limit on processor time."""
_PROGRAM = f"""
import json, re, sys
try:
    import resource
    resource.setrlimit(resource.RLIMIT_CPU, ({MAX_PATTERN_SECONDS},) * 2)
    resource.setrlimit(resource.RLIMIT_DATA, ({MAX_PATTERN_MEGABYTES} << 20,) * 2)
except (ImportError, ValueError, OSError):
    pass
for pattern, texts in json.load(sys.stdin):
    try:
        misfits = [text for text in texts if not re.fullmatch(pattern, text, re.S)]
    except (re.error, ValueError, OverflowError, RecursionError):
        misfits = None
    print(json.dumps(misfits), flush=True)
"""


@dataclass(frozen=True)
class PatternCheck:
    column: str
    pattern: str
    texts: Sequence[str]


def _misfits(checks: Sequence[PatternCheck]) -> list[list[str] | None]:
    """For each check, the texts that its pattern does not match, or None if it is no pattern."""
    given = json.dumps([(check.pattern, check.texts) for check in checks]).encode()
    command = [sys.executable, "-I", "-S", "-c", _PROGRAM]
    try:
        output = subprocess.run(
            command, input=given, capture_output=True, timeout=_MOST_SECONDS_WAITED, check=False
        ).stdout
    except subprocess.TimeoutExpired as error:
        output = error.stdout or b""
    except OSError as error:
        raise InputError(f"its patterns cannot be checked: {error.strerror}") from None
    answers = [json.loads(line) for line in output.split(b"\n")[:-1]]
    if len(answers) < len(checks):
        check = checks[len(answers)]
        raise InputError(
            f"column {check.column!r}: the pattern {check.pattern[:60]!r} is over the limit on a "
            f"pattern's cost, which is {MAX_PATTERN_SECONDS} second and {MAX_PATTERN_MEGABYTES} MB "
            "for a whole schema; remove it, or write it without a repeat inside a repeat"
        )
    return answers


def pattern_warnings(checks: Sequence[PatternCheck]) -> list[str]:
    """Raises InputError if the patterns cost more than the limit."""
    warnings = []
    for check, misfits in zip(checks, _misfits(checks) if checks else (), strict=True):
        place = f"column {check.column!r}: "
        if misfits is None:
            warnings.append(f"{place}its constraints cannot be understood")
        warnings += (
            f"{place}{text!r} breaks the constraints, but is one of its values and so is accepted"
            for text in misfits or ()
        )
    return warnings
