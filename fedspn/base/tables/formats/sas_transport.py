"""The data sets in a SAS transport file. ReadStat would take the later ones for rows of the first.

The file is a run of 80-byte records: three for the library, and then each data set in turn.
"""

import io
import mmap
import re
from dataclasses import dataclass
from pathlib import Path

from fedspn.base.errors import InputError

_RECORD = 80
_START = b"HEADER RECORD*******MEMB"
_HEADERS = re.compile(
    rb"HEADER RECORD\*{7}MEMB(?:ER|(V8))  HEADER RECORD!{7}.{32}HEADER RECORD\*{7}DSC.{57}"
    rb"SAS {5}(.{32}).{120}HEADER RECORD\*{7}NAM",
    re.S,
)


@dataclass(frozen=True)
class Member:
    """A data set, and the bytes of the file that hold it."""

    name: str
    start: int
    end: int

    def alone(self, path: Path) -> io.BytesIO:
        """A transport file with only this data set."""
        with path.open("rb") as file:
            library = file.read(3 * _RECORD)
            file.seek(self.start)
            return io.BytesIO(library + file.read(self.end - self.start))


def members_of(path: Path) -> list[Member]:
    size, names = path.stat().st_size, dict[int, str]()
    if size % _RECORD:  # it records no count of its rows
        raise InputError(f"{path} is damaged: it ends in the middle of a record")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = 0
        while (start := content.find(_START, start + 1)) > 0:
            headers = content[start : start + 5 * _RECORD]
            if start % _RECORD == 0 and (match := _HEADERS.match(headers)):
                names[start] = match[2][: 32 if match[1] else 8].decode("latin-1").strip(" \0")
    ends = [*list(names)[1:], size]
    return [Member(n, start, end) for (start, n), end in zip(names.items(), ends, strict=False)]
