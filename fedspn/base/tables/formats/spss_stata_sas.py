"""SPSS, Stata and SAS files as grids, with their value labels and declared missing values."""

import codecs
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.files import unreadable
from fedspn.base.tables.formats.delimited import CODE_PAGES
from fedspn.base.tables.formats.grid import DayCount, Grid, Labelled, Row, needs_extra
from fedspn.base.tables.formats.limits import check_columns
from fedspn.base.tables.formats.readstat import ReadStatCrashError, ReadStatError, call_readstat
from fedspn.base.tables.formats.sas_transport import Member, members_of
from spn.schema import name_key

STATISTICAL_FORMATS = ("sav", "por", "dta", "sas7bdat", "xport")
_CELLS_AT_ONCE = 5_000_000
_BYTES = "ISO-8859-1"
"""The encoding in which any text can be read, one letter for each byte."""
_MOST_MEMBERS = 1000
_SECONDS_PER_DAY = 86_400
_SPSS_DATES = {r"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR": DayCount(date(1582, 10, 14), _SECONDS_PER_DAY)}
_STATA_DATES = {
    r"%-?t?d": DayCount(date(1960, 1, 1), 1),
    r"%-?tc": DayCount(date(1960, 1, 1), 1000 * _SECONDS_PER_DAY),
}
_SAS_DATES = {
    r"DATETIME|DATEAMPM|[BE]8601D[TN]|IS8601DT": DayCount(date(1960, 1, 1), _SECONDS_PER_DAY),
    r"NLDATM|MDYAMPM|EURDFDT|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[BE]8601[DL][XZ]": DayCount(
        date(1960, 1, 1), _SECONDS_PER_DAY
    ),
    r"NLDATE|EURDF|MONYY|MMYY|YYMM|YYMON|YYQ|JULIAN|YEAR[0-9.]*$": DayCount(date(1960, 1, 1), 1),
    r"DATE|DDMMYY|MMDDYY|YYMMDD|WEEKDAT|WORDDAT|[BE]8601DA|IS8601DA": DayCount(date(1960, 1, 1), 1),
}
_DATE_FORMATS = {"sav": _SPSS_DATES, "por": _SPSS_DATES, "dta": _STATA_DATES}
"""By kind of file: how its display formats for dates begin. The other kinds are SAS's."""


class _UndecodedError(InputError):
    """The library refused the file, perhaps only for its encoding."""


def _read(
    path: Path, kind: str, member: Member | None, encoding: str | None, **options: Any
) -> tuple[Any, Any]:
    options |= {"encoding": encoding} if kind != "por" else {}
    options |= {"user_missing": True} if kind in ("sav", "dta", "sas7bdat") else {}
    try:
        source = member.alone(path) if member else path
        columns, facts = call_readstat(
            f"read_{kind}", source, disable_datetime_conversion=True, **options
        )
        if kind in ("sas7bdat", "xport") and (catalogue := _catalogue(path)):
            formats = call_readstat("read_sas7bcat", catalogue, encoding=encoding)[1].value_labels
            named = facts.variable_to_label or facts.original_variable_types
            facts.variable_value_labels = {n: formats[f] for n, f in named.items() if f in formats}
    except ImportError:
        raise needs_extra(f"{path} is from a statistics package, and", "stats") from None
    except OSError as error:
        raise unreadable(path, error) from None
    except ReadStatCrashError:
        raise InputError(
            f"{path} is damaged: the library that reads it crashed or hung; save it again"
        ) from None
    except ReadStatError as error:
        raise _UndecodedError(
            f"{path} cannot be read ({str(error)[:80]}); is it damaged, or does it need --encoding?"
        ) from None
    return columns, facts


def _catalogue(path: Path) -> Path | None:
    """SAS keeps its labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((each for each in beside if each.is_file()), None)


class _Cells(dict[object, object]):
    """What one column's stored values stand for. `decode` is for text that was read as bytes."""

    def __init__(self, facts: Any, name: str, decode: Callable[[str], str]) -> None:
        super().__init__()
        self._decode = decode
        labels = facts.variable_value_labels.get(name, {})
        self._labels = {self._code(code): decode(label) for code, label in labels.items()}
        self._ranges = facts.missing_ranges.get(name, ())
        self._tags = facts.missing_user_values.get(name, ())

    def _code(self, stored: object) -> object:
        if isinstance(stored, float):
            return None if stored != stored else int(stored) if stored.is_integer() else stored
        return self._decode(stored) if isinstance(stored, str) and not stored.isascii() else stored

    def __missing__(self, stored: Any) -> object:
        if (code := self._code(stored)) is None:
            return None
        comparable = (r for r in self._ranges if isinstance(r["lo"], str) == isinstance(code, str))
        declared = stored in self._tags or any(r["lo"] <= stored <= r["hi"] for r in comparable)
        if not declared and not self._labels:
            return code
        return self.setdefault(stored, Labelled(code, self._labels, declared))


