"""SPSS, Stata and SAS files as grids, with their value labels and declared missing values."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterator
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.grid import DayCount, Grid, Labelled, Row, needs_extra

_SIGNATURES = {
    "sav": rb"\$FL[23]",
    "por": rb"[^\r\n]{40}ASCII SPSS PORT",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_CELLS_AT_ONCE = 5_000_000
_SECONDS_PER_DAY = 86_400
_SPSS_DATES = {r"[AEJS]?DATE|YMDHMS": DayCount(date(1582, 10, 14), _SECONDS_PER_DAY)}
_STATA_DATES = {
    r"%-?t?d": DayCount(date(1960, 1, 1), 1),
    r"%-?tc": DayCount(date(1960, 1, 1), 1000 * _SECONDS_PER_DAY),
}
_SAS_DATES = {
    r"DATETIME|DATEAMPM|[BE]8601D[TN]|IS8601DT": DayCount(date(1960, 1, 1), _SECONDS_PER_DAY),
    r"DATE|DDMMYY|MMDDYY|YYMMDD|WEEKDAT|WORDDAT|[BE]8601DA|IS8601DA": DayCount(date(1960, 1, 1), 1),
}
_DATE_FORMATS = {"sav": _SPSS_DATES, "por": _SPSS_DATES, "dta": _STATA_DATES}
"""By kind of file: how its display formats for dates begin. The other kinds are SAS's."""


def statistical_format(head: bytes) -> str | None:
    return next((kind for kind, sign in _SIGNATURES.items() if re.match(sign, head, re.S)), None)


def _read(path: Path, kind: str, encoding: str | None, **options: Any) -> tuple[Any, Any]:
    try:
        import pyreadstat
    except ImportError:
        raise needs_extra(f"{path} is from a statistics package, and", "stats") from None
    options |= {"encoding": encoding} if kind != "por" else {}
    options |= {"user_missing": True} if kind in ("sav", "dta", "sas7bdat") else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            read = getattr(pyreadstat, f"read_{kind}")
            columns, facts = read(
                str(path), output_format="dict", disable_datetime_conversion=True, **options
            )
            if kind in ("sas7bdat", "xport") and (catalogue := _catalogue(path)):
                formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[
                    1
                ].value_labels
                named = facts.variable_to_label or facts.original_variable_types
                facts.variable_value_labels = {
                    n: formats[f] for n, f in named.items() if f in formats
                }
    except Exception as error:  # it has several kinds of its own
        raise InputError(
            f"{path} cannot be read ({str(error)[:80]}); is it damaged, or does it need --encoding?"
        ) from None
    return columns, facts


def _catalogue(path: Path) -> Path | None:
    """SAS keeps its labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((each for each in beside if each.is_file()), None)


def _plain(code: object) -> object:
    if isinstance(code, float):
        return None if code != code else int(code) if code.is_integer() else code
    return code


class _Cells(dict[object, object]):
    """What one column's stored values stand for."""

    def __init__(self, facts: Any, name: str) -> None:
        super().__init__()
        self._labels = {_plain(k): v for k, v in facts.variable_value_labels.get(name, {}).items()}
        self._ranges = facts.missing_ranges.get(name, ())
        self._tags = facts.missing_user_values.get(name, ())

    def __missing__(self, stored: Any) -> object:
        if (code := _plain(stored)) is None:
            return None
        comparable = (r for r in self._ranges if isinstance(r["lo"], str) == isinstance(code, str))
        declared = stored in self._tags or any(r["lo"] <= stored <= r["hi"] for r in comparable)
        if not declared and not self._labels:
            return code
        return self.setdefault(stored, Labelled(code, self._labels, declared))


def _decoded(stored: object, encoding: str) -> object:
    """A cell that was read as Latin-1, in the file's own encoding if it is valid in that."""
    if not isinstance(stored, str) or stored.isascii():
        return stored
    try:  # as ReadStat does, drop a last letter that the column's width has cut in two
        return codecs.getincrementaldecoder(encoding)().decode(stored.encode("latin-1"))
    except (UnicodeError, LookupError):
        return stored


def _read_despite_bad_text(
    path: Path, kind: str, encoding: str | None, header: Any, **options: Any
) -> tuple[Any, Any]:
    """As `_read`, but a cell that is not in the file's encoding spoils only itself."""
    try:
        return _read(path, kind, encoding, **options)
    except InputError:
        columns, facts = _read(path, kind, "ISO-8859-1", **options)
    own = encoding or header.file_encoding or "utf-8"
    if kind == "dta" and not encoding and not _is_unicode_stata(path):
        own = "cp1252"
    names = dict(zip(facts.column_names, header.column_names, strict=True))
    facts.variable_value_labels = header.variable_value_labels
    facts.missing_ranges = header.missing_ranges
    facts.missing_user_values = {names[n]: tags for n, tags in facts.missing_user_values.items()}
    return {names[n]: [_decoded(cell, own) for cell in columns[n]] for n in names}, facts


def _is_unicode_stata(path: Path) -> bool:
    """Format 118, of Stata 14, was the first in UTF-8."""
    with path.open("rb") as file:
        release = re.search(rb"<release>([0-9]+)", file.read(64))
    return release is not None and int(release[1]) >= 118


def _rows(read: Callable[..., tuple[Any, Any]], names: list[str]) -> Iterator[Row]:
    yield 0, names
    done, step = 0, _CELLS_AT_ONCE // len(names)
    while True:
        columns, facts = read(row_offset=done, row_limit=step)
        cells = (map(_Cells(facts, name).__getitem__, columns[name]) for name in names)
        yield from enumerate(zip(*cells, strict=True), done + 1)
        if len(columns[names[0]]) < step:
            return
        done += step


def _day_counts(kind: str, facts: Any) -> dict[str, DayCount]:
    found: dict[str, DayCount] = {}
    for name, display_format in facts.original_variable_types.items():
        for pattern, day_count in _DATE_FORMATS.get(kind, _SAS_DATES).items():
            if re.match(pattern, display_format or "", re.IGNORECASE):
                found.setdefault(name, day_count)
    return found


def statistical_grid(path: Path, kind: str, encoding: str | None, *, row_by_row: bool) -> Grid:
    if kind == "xport" and path.stat().st_size % 80:  # it records no count of its rows
        raise InputError(f"{path} is damaged: it ends in the middle of a record")
    facts = _read(path, kind, encoding, metadataonly=True)[1]
    if not facts.column_names:
        raise InputError(f"{path} is empty")
    titles = {name: title for name, title in facts.column_names_to_labels.items() if title}
    read = partial(_read, path, kind, encoding)
    if row_by_row:
        read = partial(_read_despite_bad_text, path, kind, encoding, facts)
    rows = partial(_rows, read, facts.column_names)
    return Grid(str(path), rows, titles=titles, day_counts=_day_counts(kind, facts))
