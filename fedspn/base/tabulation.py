"""A pooled Table 1, from what a job opened. Every format shows these records."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from fedspn.base.cohorts import cohort_words
from fedspn.base.curves import display as curves_display
from fedspn.base.curves import wording as curves_wording
from fedspn.base.curves.records import OpenedCurves
from fedspn.base.curves.request import checked_life_table
from fedspn.base.errors import InputError
from fedspn.base.presentation.content import Presentation
from fedspn.base.presentation.result import Result
from fedspn.base.schemas.titles import column_title, value_labels
from fedspn.base.table1 import display, wording
from fedspn.base.table1.records import OpenedTable
from fedspn.base.wire.options import read_part
from fedspn.v1 import job_pb2
from spn.options.common import PrivacyOptions

if TYPE_CHECKING:
    import pandas as pd

_PARTS = (
    *("counts", "missing", "groups", "summaries", "differences", "flow"),
    *("survival", "incidence", "curves"),
)
_TEXT_KEYS = ("column", "value", "label", "group", "of", "condition", "event")


@dataclass(frozen=True)
class Tabulation(Result):
    """A pooled Table 1. Every figure is over all its sites, and is rounded, noisy or exact.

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
            all that range. A withheld count is None, and so are its percentages. A value that the
            cohort's conditions rule out is not listed.
        missing: The same for each column's empty cells, without `value`, `label` and percentages.
        ungrouped: Patients with no value for `by`, who are in no other count. None if there may
            be none.
        ungrouped_range: The fewest and the most of those, if there is a `by`.
        titles: What people call each column.
        labels: By column and value: what people call that value.
        sites: Whose patients were counted. Empty if the job did not record that.
        dataset: The data set that the job named, if any.
        date: When the job was asked for, in ISO 8601.
        purpose: What its operator said it is for.
        warnings: The job's warnings, and those about its curves.
        exact: Whether nothing is rounded or withheld. Each count's range is then the count.
        where: The cohort's conditions.
        columns: The columns that the job was limited to, if any.
        summaries: For each summarised `column` and each `group`, where None is all patients: the
            `count` of those with a number, how many cells are `censored`, and `mean`, `sd`, `q1`,
            `median` and `q3`. Each of those five has a range, as from `mean_low` to `mean_high`.
            Whatever is withheld is None.
        compared: The two groups of `differences`, if there are just two.
        differences: For each `column`, the absolute standardised difference `smd`, `of` its
            "categories" or its "means", from `low` to `high`. `smd` is None unless it is within
            0.05 of all that range, and if a count is withheld or noisy.
        flow: The `patients` at first and after each `condition`, from `low` to `high`, and how
            many it `excluded`, from `excluded_low` to `excluded_high`. It is empty with noise.
        cohort: The conditions in words, with titles and labels where the table has their columns.
        follow_up: With a time: the columns `outcome`, `time` and `entry`, the outcome's values for
            the `events` and for `censored`, and for people an `event_text` and a `time_title`.
        survival: For each `group` and each `time` that ends an interval: the `estimate` of having
            had no event, its 95% confidence interval from `low` to `high`, the patients `at_risk`,
            and the `events` so far. Whatever is withheld, or is beyond follow-up, is None.
        incidence: With `censored`: the same for the chance of having had each `event` first,
            without `at_risk`.
        curves: For each `group`: its `patients`, its `events` up to the last time, the `start` of
            its curve, those `at_risk` then, and the `median` time, from `median_low` to
            `median_high`. Each of those three is None if the curve does not reach it.
        log_rank: For each `event`, the test of whether its hazard differs between the `groups`:
            `chi_squared`, `df` and `p`.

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
    exact: bool = False
    where: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    summaries: tuple[dict[str, Any], ...] = ()
    compared: tuple[str, ...] = ()
    differences: tuple[dict[str, Any], ...] = ()
    flow: tuple[dict[str, Any], ...] = ()
    cohort: str = ""
    follow_up: dict[str, Any] = field(default_factory=dict)
    survival: tuple[dict[str, Any], ...] = ()
    incidence: tuple[dict[str, Any], ...] = ()
    curves: tuple[dict[str, Any], ...] = ()
    log_rank: tuple[dict[str, Any], ...] = ()

    def presentation(self) -> Presentation:
        table = display.presentation(self)
        return curves_display.presentation(self, table) if self.follow_up else table

    @property
    def methods(self) -> str:
        """How this table was made, in sentences for a paper's methods."""
        table = wording.methods(self)
        return f"{table} {curves_wording.methods(self)}" if self.follow_up else table

    def to_frame(self, part: str = "counts") -> "pd.DataFrame":
        """One part of the table as a DataFrame, with NaN for a figure that is not given.

        Args:
            part: "counts", "missing", "groups", "summaries", "differences" or "flow". With a
                time, also "survival", "incidence" or "curves".

        Returns:
            A row for each of that attribute's records. It is empty if the table has none.

        Raises:
            InputError: There is no such part.

        Example:
            >>> client.tabulate("x1").to_frame("groups")["group"].tolist()
            ['false', 'true']
        """
        import pandas as pd

        if part not in _PARTS:
            raise InputError(f"a table has no part {part!r}; it has {', '.join(_PARTS)}")
        frame = pd.DataFrame(list(getattr(self, part)))
        return frame.astype({key: float for key in frame.columns if key not in _TEXT_KEYS})


def _with_curves(table: Tabulation, opened: OpenedCurves) -> Tabulation:
    return replace(
        table,
        warnings=(*table.warnings, *opened.warnings()),
        follow_up=opened.follow_up(),
        survival=tuple(opened.survival()),
        incidence=tuple(opened.incidence()),
        curves=tuple(opened.curves()),
        log_rank=tuple(opened.log_rank()),
    )


def tabulation_record(job: job_pb2.Job) -> Tabulation:
    request, opened = job.request, OpenedTable(job)
    noise, by, ungrouped = read_part(PrivacyOptions, request.options), opened.by, opened.ungrouped()
    fields = opened.schema.fields
    table = Tabulation(
        request.job_id,
        by.name if by else None,
        {"epsilon": noise.epsilon, "delta": noise.privacy_delta} if noise.epsilon else None,
        tuple(opened.groups()),
        tuple(opened.counts()),
        tuple(opened.missing()),
        int(ungrouped.value) if by and ungrouped.value is not None else None,
        (int(ungrouped.low), int(ungrouped.high)) if by else None,
        titles={column.name: column_title(column) for column in fields},
        labels={c.name: dict(zip(c.texts, value_labels(c), strict=True)) for c in fields},
        sites=tuple(opened.result.sites or request.sites),
        dataset=request.dataset,
        date=datetime.fromtimestamp(request.created_at, UTC).isoformat(),
        purpose=request.purpose,
        warnings=tuple(dict.fromkeys(job.warnings)),
        exact=request.options.exact,
        where=tuple(request.options.where),
        columns=tuple(request.options.columns),
        summaries=tuple(opened.summaries()),
        compared=opened.compared(),
        differences=tuple(opened.differences()),
        flow=tuple(opened.flow()),
        cohort=cohort_words(opened.schema, request.options.where),
    )
    if plan := checked_life_table(opened.schema, request):
        return _with_curves(table, OpenedCurves(job, opened.schema, plan))
    return table
