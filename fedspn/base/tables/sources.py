"""Files and SQL queries as grids. A file's format is told from its first bytes, not its name."""

import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from fedspn.base.errors import InputError
from fedspn.base.files import unreadable
from fedspn.base.tables.grid import Grid, Row
from fedspn.base.tables.text import text_grids

_BATCH = 4096


def file_grids(
    path: Path, words: Collection[str] = (), sheet: str | None = None, encoding: str | None = None
) -> list[Grid]:
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise unreadable(path, error) from None
    if magic == b"PK\x03\x04":
        return _workbook_grids(path, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}")
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or password-protected workbook; save it as plain xlsx")
    if magic == b"PAR1":
        return [Grid(str(path), partial(_parquet_rows, path))]
    return text_grids(path, encoding, words)


@contextmanager
def _workbook(path: Path, *, formulas: bool = False) -> Iterator[Any]:
    import openpyxl

    try:
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
            with closing(book):
                yield book
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, ParseError):
        raise InputError(f"{path} is not an xlsx workbook, or is damaged") from None


def _workbook_grids(path: Path, wanted: str | None) -> list[Grid]:
    with _workbook(path) as book:
        every = [sheet.title for sheet in book.worksheets]
        names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None and wanted not in every:
        raise InputError(f"{path} has no sheet {wanted!r}; it has {', '.join(every)}")
    return [
        Grid(f"{path}, sheet {name!r}", partial(_sheet_rows, path, name), sheet=name)
        for name in ([wanted] if wanted else names)
    ]


def _sheet_rows(path: Path, name: str) -> Iterator[Row]:
    with _workbook(path) as values, _workbook(path, formulas=True) as formulas:
        for book in (values, formulas):
            book[name].reset_dimensions()  # some programs record a wrong size
        rows = zip(
            values[name].iter_rows(), formulas[name].iter_rows(values_only=True), strict=True
        )
        for number, (cells, written) in enumerate(rows, 1):
            # A formula that was never calculated must not pass for an empty cell.
            yield (
                number,
                [
                    str(text) if c.value is None and text and c.data_type == "n" else c.value
                    for c, text in zip(cells, written, strict=True)
                ],
            )


def _parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    def cells(column: Any) -> list[object]:
        if pyarrow.types.is_float32(column.type):
            column = column.cast(pyarrow.string())  # so that 0.05 does not become 0.0500000007
        values = column.to_pylist()
        return list(map(str, values) if pyarrow.types.is_nested(column.type) else values)

    try:
        with ParquetFile(path) as file:
            yield 0, file.schema_arrow.names
            batches = (zip(*map(cells, b.columns), strict=True) for b in file.iter_batches(_BATCH))
            yield from enumerate((row for batch in batches for row in batch), 1)
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{path} is a damaged Parquet file") from None


def sql_grid(url: str, query: str) -> Grid:
    return Grid("the SQL query", partial(_sql_rows, url, query))


def _sql_rows(url: str, query: str) -> Iterator[Row]:
    """The transaction is rolled back. Errors never quote the URL, which may hold a password."""
    import sqlalchemy

    try:
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError("the database URL is not one that SQLAlchemy knows") from None
    except ImportError as error:
        raise InputError(f"the database's driver is not installed: {error.name}") from None
    database = engine.url.database or ""
    if engine.name == "sqlite" and not database.startswith("file:") and not Path(database).exists():
        raise InputError(f"there is no SQLite database at {database}")
    try:
        with engine.connect() as connection:
            streaming = connection.execution_options(stream_results=True, no_parameters=True)
            result = streaming.exec_driver_sql(query)
            yield 0, list(result.keys())
            for number, row in enumerate(result.yield_per(_BATCH), 1):
                yield number, [str(c) if isinstance(c, list | dict) else c for c in row]
    except sqlalchemy.exc.SQLAlchemyError as error:
        cause = str(getattr(error, "orig", error)).splitlines()[0]
        raise InputError(f"the SQL query failed: {cause}") from None
