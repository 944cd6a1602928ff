"""A site's own tables. The errors here may quote cells, and must not leave the site."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.files import load, read_bytes, unreadable
from fedspn.base.schemas.load import load_schema
from fedspn.base.tables.follow_up_check import check_follow_up
from fedspn.base.tables.formats.grid import Grid
from fedspn.base.tables.formats.omop_mapping import OmopMapping
from fedspn.base.tables.formats.sources import file_grids, sql_grid
from fedspn.base.tables.read.mapping import MappedReader, by_position, expected_words
from fedspn.base.tables.read.ranges import Table
from fedspn.base.tables.read.reader import TableReader
from fedspn.base.tables.read.row_by_row import RowByRowReader
from fedspn.base.tables.read.row_by_row_advice import reading_difference
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from fedspn.base.tables.selection import EVERYTHING, SelectedRows, Selection, Selector
from fedspn.v1.dataset_pb2 import DatasetOffer, OfferedDate
from services.party.config import DatasetConfig, Policy
from spn.encoding import Codes, row_keys
from spn.limits import MAX_SITE_ROWS
from spn.schema import DateColumn, Schema


@dataclass(frozen=True)
class Dataset:
    config: DatasetConfig
    schema: Schema
    withheld: frozenset[int]

    @classmethod
    def from_config(cls, config: DatasetConfig) -> "Dataset":
        schema = load_schema(config.schema_file)
        names = schema.names if config.columns is None else config.columns
        names = tuple(name for name in names if schema.date_column(name) is None)
        if unknown := [name for name in names if schema.position(name) is None]:
            raise InputError(f"{config.schema_file} has no column {unknown[0]!r} to offer")
        for position, mapping in by_position(schema, config.mapping).items():
            MappedReader(schema, schema.fields[position], None, mapping)  # to show mistakes now
        if config.sql and config.sql.omop:
            load(OmopMapping, config.sql.omop)
        offered = set(map(schema.position, names))
        return cls(
            config, schema, frozenset(i for i in range(len(schema.fields)) if i not in offered)
        )

    @property
    def offered_dates(self) -> list[DateColumn]:
        dates, listed = self.schema.rules.dates, self.config.columns
        return [c for c in dates if listed is None or c in map(self.schema.date_column, listed)]

    def offer(self, name: str) -> DatasetOffer:
        """What other members may know of the data set, which has this name."""
        return DatasetOffer(
            name=name,
            schema_json=self.schema.to_json(),
            withheld=[self.schema.names[position] for position in sorted(self.withheld)],
            dates=[
                OfferedDate(name=column.name, title=column.title or "", aliases=column.aliases)
                for column in self.offered_dates
            ],
        )

    def describe(
        self, rows: int | None, positions: Sequence[int] | None = None
    ) -> dict[str, object]:
        """For the site's own people. `positions` are those of a job's columns, by default all."""
        config, names = self.config, self.schema.names
        used = range(len(names)) if positions is None else positions
        sql = config.sql
        source = sql and (f"the OMOP mapping {sql.omop}" if sql.omop else f"the query {sql.query}")
        return {
            "source": source or str(config.file),
            "rows": rows,
            "columns": [names[place] for place in used if place not in self.withheld],
            "withheld": [names[place] for place in sorted(self.withheld)],
        }

    def reader(self, *, lenient: bool = False, ranges: Sequence[str] = ()) -> TableReader:
        config = self.config
        missing = lenient or config.invalid == "missing"
        options: dict[str, Any] = {
            "invalid_as_missing": missing,
            "unread": self.withheld,
            "mapping": config.mapping,
            "ranges": ranges,
            "unread_dates": [
                c.name for c in self.schema.rules.dates if c not in self.offered_dates
            ],
        }
        if config.file is not None:
            return TableReader.of_file(
                config.file, self.schema, config.sheet, config.encoding, **options
            )
        return TableReader([self._sql_grid(row_by_row=False)], self.schema, **options)

    def _sql_grid(self, *, row_by_row: bool) -> Grid:
        sql = self.config.sql
        assert sql is not None
        url = read_bytes(sql.url_file).decode().strip() if sql.url_file else str(sql.url)
        if sql.omop:
            from fedspn.base.tables.formats.omop import omop_grid  # SQLAlchemy is slow to import

            return omop_grid(url, load(OmopMapping, sql.omop), row_by_row=row_by_row)
        return sql_grid(url, sql.query, row_by_row=row_by_row)

    def read(
        self, min_rows: int, reader: TableReader | None = None, most: int = MAX_SITE_ROWS
    ) -> Codes:
        """The rows that hold at least one value."""
        return self.checked_table(reader or self.reader(), min_rows, most).codes

    def checked_table(self, reader: TableReader, min_rows: int, most: int = MAX_SITE_ROWS) -> Table:
        """The rows of `reader` that hold a value. Raises InputError for too few or too many."""
        parts, rows = list[Table](), 0
        for chunk in reader.chunks():
            parts.append(Table(chunk.codes, chunk.ranges).without_empty_rows())
            if (rows := rows + len(parts[-1].codes)) > most:
                raise InputError(f"{reader.label} has more than the limit of {most:,} rows")
        if rows < min_rows:
            raise InputError(f"{reader.label} has {rows} rows, and at least {min_rows} are needed")
        return Table.joined(parts, len(self.schema.fields), reader.range_names)

    def table(
        self,
        ranges: Sequence[str],
        *,
        min_rows: int = 0,
        most: int = MAX_SITE_ROWS,
        row_by_row: bool = False,
        follow_ups: Iterable[Sequence[str]] = (),
    ) -> Table:
        """Every patient, with the `ranges` of these columns. The rest is as in `select`.

        Each of `follow_ups` names a time and any entry to check, or is empty.
        """
        if row_by_row:
            return self._row_by_row_reader(self.config.row_by_row, ranges).table()
        reader = self.reader(ranges=ranges)
        table = self.checked_table(reader, min_rows, min(most, MAX_SITE_ROWS))
        for columns in filter(None, follow_ups):
            check_follow_up(reader, table, columns)
        return table

    def select(
        self,
        selection: Selection,
        *,
        min_rows: int = 0,
        most: int = MAX_SITE_ROWS,
        row_by_row: bool = False,
    ) -> SelectedRows:
        """A job's rows.

        The table's checks, `min_rows` and `most` apply to the whole table, so whether this fails
        never depends on who is in the cohort. `row_by_row` is for a job with noise, and has no such
        checks: it fails only for reasons that do not depend on the rows.
        """
        selector = Selector(self.schema, selection)
        table = self.table(
            selector.ranges_needed,
            min_rows=min_rows,
            most=most,
            row_by_row=row_by_row,
            follow_ups=[selection.follow_up],
        )
        return selector.select(table)

    def _row_by_row_reader(
        self, settings: RowByRowSettings, ranges: Sequence[str] = ()
    ) -> RowByRowReader:
        config = self.config
        if config.file is None:
            grids = [self._sql_grid(row_by_row=True)]
        else:
            words = expected_words(self.schema, config.mapping)
            grids = file_grids(config.file, words, config.sheet, config.encoding, settings)
        return RowByRowReader(
            grids,
            self.schema,
            settings,
            unread=self.withheld,
            mapping=config.mapping,
            ranges=ranges,
        )

    def read_row_by_row(self) -> Codes:
        """The rows for a noisy job, however few or many. None depends on another patient's.

        Raises InputError only for reasons that do not depend on the rows.
        """
        return self._row_by_row_reader(self.config.row_by_row).read()

    def row_by_row_warning(self, reader: TableReader, usual: Codes) -> str | None:
        """How a noisy job's rows differ from the `usual` ones of `reader`, and what to set."""
        return reading_difference(
            usual,
            reader.layout,
            self.config.row_by_row,
            lambda settings: self._row_by_row_reader(settings).read(),
        )

    def passes(self, policy: Policy) -> bool:
        """Whether a job could read the table. Other members learn this through `doctor`.

        If the data set requires privacy, only its header is checked, so no row has a say.
        """
        try:
            if self.config.require_privacy or policy.privacy.required:
                self._row_by_row_reader(self.config.row_by_row)
            else:
                self.read(policy.min_rows)
        except InputError:
            return False
        return True

    def snapshot(
        self, selection: Selection, min_rows: int, most: int
    ) -> tuple[SelectedRows, bytes]:
        """The rows for a job without noise, and their `fingerprint`."""
        if self.config.file is not None:
            fingerprint = self.fingerprint(selection)  # first, so that a change in the read shows
            return self.select(selection, min_rows=min_rows, most=most), fingerprint
        selector = Selector(self.schema, selection)
        table = self.table(
            selector.ranges_needed, min_rows=min_rows, most=most, follow_ups=[selection.follow_up]
        )
        return selector.select(table), table_digest(table) + self.settings_digest(selection)

    def fingerprint(self, selection: Selection = EVERYTHING) -> bytes:
        """Changes when the table does, or a setting by which it is read.

        It covers the rows outside the cohort too, so that a change does not show whose row it was.
        The first 32 bytes are the table's digest, which is all that release 0.2 pinned.
        """
        if self.config.file is None:
            return self.snapshot(selection, 0, MAX_SITE_ROWS)[1]
        try:
            with self.config.file.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise unreadable(self.config.file, error) from None
        return digest + self.settings_digest(selection)

    def settings_digest(self, selection: Selection) -> bytes:
        """Defaults are left out, so that a release with a new setting gives the same digest."""
        elsewhere = {"schema_file", "file", "sql", "require_privacy"}
        settings = [
            self.config.model_dump_json(exclude=elsewhere, exclude_defaults=True),
            self.schema.to_json(),
            self.schema.rules.model_dump_json(exclude={"dates"}, exclude_defaults=True),
        ]
        if selection.where:
            settings += [column.model_dump_json() for column in self.schema.rules.dates]
        return hashlib.sha256("\n".join(settings).encode()).digest()


def unordered_digest(codes: Codes) -> bytes:
    """A database may return the same rows in any order."""
    return hashlib.sha256(np.sort(row_keys(codes)).view(np.uint8).data).digest()


def table_digest(table: Table) -> bytes:
    """`unordered_digest`, of the ranges as well as the codes."""
    columns = [table.codes, *(own.view(np.int16) for own in table.ranges.values())]
    return unordered_digest(np.hstack(columns) if table.ranges else table.codes)
