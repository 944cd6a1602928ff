"""Missing codes that a file states in words, as in the label `Weight (999 = not measured)`."""

import re
from collections.abc import Iterator, Mapping

from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.detect.units import rows_near_header
from fedspn.base.tables.read.cells import CellReader
from fedspn.base.tables.read.labels import means_missing

_NUMBER, _WORDS = r"(?<![\w.])(?P<code>-?[0-9]+(?:\.[0-9]+)?)", r"(?P<words>[^\W\d][^0-9,;:=()]*)"
_ENTRIES = (
    re.compile(rf"{_NUMBER} ?(?:[=:]|if ) ?{_WORDS}"),
    re.compile(rf"{_WORDS}[=:] ?{_NUMBER}(?! ?[=:])"),
)
_LONGEST = 256


def _codes_in(text: str) -> Iterator[tuple[str, str]]:
    for pattern in _ENTRIES:
        for entry in pattern.finditer(text[:_LONGEST]):
            if means_missing(words := entry["words"].strip(" ]")):
                yield entry["code"], words


def unlisted_codes(layout: Layout, readers: Mapping[int, CellReader]) -> Iterator[str]:
    """Remarks on those that would be read as numbers. `readers` are by place in the source."""
    rows = rows_near_header(layout)
    for place, reader in readers.items():
        heading = layout.header[place]
        texts = [heading, layout.grid.titles.get(heading, "")]
        texts += (own[place] for _, own in rows if place < len(own))
        stated = dict(entry for text in texts if reader.column.bins for entry in _codes_in(text))
        for code, words in stated.items():
            if reader.read(code) >= 0:
                yield (
                    f"the file says that {code} in {reader.column.name!r} means {words!r}, and it "
                    "is read as a number; if it is no measurement, list it in missingValues"
                )
