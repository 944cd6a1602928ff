"""Files and SQL queries as grids. A file's format is told from its first bytes, not its name."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.containers import UnpackedCopy, content_of
from fedspn.base.tables.formats.delimited import text_grids
from fedspn.base.tables.formats.delimited_lines import line_grids
from fedspn.base.tables.formats.grid import Grid, Row, needs_extra, typed
from fedspn.base.tables.formats.sheets import MOST_ROWS, Book
from fedspn.base.tables.formats.signatures import format_of, other_kind, wrong_kind
from fedspn.base.tables.formats.spss_stata_sas import STATISTICAL_FORMATS, statistical_grid
from fedspn.base.tables.formats.workbooks import workbook_grids
from fedspn.base.tables.row_by_row_settings import RowByRowSettings

_BATCH = 4096
_POSTGRES_AS_TEXT = (
    *("date", "time", "timetz", "timestamp", "timestamptz", "interval", "json", "jsonb"),
    *("daterange", "tsrange", "tstzrange"),
)


def file_grids(
    path: Path,
    words: Collection[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    row_by_row: RowByRowSettings | None = None,
) -> list[Grid]:
    """The ways to read a file. With `row_by_row`, no row changes another or makes them fail."""
    content = content_of(path)
    head, label = content.head(), content.label
    form = format_of(head)
    is_workbook, is_text = form in ("zip", "xls"), form is None
    package = form if form in STATISTICAL_FORMATS else None
    if is_text and (kind := other_kind(head)):
        raise wrong_kind(label, *kind)
    if sheet is not None and not (is_workbook or package):
        raise InputError(f"{label} is not a workbook, so it has no sheet {sheet!r}")
    if is_text and row_by_row:
        return line_grids(content, encoding, words, multiline=row_by_row.multiline)
    if is_text:
        return text_grids(content, encoding, words)
    stored = None if row_by_row else path.stat().st_size

    def grids(file: Path) -> list[Grid]:
        if is_workbook:
            last_filled = (row_by_row.header_row or 0) if row_by_row else MOST_ROWS
            return workbook_grids(file, head, Book(str(file), stored), sheet, last_filled)
        if package:
            return [statistical_grid(file, package, encoding, words, sheet)]
        return [Grid(str(file), partial(_parquet_rows, file))]

    if content.path:
        return grids(content.path)
    copy = UnpackedCopy(content, stored)
    with _under_its_own_name(copy, label):
        return [
            replace(
                grid,
                label=grid.label.replace(str(copy.path), label),
                rows=partial(_rows_of_copy, grid, copy, label),
            )
            for grid in grids(copy.path)
        ]


@contextmanager
def _under_its_own_name(copy: UnpackedCopy, label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(str(error).replace(str(copy.path), label)) from None


def _rows_of_copy(grid: Grid, copy: UnpackedCopy, label: str) -> Iterator[Row]:
    """The copy lasts as long as a grid can call this."""
    with _under_its_own_name(copy, label):
        yield from grid.rows()


def _parquet_cell(scalar: Any) -> object:
    try:
        return scalar.as_py()
    except (OverflowError, ValueError, KeyError):  # bad UTF-8, or a time that Python cannot hold
        return "<unreadable>"


def _parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    def cells(column: Any) -> list[object]:
        types = pyarrow.types
        if types.is_float32(column.type):  # so that 0.05 does not become 0.0500000007
            column = column.cast(pyarrow.string()).cast(pyarrow.float64())
        try:
            values = column.to_pylist()
        except (OverflowError, ValueError, KeyError):
            values = list(map(_parquet_cell, column))
        plain = (
            types.is_integer(column.type)
            or types.is_floating(column.type)
            or types.is_string(column.type)
        )
        return list(values if plain else map(typed, values))

    try:
        with ParquetFile(path) as file:
            yield 0, file.schema_arrow.names
            batches = (zip(*map(cells, b.columns), strict=True) for b in file.iter_batches(_BATCH))
            yield from enumerate((row for batch in batches for row in batch), 1)
    except (pyarrow.ArrowException, OSError, ValueError):
        raise InputError(f"{path} is a damaged Parquet file") from None


def sql_grid(url: str, query: Any, *, row_by_row: bool = False) -> Grid:
    """`query` is text, or a statement of SQLAlchemy's."""
    return Grid("the SQL query", partial(_sql_rows, url, query, row_by_row))


def _accept_any_cell(driver: str, connection: Any) -> None:
    """Keeps the driver from failing on a cell that Python cannot hold, such as an endless date."""
    if driver == "pysqlite":
        connection.text_factory = partial(bytes.decode, errors="replace")
    elif driver == "psycopg":
        as_text = connection.adapters.get_loader(connection.adapters.types["text"].oid, 0)
        for name in _POSTGRES_AS_TEXT:
            known = connection.adapters.types[name]
            connection.adapters.register_loader(known.oid, as_text)
            connection.adapters.register_loader(known.array_oid, as_text)


def _sql_rows(url: str, query: Any, row_by_row: bool) -> Iterator[Row]:
    """The transaction is rolled back. Errors never quote the URL, which may hold a password."""
    import sqlalchemy

    try:
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError("the database URL is not one that SQLAlchemy knows") from None
    except ImportError as error:
        if error.name == "psycopg":
            raise needs_extra("PostgreSQL", "postgres") from None
        raise InputError(f"the database's driver is not installed: {error.name}") from None
    database = engine.url.database or ""
    if engine.name == "sqlite" and not database.startswith("file:") and not Path(database).exists():
        raise InputError(f"there is no SQLite database at {database}")
    try:
        with engine.connect() as connection:
            if row_by_row:
                _accept_any_cell(engine.driver, connection.connection.driver_connection)
            streaming = connection.execution_options(stream_results=True)
            if isinstance(query, str):
                result = streaming.execution_options(no_parameters=True).exec_driver_sql(query)
            else:
                result = streaming.execute(query)
            yield 0, list(result.keys())
            for number, row in enumerate(result.yield_per(_BATCH), 1):
                yield number, list(map(typed, row))
    except sqlalchemy.exc.SQLAlchemyError as error:
        cause = str(getattr(error, "orig", error)).splitlines()[0]
        raise InputError(f"the SQL query failed: {cause}") from None
