"""How large the parts of a file may be. Each limit is checked before the memory is spent."""

from fedspn.base.errors import InputError

MAX_LINE = 8_000_000
MAX_CELL = 2_000_000
"""Both in characters."""
MAX_FILE_COLUMNS = 65_536
_MB = 1_000_000
_ALWAYS_ALLOWED, _MOST_EXPANSION, _NEVER_ALLOWED = 250 * _MB, 100, 4000 * _MB
BYTES_PER_CELL = 10
"""What a cell of a sheet adds to the expanded size, even if the file does not spell it out."""


class LimitError(InputError):
    """A file is past one of these limits."""


class LineLimitError(LimitError):
    """No choice of delimiter gets round this one."""


class ColumnLimitError(LimitError):
    """A row has too many cells."""


def line_too_long(label: str, row: int) -> LineLimitError:
    return LineLimitError(
        f"{label}, row {row}: it is longer than the limit for a line, {MAX_LINE:,} characters; "
        "is this a table, with a line for each row?"
    )


def cell_too_long(where: str, advice: str = "leave out the column of long texts") -> LimitError:
    return LimitError(
        f"{where}: a cell is longer than the limit for a cell, {MAX_CELL:,} characters; {advice}"
    )


def check_columns(label: str, count: int) -> None:
    if count > MAX_FILE_COLUMNS:
        raise ColumnLimitError(
            f"{label} has {count:,} columns, and the limit for columns is {MAX_FILE_COLUMNS:,}; "
            "save only the columns that are needed"
        )


def check_expanded_size(label: str, expanded: int, stored: int | None, advice: str) -> None:
    """Both sizes are in bytes.

    `stored` is None for a noisy job, which has no such limit, as one row could take a file past it.
    """
    if stored is None or expanded <= _ALWAYS_ALLOWED:
        return
    allowed = min(max(_ALWAYS_ALLOWED, _MOST_EXPANSION * stored), _NEVER_ALLOWED)
    if expanded > allowed:
        raise LimitError(
            f"{label} is larger than the limit on expanded size, which is {allowed // _MB:,} MB "
            f"for a file of its size; {advice}"
        )
