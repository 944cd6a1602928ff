"""A pooled Table 1, from the counts that a job opened."""

import math
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import numpy as np

from fedspn.base import notebook
from fedspn.base.wire.manifests import checked_table, options_from, schema_from
from fedspn.v1 import job_pb2
from spn.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.schema import Column

_NORMAL_95, _ROUGH = 1.96, 0.1
_WITHHELD = f"<={WITHHELD_UP_TO}"


@dataclass(frozen=True)
class Tabulation:
    """Every figure is over all sites, and comes from the rounded or noisy counts alone."""

    job: str
    by: str | None
    privacy: dict[str, float] | None
    """`epsilon` and `delta`, if the counts are noisy."""
    groups: tuple[dict[str, Any], ...]
    """`group`, its `label`, and about how many `patients` it has, by its columns' median total."""
    counts: tuple[dict[str, Any], ...]
    """`column`, `value`, its `label`, `group`, `count`, and `percent` of the known cells.

    A withheld count is None. A noisy one has a 95% interval, from `low` to `high`.
    """
    missing: tuple[dict[str, Any], ...]
    """The same for each column's empty cells, without `value`, `label` and `percent`."""
    ungrouped: int | None
    """Patients with no value for `by`, who are in no other count."""

    def _repr_html_(self) -> str:
        return notebook.table(footnote(self), *lines(self))


def _figure(count: int, deviation: float) -> dict[str, Any]:
    if not deviation:
        return {"count": count or None}
    reach = _NORMAL_95 * deviation
    low, high = math.floor(count - reach), math.ceil(count + reach)
    return {"count": max(0, count), "low": max(0, low), "high": max(0, high)}


def _label(column: Column | None, value: str | None) -> str | None:
    if column is None or not column.categories:
        return value
    return column.categories[column.texts.index(value)].label or value


def tabulation_record(job: job_pb2.Job) -> Tabulation:
    schema, deviation = schema_from(job.counts.schema_json), job.counts.deviation
    table, options = checked_table(schema, job.request.by), options_from(job.request.options)
    by = schema.fields[table.by] if job.request.by else None
    opened = np.array(job.counts.counts[:-1]).reshape(table.groups, -1)
    ends = np.cumsum(table.sizes[table.columns] + 1)[:-1]
    groups, counts, missing = [], [], []
    for group, line in zip(by.texts if by else [None], opened, strict=True):
        totals = []
        for place, own in zip(table.columns.tolist(), np.split(line, ends), strict=True):
            column, known = schema.fields[place], int(np.maximum(own[:-1], 0).sum())
            for value, count in zip(column.texts, own.tolist(), strict=False):
                cell = {
                    "column": column.name,
                    "value": value,
                    "label": _label(column, value),
                    "group": group,
                }
                shown = known and (count or deviation)
                percent = round(100 * max(0, count) / known, 1) if shown else None
                counts.append(cell | _figure(count, deviation) | {"percent": percent})
            missing.append(
                {"column": column.name, "group": group} | _figure(int(own[-1]), deviation)
            )
            totals.append(max(0, int(own.sum())))
        groups.append(
            {"group": group, "label": _label(by, group), "patients": median_low(totals) or None}
        )
    return Tabulation(
        job.request.job_id,
        by.name if by else None,
        {"epsilon": options.epsilon, "delta": options.privacy_delta} if options.epsilon else None,
        tuple(groups),
        tuple(counts),
        tuple(missing),
        _figure(job.counts.counts[-1], deviation)["count"] if by else None,
    )


def _cell(entry: dict[str, Any]) -> str:
    if entry["count"] is None:
        return _WITHHELD
    interval = f" [{entry['low']:,} to {entry['high']:,}]" if "low" in entry else ""
    percent = (
        "" if entry.get("percent") is None else f" ({entry['percent']:.{int(not interval)}f}%)"
    )
    return f"{entry['count']:,}{interval}{percent}"


def lines(result: Tabulation) -> tuple[list[str], list[list[str]]]:
    """The header, and a line for each value with a cell for each group."""
    names = [f"{result.by} = {g['label']}" if result.by else "All" for g in result.groups]
    columns: dict[str, dict[tuple[str | None, str], list[str]]] = {}
    for entry in (*result.counts, *result.missing):
        key = entry.get("value"), entry.get("label", "(missing)")
        columns.setdefault(entry["column"], {}).setdefault(key, []).append(_cell(entry))
    sizes = [f"about {g['patients']:,}" if g["patients"] else "too few" for g in result.groups]
    body = [["Patients", "", *sizes]]
    for column, values in columns.items():
        for place, ((_, label), cells) in enumerate(values.items()):
            body.append([column * (not place), label, *cells])
    return ["Column", "Value", *names], body


def footnote(result: Tabulation) -> str:
    if privacy := result.privacy:
        how = (
            f"Counts have noise for epsilon {privacy['epsilon']:g} and delta {privacy['delta']:g}, "
            "with 95% intervals in brackets."
        )
        reach = max((entry["high"] - entry["count"] for entry in result.counts), default=0)
        if reach > _ROUGH * min(group["patients"] or 0 for group in result.groups):
            how += " With so few patients, a percentage may be off by ten points or more."
    else:
        how = (
            f"Counts of {WITHHELD_UP_TO} or fewer are withheld, and the rest are rounded to the "
            f"nearest {ROUNDED_TO}."
        )
    left_out = (
        f" About {result.ungrouped:,} patients have no {result.by}." if result.ungrouped else ""
    )
    return f"{how} Totals, and percentages of the known cells, come from these counts.{left_out}"
