"""SPSS, Stata and SAS files as grids, with their value labels and declared missing values."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.tables.grid import Grid, Labelled, Row, needs_extra

_SIGNATURES = {
    "sav": rb"\$FL[23]",
    "por": rb".{40}ASCII SPSS PORT",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_CELLS_AT_ONCE = 5_000_000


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


def _rows(path: Path, kind: str, encoding: str | None, names: list[str]) -> Iterator[Row]:
    yield 0, names
    done, step = 0, _CELLS_AT_ONCE // len(names)
    while True:
        columns, facts = _read(path, kind, encoding, row_offset=done, row_limit=step)
        cells = (map(_Cells(facts, name).__getitem__, columns[name]) for name in names)
        yield from enumerate(zip(*cells, strict=True), done + 1)
        if len(columns[names[0]]) < step:
            return
        done += step


def statistical_grid(path: Path, kind: str, encoding: str | None) -> Grid:
    if kind == "xport" and path.stat().st_size % 80:  # it records no count of its rows
        raise InputError(f"{path} is damaged: it ends in the middle of a record")
    facts = _read(path, kind, encoding, metadataonly=True)[1]
    if not facts.column_names:
        raise InputError(f"{path} is empty")
    titles = {name: title for name, title in facts.column_names_to_labels.items() if title}
    return Grid(str(path), partial(_rows, path, kind, encoding, facts.column_names), titles=titles)
