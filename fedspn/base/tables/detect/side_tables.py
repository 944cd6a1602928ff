"""Tables that stand side by side. A row of one says nothing about the patient beside it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.grid import Grid, Row, fold, trimmed
from spn.schema import Schema, exact_key

_Rows = Sequence[Sequence[str]]
_MOST_STRAYS, _MOST_BLOCKS = 0.05, 100


def is_id_heading(heading: str) -> bool:
    return bool(
        re.search(r"(?<![a-z])(id|mrn|no|nr|number|patient|record)(?![a-z])", fold(heading))
    )


def _column(rows: _Rows, place: int) -> list[str]:
    return [texts[place] if place < len(texts) else "" for texts in rows]


@dataclass(frozen=True)
class _Block:
    """Columns with headings, between columns that are empty or up to another table's ids."""

    places: range
    headings: Sequence[str]
    columns: list[list[str]]
    named: frozenset[int]
    """The schema's columns among them."""

    @property
    def length(self) -> int:
        """Up to its first empty row after which it has no two cells in a row."""
        counts = [sum(map(bool, texts)) for texts in zip(*self.columns, strict=True)]
        least = min(2, len(self.columns))
        return max((row + 1 for row, count in enumerate(counts) if count >= least), default=0)

    @property
    def name(self) -> str:
        return repr(next(filter(None, self.headings))[:60])

    def lists_others_than(self, main: "_Block") -> bool:
        """Whether both have ids, and these differ within a row."""
        for heading, theirs in zip(self.headings[:2], self.columns, strict=False):
            for own_heading, ours in zip(main.headings[:2], main.columns, strict=False):
                pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if a and b]
                distinct = len({a for a, _ in pairs}) == len(pairs)
                if all(a == b for a, b in pairs) or not (distinct or is_id_heading(own_heading)):
                    continue
                shared = {a for a, _ in pairs} & {b for _, b in pairs}
                numbered = all(re.search("[0-9]", text) for text in shared)
                are_ids = is_id_heading(heading) or not any(map(str.isdecimal, shared))
                if (heading and exact_key(heading) == exact_key(own_heading)) or (
                    numbered and are_ids and 2 * len(shared) > len(pairs)
                ):
                    return True
        return False


def _starts_table(header: Sequence[str], rows: _Rows, start: int, place: int) -> bool:
    """Whether a column of ids begins another table than the one from `start`, which it touches.

    It does if it goes on under that table's end, or lists the same patients in another order.
    """
    ours, theirs = _column(rows, start), _column(rows, place)
    filled = [any(texts[start:place]) for texts in rows]
    length = sum(filled)
    if length > 1 and all(ours[:length]) and all(theirs[: length + 1]) and length < len(rows):
        return True
    same = exact_key(header[start]) == exact_key(header[place]) and fold(header[place]) != "id"
    shared = set(ours) & set(theirs) - {""}
    differ = any(a != b for a, b in zip(ours, theirs, strict=True) if a and b)
    return same and differ and 2 * len(shared) > length


def _parted(
    header: Sequence[str], rows: _Rows, run: list[int], schema: Schema | None
) -> list[list[int]]:
    """A run of columns, as two if the schema's are in two tables with no empty column between."""
    ids = [place for place in run[:-1] if is_id_heading(header[place])][:_MOST_BLOCKS]
    for place in ids[1:] if schema and ids and ids[0] == run[0] else ():
        left, right = run[: place - run[0]], run[place - run[0] :]
        if _starts_table(header, rows, run[0], place) and all(
            any(schema and schema.position(header[p]) is not None for p in side if header[p])
            for side in (left, right)
        ):
            return [left, right]
    return [run]


def _blocks(header: Sequence[str], rows: _Rows, schema: Schema | None) -> list[_Block]:
    def is_gap(place: int) -> bool:
        return not header[place] and sum(map(bool, _column(rows, place))) <= _MOST_STRAYS * len(
            rows
        )

    runs = [list(run) for gap, run in groupby(range(len(header)), is_gap) if not gap]
    if len(runs) <= _MOST_BLOCKS:
        runs = [part for run in runs for part in _parted(header, rows, run, schema)]
    blocks = []
    for run in runs if 1 < len(runs) <= _MOST_BLOCKS else ():
        if any(headings := header[run[0] : run[-1] + 1]):
            named = {schema.position(text) for text in headings if text} if schema else set()
            columns = [_column(rows, place) for place in run]
            own = frozenset(each for each in named if each is not None)
            blocks.append(_Block(range(run[0], run[-1] + 1), headings, columns, own))
    return blocks


def _note_repeated_ids(grid: Grid, header: Sequence[str], rows: _Rows) -> None:
    first: dict[tuple[str, str], int] = {}
    for place, heading in enumerate(header):
        other = first.setdefault(exact_key(heading), place) if is_id_heading(heading) else place
        if other != place and _column(rows, other) != _column(rows, place):
            grid.warnings["side by side"] = (
                f"columns {other + 1} and {place + 1} are both {heading[:60]!r}, and differ; each "
                "row was read as one patient, which is wrong if two tables stand side by side"
            )


def other_tables(
    grid: Grid, header: Sequence[str], rows: _Rows, schema: Schema | None
) -> list[range]:
    """The places of the tables beside the patients'. The grid's warnings say what was decided.

    Raises InputError if the schema's columns are spread over tables whose rows do not match.
    """
    blocks, others, beside = _blocks(header, rows, schema), list[range](), list[str]()
    if len(blocks) < 2:
        _note_repeated_ids(grid, header, rows)
        return []
    main = max(blocks, key=lambda each: (len(each.named), 0 if schema else _filled(each)))
    for block in blocks:
        if block is main:
            continue
        left, right = sorted((main, block), key=lambda each: each.places.start)
        unmatched, longer = right.lists_others_than(left), block.length - main.length
        has_ids = is_id_heading(right.headings[0])
        if block.named - main.named:
            if unmatched or right.length > left.length + 1 or (longer and has_ids):
                raise InputError(
                    f"{grid.label} has two tables side by side, from {left.name} and from "
                    f"{right.name}, whose rows do not match; join them by the id"
                )
            grid.warnings["side by side"] = (
                f"an empty column parts {right.name} from the columns before it; each row was read "
                "as one patient, which is wrong if two tables stand side by side"
            )
        elif block.named and block.named == main.named:
            raise InputError(
                f"{grid.label} has two tables side by side, from columns {left.places.start + 1} "
                f"and {right.places.start + 1}; remove one, or put its patients under the other's"
            )
        elif len(block.places) > 1 and block.length and (unmatched or abs(longer) > 1):
            others.append(block.places)
            beside.append(f"{block.places.start + 1} to {block.places.stop}")
    if others:
        grid.warnings["beside"] = f"skipped columns {' and '.join(beside)} as another table"
    return others


def _filled(block: _Block) -> int:
    return sum(sum(map(bool, column)) for column in block.columns)


def emptied(texts: Sequence[object], others: Sequence[range]) -> list[object]:
    """The row without the other tables' cells. The rest keep their places."""
    cells = list(texts)
    for places in others:
        cells[places.start : places.stop] = [""] * len(cells[places.start : places.stop])
    return cells if trimmed(cells) else []


def rows_without(rows: Callable[[], Iterator[Row]], others: Sequence[range]) -> Iterator[Row]:
    return ((number, emptied(cells, others)) for number, cells in rows())
