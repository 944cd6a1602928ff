"""From an opened life table to the records of a `Tabulation`, which describes their keys."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fedspn.base.cohorts import ruled_out_values
from fedspn.base.schemas.titles import column_title, value_labels
from fedspn.base.survival import wording
from fedspn.v1.job_pb2 import Job
from spn.conditions import parse_condition
from spn.disclosure.rounding import WITHHELD_UP_TO
from spn.schema import Schema, number_text
from spn.survival.curves import Curve, log_rank, median_time, risk_curve, survival_curve
from spn.survival.interval_risks import IntervalRisks, group_counts, interval_risks
from spn.survival.life_table import LifeTablePlan

Record = dict[str, Any]
_DECIMALS, _MEDIAN_DIGITS = 6, 3


def _count(count: float) -> int | None:
    return None if math.isnan(count) else round(count)


def _figures(curve: Curve, interval: int) -> Record:
    figures = {key: float(own[interval]) for key, own in vars(curve).items()}
    return {key: None if math.isnan(own) else round(own, _DECIMALS) for key, own in figures.items()}


def _plain(time: float) -> float:
    """365, and not 365.0."""
    return int(time) if float(time).is_integer() else time


class OpenedCurves:
    def __init__(self, job: Job, schema: Schema, plan: LifeTablePlan) -> None:
        self._schema, self._plan, self._spec = schema, plan, plan.spec
        self._options, opened = job.request.options, job.counts.life_table
        table = plan.from_flat(np.array(opened.counts))
        counted = group_counts(plan, table, exact=self._options.exact, deviation=opened.deviation)
        names = (None,) if plan.by is None else schema.fields[plan.by].texts
        ruled_out = set(ruled_out_values(schema, self._options.where))
        self._groups: dict[str | None, IntervalRisks] = {
            name: interval_risks(counts)
            for code, (name, counts) in enumerate(zip(names, counted, strict=True))
            if (plan.by, code) not in ruled_out
        }
        self._survival = {name: survival_curve(group) for name, group in self._groups.items()}
        self._status = schema.fields[self._spec.outcome]
        self._causes = [self._status.texts[code] for code in self._spec.events]
        self._times = [_plain(edge) for edge in self._spec.edges]

    def _patients(self, count: float) -> int | None:
        return _count(np.nan_to_num(count) if self._options.exact else count)

    def _events(self, group: IntervalRisks, cause: int, interval: int) -> int | None:
        counts = group.counts
        return _count(counts.events[cause, interval]) if counts.is_shown[cause, interval] else None

    def _all_events(self, group: IntervalRisks, interval: int) -> int | None:
        each = [self._events(group, cause, interval) for cause in range(len(self._causes))]
        return None if None in each else sum(filter(None, each))

    def follow_up(self) -> Record:
        schema, spec = self._schema, self._spec
        event = wording.event_sentence(schema, spec)
        if len(spec.events) > 1:
            every = "; ".join(wording.status_text(schema, spec, code) for code in spec.events)
            no_event = wording.status_text(schema, spec, spec.censored)
            event = f"The competing events are {every}. Censored: {no_event}."
        return {
            "outcome": self._status.name,
            "events": self._causes,
            "censored": self._status.texts[spec.censored],
            "time": schema.names[spec.time],
            "entry": None if spec.entry is None else schema.names[spec.entry],
            "event_text": event,
            "time_title": wording.time_title(schema, spec),
        }

    def survival(self) -> Iterator[Record]:
        for name, group in self._groups.items():
            for interval, time in enumerate(self._times[1:]):
                counts = {
                    "at_risk": self._patients(group.counts.at_risk[interval + 1]),
                    "events": self._all_events(group, interval),
                }
                figures = _figures(self._survival[name], interval)
                yield {"group": name, "time": time} | figures | counts

    def incidence(self) -> Iterator[Record]:
        if not self._options.HasField("censored"):
            return
        for name, group in self._groups.items():
            for cause, event in enumerate(self._causes):
                curve = risk_curve(group, np.arange(len(self._causes)) == cause)
                for interval, time in enumerate(self._times[1:]):
                    record = {"group": name, "event": event, "time": time}
                    events = self._events(group, cause, interval)
                    yield record | _figures(curve, interval) | {"events": events}

    def curves(self) -> Iterator[Record]:
        for name, group in self._groups.items():
            curve, first = self._survival[name], int(group.used.argmax())
            record: Record = {
                "group": name,
                "patients": self._patients(group.counts.patients),
                "events": self._all_events(group, -1),
                "start": self._times[first],
                "at_risk": self._patients(group.counts.at_risk[first]),
            }
            has_estimates = not np.isnan(curve.estimate).all()
            for key, line in zip(
                ("median", "median_low", "median_high"), vars(curve).values(), strict=True
            ):
                median = median_time(line, self._spec.edges, first) if has_estimates else None
                record[key] = median and float(f"{median:.{_MEDIAN_DIGITS}g}")
            yield record

    def log_rank(self) -> Iterator[Record]:
        names, groups = list(self._groups), list(self._groups.values())
        for cause, event in enumerate(self._causes):
            if test := log_rank(groups, cause):
                yield {
                    "event": event,
                    "groups": [names[place] for place in test.groups],
                    "chi_squared": test.statistic,
                    "df": len(test.groups) - 1,
                    "p": test.p,
                }

    def _who(self, name: str | None) -> str:
        if name is None or self._plan.by is None:
            return "the cohort"
        column = self._schema.fields[self._plan.by]
        return (
            f"the group {column_title(column)} = {value_labels(column)[column.texts.index(name)]}"
        )

    def _group_warnings(self, name: str | None, group: IntervalRisks) -> Iterator[str]:
        who, counts, is_noisy = self._who(name), group.counts, bool(group.counts.deviation)
        few = "too few to tell from the noise" if is_noisy else f"{WITHHELD_UP_TO} or fewer"
        last, first = number_text(self._times[-1]), int(group.used.argmax())
        if not group.used.any():
            amount = "none" if self._options.exact else few
            yield f"{who} has no curve, as its patients at risk are {amount}"
            return
        for cause, code in enumerate(self._spec.events):
            event = wording.status_text(self._schema, self._spec, code)
            if not counts.is_shown[cause, -1]:
                yield (
                    f"{who} has few or no events of {event} up to time {last} ({few}), so only "
                    "an interval is given for their risk"
                )
            elif not counts.events[cause, -1]:
                yield f"{who} has no events of {event} up to time {last}"
        if np.isnan(self._survival[name].low).all():
            yield f"{who} is not followed up to any interval's end; the time needs finer bins"
        elif self._spec.entry is not None and (first or np.isnan(counts.at_risk[0])):
            start, end = (number_text(self._times[edge]) for edge in (first, first + 1))
            yield (
                f"few or none of {who} had entered by time {start}. Its curve is for patients who "
                f"have had no event by then, and takes the hazard to be constant from then to {end}"
            )

    def warnings(self) -> Iterator[str]:
        schema, spec = self._schema, self._spec
        yield from wording.event_warnings(schema, spec)
        for text in self._options.where:
            if schema.position(parse_condition(text).column) in (spec.outcome, spec.time):
                yield (
                    f"the condition {text!r} chooses patients by how their follow-up ended, so "
                    "the curves do not show the prospects of a patient at its start"
                )
        for name, group in self._groups.items():
            yield from self._group_warnings(name, group)
        if not any(
            g.counts.is_shown.any() and g.counts.events.any() for g in self._groups.values()
        ):
            yield (
                "if you expected more events, check which value is the event, and that "
                f"{schema.names[spec.time]!r} holds durations in the unit of its bins, not dates"
            )
