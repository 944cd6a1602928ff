"""A site's own tables. The errors here may quote cells, and must not leave the site."""

import hashlib
from dataclasses import dataclass

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.files import read_bytes, unreadable
from fedspn.base.tables.reader import TableReader, load_schema
from fedspn.base.tables.sources import sql_grid
from services.party.config import DatasetConfig
from spn.encoding import MISSING, Codes, row_keys
from spn.limits import MAX_SITE_ROWS
from spn.schema import Schema


@dataclass(frozen=True)
class Dataset:
    config: DatasetConfig
    schema: Schema
    withheld: frozenset[int]

    @classmethod
    def from_config(cls, config: DatasetConfig) -> "Dataset":
        schema = load_schema(config.schema_file)
        names = schema.names if config.columns is None else config.columns
        if unknown := [name for name in names if schema.position(name) is None]:
            raise InputError(f"{config.schema_file} has no column {unknown[0]!r} to offer")
        offered = set(map(schema.position, names))
        return cls(
            config, schema, frozenset(i for i in range(len(schema.fields)) if i not in offered)
        )

    def describe(self, rows: int | None) -> dict[str, object]:
        """For the site's own people."""
        config, names = self.config, self.schema.names
        return {
            "source": f"the query {config.sql.query}" if config.sql else str(config.file),
            "rows": rows,
            "columns": [name for place, name in enumerate(names) if place not in self.withheld],
            "withheld": [names[place] for place in sorted(self.withheld)],
        }

    def reader(self, *, lenient: bool = False) -> TableReader:
        config = self.config
        missing = lenient or config.invalid == "missing"
        if config.file is not None:
            return TableReader.of_file(
                config.file,
                self.schema,
                config.sheet,
                config.encoding,
                invalid_as_missing=missing,
                unread=self.withheld,
            )
        sql = config.sql
        assert sql is not None
        url = read_bytes(sql.url_file).decode().strip() if sql.url_file else str(sql.url)
        grids = [sql_grid(url, sql.query)]
        return TableReader(grids, self.schema, invalid_as_missing=missing, unread=self.withheld)

    def read(
        self, min_rows: int, reader: TableReader | None = None, most: int = MAX_SITE_ROWS
    ) -> Codes:
        """The rows that hold at least one value."""
        reader = reader or self.reader()
        parts, rows = [np.zeros((0, len(self.schema.fields)), np.int16)], 0
        for chunk in reader.chunks():
            parts.append(chunk.codes[(chunk.codes != MISSING).any(axis=1)])
            if (rows := rows + len(parts[-1])) > most:
                raise InputError(f"{reader.label} has more than the limit of {most:,} rows")
        if rows < min_rows:
            raise InputError(f"{reader.label} has {rows} rows, and at least {min_rows} are needed")
        return np.concatenate(parts)

    def snapshot(self, min_rows: int, most: int) -> tuple[Codes, bytes]:
        """The rows and their `fingerprint`."""
        most = min(most, MAX_SITE_ROWS)
        if self.config.file is None:
            codes = self.read(min_rows, most=most)
            return codes, unordered_digest(codes)
        fingerprint = self.fingerprint()  # first, so that a change during the read shows later
        return self.read(min_rows, most=most), fingerprint

    def fingerprint(self) -> bytes:
        """Changes when the table does."""
        if self.config.file is None:
            return unordered_digest(self.read(0))
        try:
            with self.config.file.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise unreadable(self.config.file, error) from None


def unordered_digest(codes: Codes) -> bytes:
    """A database may return the same rows in any order."""
    return hashlib.sha256(np.sort(row_keys(codes)).tobytes()).digest()
