"""A pooled Table 1, from the counts that a job opened. Every format shows these records."""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from fedspn.base.count_ranges import NEAR_POINTS, Figure, group_figures, lone_count
from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.facts import job_facts
from fedspn.base.presentation.result import Result
from fedspn.base.schemas.titles import column_title, value_labels
from fedspn.base.wire.manifests import checked_table, options_from, schema_from
from fedspn.v1 import job_pb2
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.schema import Column

_ROUGH = 0.1
_WITHHELD = f"<={WITHHELD_UP_TO}"


@dataclass(frozen=True)
class Tabulation(Result):
    """A pooled Table 1. Every figure is over all its sites, and is rounded or noisy.

    A range surely holds the truth without noise, and is a 95% interval with it.

    Attributes:
        job: The id of the job that counted.
        by: The column whose values are the groups, if any.
        privacy: `epsilon` and `delta`, if the counts are noisy.
        groups: Each has `group`, its `label`, and about how many `patients` it has, from `low` to
            `high`. `patients` is None unless it is within 10% of all that range.
        counts: Each has `column`, `value`, its `label`, `group`, `count`, and `percent` of the
            known cells. A noisy count has a range from `low` to `high`. The true percentage is from
            `percent_low` to `percent_high`, and `percent` is None unless it is within 5 points of
            all that range. A withheld count is None, and so are its percentages.
        missing: The same for each column's empty cells, without `value`, `label` and percentages.
        ungrouped: Patients with no value for `by`, who are in no other count. None if there may
            be none.
        ungrouped_range: The fewest and the most of those, if there is a `by`.
        titles: What people call each column.
        labels: By column and value: what people call that value.
        sites: Whose patients were counted. Empty if the coordinator did not record that.
        dataset: The data set that the job named, if any.
        date: When the job was asked for, in ISO 8601.
        purpose: What its operator said it is for.
        warnings: The job's warnings.

    Example:
        >>> table = client.tabulate("x1")
        >>> [group["group"] for group in table.groups]
        ['false', 'true']
    """

    job: str
    by: str | None
    privacy: dict[str, float] | None
    groups: tuple[dict[str, Any], ...]
    counts: tuple[dict[str, Any], ...]
    missing: tuple[dict[str, Any], ...]
    ungrouped: int | None
    ungrouped_range: tuple[int, int] | None = None
    titles: dict[str, str] = field(default_factory=dict)
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    sites: tuple[str, ...] = ()
    dataset: str = ""
    date: str | None = None
    purpose: str = ""
    warnings: tuple[str, ...] = ()

    def presentation(self) -> Presentation:
        options = {"by": self.by, "dataset": self.dataset}
        facts = job_facts(
            self.job,
            datetime.fromisoformat(self.date) if self.date else None,
            self.sites or ["all that offered data"],
            purpose=self.purpose,
            options={name: value for name, value in options.items() if value},
            privacy=self.privacy,
            rounding="" if self.privacy else f"counts to the nearest {ROUNDED_TO}",
        )
        title = f"Table 1, by {_title(self, self.by)}" if self.by else "Table 1"
        table = Table(title, *lines(self), _records(self))
        return Presentation(
            title, facts, tables=[table], notes=[footnote(self)], warnings=self.warnings
        )


def _count_keys(count: Figure, *, noisy: bool) -> dict[str, Any]:
    if noisy:
        return {"count": count.value, "low": count.low, "high": count.high}
    return {"count": count.value}


def _percent_keys(percent: Figure | None) -> dict[str, Any]:
    figures = (percent.value, percent.low, percent.high) if percent else (None, None, None)
    return dict(zip(("percent", "percent_low", "percent_high"), figures, strict=True))


def _label(column: Column | None, value: str | None) -> str | None:
    if column is None or not column.categories:
        return value
    return column.categories[column.texts.index(value)].label or value


def tabulation_record(job: job_pb2.Job) -> Tabulation:
    schema, deviation = schema_from(job.counts.schema_json), job.counts.deviation
    table, options = checked_table(schema, job.request.by), options_from(job.request.options)
    by = schema.fields[table.by] if job.request.by else None
    columns = [schema.fields[place] for place in table.columns]
    opened = np.array(job.counts.counts[:-1]).reshape(table.groups, -1)
    ends, noisy = np.cumsum(table.sizes[table.columns] + 1)[:-1], bool(deviation)
    groups, counts, missing = [], [], []
    for group, line in zip(by.texts if by else [None], opened, strict=True):
        figures = group_figures([own.tolist() for own in np.split(line, ends)], deviation)
        size = {"patients": figures.size.value, "low": figures.size.low, "high": figures.size.high}
        groups.append({"group": group, "label": _label(by, group)} | size)
        for column, own, percents in zip(columns, figures.counts, figures.percents, strict=True):
            for value, count, percent in zip(column.texts, own[:-1], percents, strict=True):
                cell = {
                    "column": column.name,
                    "value": value,
                    "label": _label(column, value),
                    "group": group,
                }
                counts.append(cell | _count_keys(count, noisy=noisy) | _percent_keys(percent))
            missing.append(
                {"column": column.name, "group": group} | _count_keys(own[-1], noisy=noisy)
            )
    ungrouped = lone_count(job.counts.counts[-1], deviation)
    return Tabulation(
        job.request.job_id,
        by.name if by else None,
        {"epsilon": options.epsilon, "delta": options.privacy_delta} if options.epsilon else None,
        tuple(groups),
        tuple(counts),
        tuple(missing),
        int(ungrouped.value) if by and ungrouped.value else None,
        (int(ungrouped.low), int(ungrouped.high)) if by else None,
        titles={column.name: column_title(column) for column in schema.fields},
        labels={c.name: dict(zip(c.texts, value_labels(c), strict=True)) for c in schema.fields},
        sites=tuple(job.request.sites),
        dataset=job.request.dataset,
        date=datetime.fromtimestamp(job.request.created_at, UTC).isoformat(),
        purpose=job.request.purpose,
        warnings=tuple(dict.fromkeys(job.warnings)),
    )