class _Decoder:
    """Decodes one text on its own, so that a stray byte changes no other cell.

    A text is in the `stated` encoding, or else in UTF-8, or else in the code page in which it
    spells most of `words`.
    """

    def __init__(self, stated: str | None, words: Collection[str], guesses: Counter[str]) -> None:
        self._stated, self._guesses = stated, guesses
        self._words = {word.casefold() for word in words if not word.isascii()}
        self._pages = CODE_PAGES if self._words else CODE_PAGES[:1]

    def _hits(self, data: bytes, page: str) -> int:
        return sum(map(data.decode(page, "replace").casefold().__contains__, self._words))

    def decode(self, text: str) -> str:
        if text.isascii():
            return text
        data = text.encode("latin-1", "replace")
        with suppress(UnicodeError, LookupError):
            # As ReadStat does, drop a last letter that the column's width has cut in two.
            decoded = codecs.getincrementaldecoder(self._stated or "utf-8")().decode(data)
            if self._stated or not decoded.isascii():
                return decoded
        page = max(self._pages, key=lambda page: self._hits(data, page))
        self._guesses[
            f"some of its text is not {self._stated or 'UTF-8'}, and was read as {page}; if "
            "letters look wrong, pass --encoding"
        ] = 0
        return data.decode(page, "replace")


class _Table:
    """One data set. Text that is not in the file's encoding spoils nothing but itself."""

    def __init__(
        self,
        path: Path,
        kind: str,
        member: Member | None,
        encoding: str | None,
        words: Collection[str],
    ) -> None:
        self._source, self._encoding, self.guesses = (path, kind, member), encoding, Counter[str]()
        records_none = kind == "xport" or (kind == "dta" and not _is_unicode_stata(path))
        self._as_bytes = records_none and not encoding
        self.facts, as_bytes = self._read(metadataonly=True)[1:]
        own = None if as_bytes else self.facts.file_encoding or "utf-8"
        self._decode = lru_cache(4096)(_Decoder(encoding or own, words, self.guesses).decode)
        self._as_bytes = as_bytes  # if its header needs that, all of it is read alike
        self.header_text = self._decode if as_bytes else str
        self.names: list[str] = list(map(self.header_text, self.facts.column_names))

    def _read(self, **options: Any) -> tuple[Any, Any, bool]:
        """The columns, the facts about them, and whether their text was read as bytes."""
        if not self._as_bytes:
            with suppress(_UndecodedError):
                return *_read(*self._source, self._encoding, **options), False
        return *_read(*self._source, _BYTES, **options), True

    def rows(self) -> Iterator[Row]:
        yield 0, self.names
        done, step = 0, max(1, _CELLS_AT_ONCE // len(self.names))
        while True:
            columns, facts, as_bytes = self._read(row_offset=done, row_limit=step)
            decode, names = self._decode if as_bytes else str, facts.column_names
            cells = (map(_Cells(facts, name, decode).__getitem__, columns[name]) for name in names)
            yield from enumerate(zip(*cells, strict=True), done + 1)
            if len(columns[names[0]]) < step:
                return
            done += step


def _is_unicode_stata(path: Path) -> bool:
    """Format 118, of Stata 14, was the first in UTF-8."""
    with path.open("rb") as file:
        release = re.search(rb"<release>([0-9]+)", file.read(64))
    return release is not None and int(release[1]) >= 118


def _day_counts(kind: str, facts: Any) -> dict[str, DayCount]:
    found: dict[str, DayCount] = {}
    for name, display_format in facts.original_variable_types.items():
        for pattern, day_count in _DATE_FORMATS.get(kind, _SAS_DATES).items():
            if re.match(pattern, display_format or "", re.IGNORECASE):
                found.setdefault(name, day_count)
    return found


def _chosen_member(
    path: Path, members: list[Member], wanted: str | None, words: Collection[str]
) -> Member:
    """The data set that is asked for, or else the only one that names most of `words`."""
    names = ", ".join(member.name for member in members[:20])
    if wanted is not None:
        for member in members:
            if member.name.casefold() == wanted.casefold():
                return member
        raise InputError(f"{path} has no data set {wanted!r}; it has {names}")
    keys = set(map(name_key, words))
    fits = [
        len(keys.intersection(map(name_key, _Table(path, "xport", member, None, words).names)))
        for member in (members if keys and len(members) <= _MOST_MEMBERS else ())
    ]
    if not fits or fits.count(max(fits)) > 1:
        raise InputError(
            f"{path} holds several data sets: {names}; name the one to read with --sheet, or with "
            "`sheet` at a site"
        )
    return members[fits.index(max(fits))]


def statistical_grid(
    path: Path, kind: str, encoding: str | None, words: Collection[str], sheet: str | None
) -> Grid:
    """`sheet` names a data set of a SAS transport file. No row changes how another is read."""
    if encoding:
        try:
            codecs.lookup(encoding)
        except LookupError:
            raise InputError(f"{encoding!r} is not the name of an encoding") from None
    members, member = members_of(path) if kind == "xport" else [], None
    if len(members) > 1 or (members and sheet is not None):
        member = _chosen_member(path, members, sheet, words)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}")
    table = _Table(path, kind, member, encoding, words)
    if not table.names:
        raise InputError(f"{path} is empty")
    check_columns(str(path), len(table.names))
    skipped = {}
    if member and len(members) > 1:
        others = ", ".join(each.name for each in members[:20] if each is not member)
        skipped["data sets"] = (
            f"it holds {len(members)} data sets; {member.name} was read, and not {others}"
        )
    text, labels = table.header_text, table.facts.column_names_to_labels
    return Grid(
        str(path),
        table.rows,
        guesses=table.guesses,
        warnings=skipped,
        titles={text(name): text(title) for name, title in labels.items() if title},
        periods=frozenset(
            text(name)
            for name, form in table.facts.original_variable_types.items()
            if re.match(r"%-?t[wmqhb]", form or "")
        ),
        day_counts={text(name): own for name, own in _day_counts(kind, table.facts).items()},
    )
