"""The presentation of a Table 1: its lines for people, and its records for the CSV."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.facts import job_facts
from fedspn.base.table1 import cells, wording
from fedspn.base.table1.records import Record

if TYPE_CHECKING:
    from fedspn.base.tabulation import Tabulation

Line = list[str]
_ERROR = "Rounded by up to"


def _value_label(result: "Tabulation", entry: Record) -> str:
    if "value" not in entry:
        return "(missing)"
    return str(result.labels.get(entry["column"], {}).get(entry["value"], entry["label"]))


def _summary_lines(summaries: Sequence[Record], *, exact: bool) -> Iterator[Line]:
    """For one column. Each line has its label, and a cell for each of these records."""
    yield ["Mean (SD)", *(cells.mean_text(each, exact=exact) for each in summaries)]
    if not exact:
        yield [_ERROR, *(cells.error_text(each, "mean", "sd") for each in summaries)]
    yield ["Median (quartiles)", *(cells.median_text(each, exact=exact) for each in summaries)]
    if not exact:
        yield [_ERROR, *(cells.error_text(s, "median", "q1", "q3") for s in summaries)]
    yield ["With a number", *(cells.count_text(each["count"]) for each in summaries)]
    if any(each["censored"] for each in summaries):
        yield ["Censored", *(cells.count_text(each["censored"]) for each in summaries)]


def _under(heading: str, lines: Sequence[Line]) -> list[Line]:
    return [["" if place else heading, *line] for place, line in enumerate(lines)]


def lines(result: "Tabulation") -> tuple[Line, list[Line]]:
    """The header, and a line for each summary and each value, with a cell for each group."""
    exact, groups = result.exact, [group["group"] for group in result.groups]
    values: dict[str, dict[str | None, Line]] = {}
    for entry in (*result.counts, *result.missing):
        own = values.setdefault(entry["column"], {})
        line = own.setdefault(entry.get("value"), [_value_label(result, entry)])
        line.append(cells.value_text(entry))
    summaries: dict[str, list[Record]] = {}
    for summary in result.summaries:
        if summary["group"] in groups:
            summaries.setdefault(summary["column"], []).append(summary)
    smd = {
        (d["column"], d["of"]): cells.difference_text(d, exact=exact) for d in result.differences
    }

    header = ["Column", "Value", *(wording.group_label(result, group) for group in result.groups)]
    body = [["Patients", "", *(cells.size_text(group, exact=exact) for group in result.groups)]]
    for column in dict.fromkeys([*values, *summaries]):
        parts = {"categories": list(values.get(column, {}).values())}
        if column in summaries:
            parts = {"means": list(_summary_lines(summaries[column], exact=exact))} | parts
        for of, part in parts.items():
            if (column, of) in smd:
                part[0].append(smd[column, of])
        joined = [line for part in parts.values() for line in part]
        body += _under(wording.title(result, column), joined)
    if smd:
        header.append("SMD")
    return header, [line + [""] * (len(header) - len(line)) for line in body]


def _difference_keys(result: "Tabulation", of: str) -> dict[str, Record]:
    return {
        entry["column"]: {"smd": entry["smd"], "smd_low": entry["low"], "smd_high": entry["high"]}
        for entry in result.differences
        if entry["of"] == of
    }


def _csv_records(result: "Tabulation") -> list[Record]:
    """Each count, with what it is of and its group's total. Then the summaries and the flow."""
    keys = ["column", "value", "label", "group", "count", "percent"]
    if result.privacy:
        keys += ["low", "high"]
    keys += ["percent_low", "percent_high"]
    of_group = {
        group["group"]: {
            "by": result.by,
            "group_label": wording.group_label(result, group),
            "patients": group["patients"],
            "patients_low": group.get("low"),
            "patients_high": group.get("high"),
        }
        for group in result.groups
    }

    def described(entry: Record, differences: dict[str, Record], part: str) -> Record:
        record = entry | {"column_title": wording.title(result, entry["column"])}
        if entry["group"] in of_group:
            record |= of_group[entry["group"]] | differences.get(entry["column"], {})
        return record | {"part": part}

    categories, means = _difference_keys(result, "categories"), _difference_keys(result, "means")
    records = [
        described({key: entry.get(key) for key in keys}, categories, part)
        for part, entries in (("counts", result.counts), ("missing", result.missing))
        for entry in entries
    ]
    records += [described(summary, means, "summaries") for summary in result.summaries]
    renamed = {"low": "patients_low", "high": "patients_high"}
    for step in result.flow:
        records.append({renamed.get(key, key): own for key, own in step.items()} | {"part": "flow"})
    return records


def _overall_table(result: "Tabulation") -> Table:
    overall, body = [summary for summary in result.summaries if summary["group"] is None], []
    for summary in overall:
        own = list(_summary_lines([summary], exact=result.exact))
        body += _under(wording.title(result, summary["column"]), own)
    note = f"This includes any patients with no value for {wording.title(result, result.by or '')}."
    return Table("All patients together", ["Column", "Value", "All"], body, overall, note)


def _flow_table(result: "Tabulation") -> Table:
    body = [
        [
            step["condition"] or "All patients",
            cells.count_text(step["patients"]),
            cells.excluded_text(step),
        ]
        for step in result.flow
    ]
    note = "A condition also excludes the patients for whom it is not known, as a cell is missing."
    return Table("Flow of patients", ["Condition", "Left", "Excluded"], body, result.flow, note)


def presentation(result: "Tabulation") -> Presentation:
    options = {
        "by": result.by,
        **{name: result.follow_up.get(name) for name in ("outcome", "time", "entry")},
        "dataset": result.dataset,
        "columns": ",".join(result.columns),
        "summary": ",".join(dict.fromkeys(each["column"] for each in result.summaries)),
    }
    facts = job_facts(
        result.job,
        datetime.fromisoformat(result.date) if result.date else None,
        result.sites or ["all that offered data"],
        purpose=result.purpose,
        cohort=result.cohort,
        options={name: value for name, value in options.items() if value},
        privacy=result.privacy,
        rounding=wording.rounding(result),
    )
    title = f"Table 1, by {wording.title(result, result.by)}" if result.by else "Table 1"
    tables = [Table(title, *lines(result), _csv_records(result))]
    if result.by and result.summaries:
        tables.append(_overall_table(result))
    if result.flow:
        tables.append(_flow_table(result))
    warnings = [*result.warnings, *wording.warnings(result)]
    notes = list(wording.notes(result))
    return Presentation(title, facts, tables=tables, notes=notes, warnings=warnings)