def _title(result: Tabulation, column: str) -> str:
    return result.titles.get(column, column)


def _value_label(result: Tabulation, entry: dict[str, Any]) -> str:
    if "value" not in entry:
        return "(missing)"
    return result.labels.get(entry["column"], {}).get(entry["value"], entry["label"])


def _group_label(result: Tabulation, group: dict[str, Any]) -> str:
    if result.by is None:
        return "All"
    label = result.labels.get(result.by, {}).get(group["group"], group["label"])
    return f"{_title(result, result.by)} = {label}"


def _records(result: Tabulation) -> list[dict[str, Any]]:
    """Each count, followed by what it is of and its group's total."""
    keys = ["column", "value", "label", "group", "count", "percent"]
    if result.privacy:
        keys += ["low", "high"]
    keys += ["percent_low", "percent_high"]
    of_group = {
        group["group"]: {
            "by": result.by,
            "group_label": _group_label(result, group),
            "patients": group["patients"],
            "patients_low": group.get("low"),
            "patients_high": group.get("high"),
        }
        for group in result.groups
    }
    return [
        {key: entry.get(key) for key in keys}
        | {"column_title": _title(result, entry["column"])}
        | of_group[entry["group"]]
        for entry in (*result.counts, *result.missing)
    ]


def _interval_text(entry: dict[str, Any]) -> str:
    return f"{entry['low']:,} to {entry['high']:,}"


def _percent_text(entry: dict[str, Any]) -> str:
    """It has a decimal only where there is no noise, and the range is narrower than a point."""
    percent, low, high = entry["percent"], entry["percent_low"], entry["percent_high"]
    if percent is not None and "low" not in entry and high - low < 1:
        return f"{percent:.1f}%"
    if percent is not None and 0 < round(percent) < 100:
        return f"{round(percent)}%"
    return f"{math.floor(low)} to {math.ceil(high)}%"


def _cell_text(entry: dict[str, Any]) -> str:
    if entry["count"] is None:
        return _WITHHELD
    text = f"{entry['count']:,}"
    if "low" in entry:
        text += f" [{_interval_text(entry)}]"
    if "percent_low" in entry:
        text += f" ({_percent_text(entry)})"
    return text


def _size_text(group: dict[str, Any]) -> str:
    if group["patients"]:
        return f"about {group['patients']:,}"
    return _interval_text(group) if "low" in group else "too few"  # release 0.2 gave no range


def lines(result: Tabulation) -> tuple[list[str], list[list[str]]]:
    """The header, and a line for each value with a cell for each group."""
    names = [_group_label(result, group) for group in result.groups]
    columns: dict[str, dict[tuple[str | None, str], list[str]]] = {}
    for entry in (*result.counts, *result.missing):
        key = entry.get("value"), _value_label(result, entry)
        columns.setdefault(entry["column"], {}).setdefault(key, []).append(_cell_text(entry))
    body = [["Patients", "", *map(_size_text, result.groups)]]
    for column, values in columns.items():
        for place, ((_, label), cells) in enumerate(values.items()):
            body.append(["" if place else _title(result, column), label, *cells])
    return ["Column", "Value", *names], body


def _ungrouped_text(result: Tabulation) -> str:
    if result.by is None or result.ungrouped_range is None:
        return ""
    (low, high), by = result.ungrouped_range, _title(result, result.by)
    if result.ungrouped is None:
        return f" Patients without {by}, if there are any, are left out: up to {high:,}."
    interval = f" [{low:,} to {high:,}]" if result.privacy else ""
    return f" About {result.ungrouped:,}{interval} patients have no {by}, and are left out."


def footnote(result: Tabulation) -> str:
    if privacy := result.privacy:
        how = (
            f"Counts have noise for epsilon {privacy['epsilon']:g} and delta {privacy['delta']:g}, "
            "with 95% intervals in brackets."
        )
        reach = max((entry["high"] - entry["count"] for entry in result.counts), default=0)
        if reach > _ROUGH * min(group["patients"] or 0 for group in result.groups):
            how += (
                " With so few patients, a percentage that you work out from the counts may be off"
                " by ten points or more."
            )
        ranges = "a 95% interval"
    else:
        how = (
            f"Counts of {WITHHELD_UP_TO} or fewer are withheld, and the rest are rounded to the "
            f"nearest {ROUNDED_TO}."
        )
        ranges = "a range that holds it"
    return (
        f"{how} Percentages are of the patients with a value in that column. Where a percentage "
        f"is not known to within {NEAR_POINTS} points, or a total to within a tenth, {ranges} is "
        f"shown.{_ungrouped_text(result)}"
    )
