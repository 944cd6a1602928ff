"""What a reading found: problems and guesses, grouped and counted. They quote cells."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedspn.base.tables.formats.grid import cell_text
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.tables.read.dates import DateReader

_MOST_VALUES, _MOST_LINES = 8, 60


class Findings:
    def __init__(self, label: str) -> None:
        self._label, self.invalid_cells = label, 0
        self._problems: dict[str, dict[str, tuple[int, str]]] = {}
        self._counts = Counter[tuple[str, str | None]]()
        self.guesses = Counter[tuple[str, str]]()
        self.outside_limits = Counter[str]()
        """By column: the cells that are sound numbers or dates, and break its constraints."""

    def invalid(
        self, reader: CellReader | DateReader, rows: Sequence[tuple[int, object]], why: str = ""
    ) -> None:
        """Each row's number and cell."""
        name = reader.column.name
        known = self._problems.setdefault(name, {})
        self.invalid_cells += len(rows)
        for number, cell in rows:
            if not why and reader.column.has_limits and reader.is_outside_limits(cell):
                self.outside_limits[name] += 1
            if (text := cell_text(cell)) not in known and len(known) < _MOST_VALUES:
                known[text] = number, why or reader.explain(cell)
            self._counts[name, text if text in known else None] += 1

    def guessed(self, reader: CellReader, notes: NDArray[np.int16]) -> None:
        for place, count in enumerate(np.bincount(notes).tolist()):
            if place and count:
                self.guesses[reader.column.name, reader.notes[place]] += count

    @property
    def problems(self) -> list[str]:
        lines = []
        for name, known in self._problems.items():
            for text, (number, why) in known.items():
                count = self._counts[name, text]
                line = f"{self._label}, row {number}, column {name!r}: {why}"
                lines.append((number, f"{line} ({count:,} cells)" if count > 1 else line))
        shown = [line for _, line in sorted(lines, key=lambda entry: entry[0])[:_MOST_LINES]]
        rest = ((name, count) for (name, text), count in self._counts.items() if text is None)
        return shown + [
            f"{self._label}, column {name!r}: {count:,} more cells, with other values"
            for name, count in rest
        ]
