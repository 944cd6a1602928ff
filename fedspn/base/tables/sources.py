"""Files and SQL queries as grids. A file's format is told from its first bytes, not its name."""

from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.files import unreadable
from fedspn.base.tables.grid import Grid, Row, needs_extra, typed
from fedspn.base.tables.statistical import statistical_format, statistical_grid
from fedspn.base.tables.text import text_grids
from fedspn.base.tables.workbooks import OLE_MAGIC, ZIP_MAGIC, workbook_grids

_BATCH = 4096


def file_grids(
    path: Path, words: Collection[str] = (), sheet: str | None = None, encoding: str | None = None
) -> list[Grid]:
    try:
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise unreadable(path, error) from None
    if head.startswith((ZIP_MAGIC, OLE_MAGIC)):
        return workbook_grids(path, head, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}")
    if head.startswith(b"PAR1"):
        return [Grid(str(path), partial(_parquet_rows, path))]
    if kind := statistical_format(head):
        return [statistical_grid(path, kind, encoding)]
    return text_grids(path, encoding, words)


def _parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    def cells(column: Any) -> list[object]:
        types = pyarrow.types
        if types.is_float32(column.type):  # so that 0.05 does not become 0.0500000007
            column = column.cast(pyarrow.string()).cast(pyarrow.float64())
        try:
            values = column.to_pylist()
        except (OverflowError, ValueError, KeyError):  # a time that Python cannot hold
            values = [None if gone else "<time>" for gone in column.is_null().to_pylist()]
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


def sql_grid(url: str, query: Any) -> Grid:
    """`query` is text, or a statement of SQLAlchemy's."""
    return Grid("the SQL query", partial(_sql_rows, url, query))


def _sql_rows(url: str, query: Any) -> Iterator[Row]:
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
