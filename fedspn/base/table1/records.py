"""From what a job opened to the records of a `Tabulation`, which describes their keys."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from fedspn.base.cohorts import ruled_out_values
from fedspn.base.count_ranges import Figure, Group, group_figures, lone_count
from fedspn.base.table1 import differences
from fedspn.base.table1.wire import checked_summaries, estimates
from fedspn.base.wire.manifests import checked_table, schema_from
from fedspn.v1.job_pb2 import Job
from fedspn.v1.tabulation_pb2 import TableResult, TableSummary
from spn.schema import Column

Record = dict[str, Any]


def _label(column: Column | None, value: str | None) -> str | None:
    if column is None or not column.categories:
        return value
    return column.categories[column.texts.index(value)].label or value


def _range_keys(name: str, figure: Any) -> Record:
    """`figure` is None, or has a `value`, a `low` and a `high`."""
    values = (figure.value, figure.low, figure.high) if figure else (None, None, None)
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


class OpenedTable:
    def __init__(self, job: Job) -> None:
        self._job, self.result = job, TableResult.FromString(job.result)
        self.schema = schema = schema_from(job.counts.schema_json)
        self._table = table = checked_table(schema, job.request.by)
        self._exact, self._deviation = job.request.options.exact, job.counts.deviation
        self.by = schema.fields[table.by] if job.request.by else None
        self._columns = [schema.fields[place] for place in table.columns]
        self._names: tuple[str | None, ...] = self.by.texts if self.by else (None,)
        self._opened = np.array(job.counts.counts[:-1]).reshape(table.groups, -1)
        self._ruled_out = {
            (schema.names[position], schema.fields[position].texts[code])
            for position, code in ruled_out_values(schema, job.request.options.where)
        }

    @cached_property
    def _groups(self) -> dict[str | None, Group]:
        ends = np.cumsum(self._table.sizes[self._table.columns] + 1)[:-1]
        return {
            name: group_figures(
                [own.tolist() for own in np.split(line, ends)], self._deviation, exact=self._exact
            )
            for name, line in zip(self._names, self._opened, strict=True)
        }

    @cached_property
    def _summaries(self) -> dict[tuple[str, str | None], TableSummary]:
        """By column and group."""
        cells, found = checked_summaries(self.schema, self._job.request).cells, {}
        for cell, summary in zip(cells, self.result.summaries, strict=True):
            group = None if cell.group is None else self._names[cell.group]
            found[self.schema.names[cell.column], group] = summary
        return found

    def _count(self, opened: int) -> Figure:
        return lone_count(opened, self._deviation, exact=self._exact)

    def _count_keys(self, count: Figure) -> Record:
        if self._deviation:
            return {"count": count.value, "low": count.low, "high": count.high}
        return {"count": count.value}

    def ungrouped(self) -> Figure:
        return self._count(self._job.counts.counts[-1])

    def groups(self) -> Iterator[Record]:
        for name, group in self._groups.items():
            size = {"patients": group.size.value, "low": group.size.low, "high": group.size.high}
            yield {"group": name, "label": _label(self.by, name)} | size

    def counts(self) -> Iterator[Record]:
        for name, group in self._groups.items():
            for column, own, percents in zip(
                self._columns, group.counts, group.percents, strict=True
            ):
                for value, count, percent in zip(column.texts, own[:-1], percents, strict=True):
                    if (column.name, value) in self._ruled_out:
                        continue
                    cell = {"column": column.name, "value": value, "label": _label(column, value)}
                    figures = self._count_keys(count) | _range_keys("percent", percent)
                    yield cell | {"group": name} | figures

    def missing(self) -> Iterator[Record]:
        for name, group in self._groups.items():
            for column, own in zip(self._columns, group.counts, strict=True):
                yield {"column": column.name, "group": name} | self._count_keys(own[-1])

    def summaries(self) -> Iterator[Record]:
        for (column, group), summary in self._summaries.items():
            record: Record = {"column": column, "group": group}
            record["count"] = self._count(summary.count).value
            record["censored"] = self._count(summary.censored).value
            for name, figure in estimates(summary).items():
                record |= _range_keys(name, figure)
            yield record

    def flow(self) -> Iterator[Record]:
        conditions, before = (None, *self._job.request.options.where), None
        for condition, opened in zip(conditions, self.result.remaining, strict=False):
            left, excluded = self._count(opened), None
            if before:
                fewest, most = max(before.low - left.high, 0), before.high - left.low
                excluded = Figure(fewest if fewest == most else None, fewest, most)
            counts = {"patients": left.value, "low": left.low, "high": left.high}
            yield {"condition": condition} | counts | _range_keys("excluded", excluded)
            before = left

    def compared(self) -> tuple[str, ...]:
        """The two groups, if `by` has two values, or the counts show patients in just two."""
        if self.by is None:
            return ()
        names = self.by.texts
        if len(names) > 2 and not self._deviation:
            names = tuple(n for n, line in zip(names, self._opened, strict=True) if line.any())
        return names if len(names) == 2 else ()

    def differences(self) -> Iterator[Record]:
        if not (names := self.compared()):
            return
        one, other = (self._groups[name].counts for name in names)
        for column, first, second in zip(self._columns, one, other, strict=True):
            possible = [(column.name, value) not in self._ruled_out for value in column.texts]
            pair = (list(compress(counts, possible)) for counts in (first, second))
            found = differences.of_categories(*pair, noisy=bool(self._deviation))
            yield {"column": column.name, "of": "categories"} | asdict(found)
        for name in dict.fromkeys(column for column, _ in self._summaries):
            both = [estimates(self._summaries[name, group]) for group in names]
            means, sds = ([own for each in both if (own := each[key])] for key in ("mean", "sd"))
            found = differences.of_means(means, sds) if len(sds) == 2 else differences.Difference()
            yield {"column": name, "of": "means"} | asdict(found)
