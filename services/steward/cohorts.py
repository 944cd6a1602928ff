"""What an approver is shown of a job's cohort. It is worked out at the site, and stays there."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedspn.base.cohorts import Cohort, cohort_words
from fedspn.base.errors import InputError
from fedspn.base.schemas.centre_columns import RISK, lists_sites, names_a_centre
from fedspn.base.tables.read.ranges import Table
from fedspn.base.tables.selection import Selection, Selector
from fedspn.base.wire.manifests import schema_from
from fedspn.v1.job_pb2 import JobSpec
from fedspn.v1.model_pb2 import TrainingOptions
from services.party.config import Policy
from services.party.datasets import Dataset
from spn.disclosure.differencing import MAX_COMPARED, least_remainder
from spn.disclosure.rounding import WITHHELD_UP_TO
from spn.encoding import MISSING

Conditions = tuple[str, ...]
_ROWS_FOR_A_CONSTANT, _VALUES_FOR_A_CONSTANT = 20, 3
_SINGLES_OUT = (
    "{difference} Whoever sees those results may work out the records of these patients. A "
    "rejection tells the requester something too, so give no reason that depends on this count."
)


@dataclass
class CohortView:
    """Every count is of this site's table as it is today, and is None if that was not read."""

    conditions: list[str]
    words: str
    rows: int | None = None
    table_rows: int | None = None
    fewest_apart: int | None = None
    """The fewest rows that were found to part it from a combination of earlier cohorts."""
    apart_from: list[str] = field(default_factory=list)
    """The cohorts of that combination, in words."""
    same_as: list[str] = field(default_factory=list)
    """The earlier cohorts that have the very same rows here."""
    not_compared: int = 0
    """How many earlier cohorts were too old to compare, or do not fit this data set."""

    @property
    def _difference(self) -> str:
        rows = "1 row" if self.fewest_apart == 1 else f"{self.fewest_apart:,} rows"
        if not self.apart_from:
            return (
                f"No combination with other cohorts was found to leave fewer than its {rows} here."
            )
        return (
            f"Adding or subtracting the results for {' and '.join(self.apart_from)} leaves {rows} "
            "of this site."
        )

    def lines(self) -> dict[str, str]:
        """For the approver's summary."""
        size = ""
        if self.rows is not None:
            size = f" {self.rows:,} of this site's {self.table_rows:,} rows are in it."
        lines = {"Cohort": f"{self.words}.{size}"}
        if self.fewest_apart is not None:
            sentences = [self._difference]
            if self.same_as:
                sentences.append(f"Here it has the same rows as {' and '.join(self.same_as)}.")
            if self.not_compared:
                sentences.append(f"Other cohorts that could not be compared: {self.not_compared}.")
            lines["Other cohorts"] = " ".join(sentences)
        return lines

    def warnings(self, policy: Policy) -> list[str]:
        few = max(policy.min_rows, WITHHELD_UP_TO + 1)
        if self.fewest_apart is None or self.fewest_apart >= few:
            return []
        if self.apart_from:
            return [_SINGLES_OUT.format(difference=self._difference)]
        alone = f"Of this site's rows, the cohort has only {self.fewest_apart:,}."
        return [_SINGLES_OUT.format(difference=f"{alone} The other sites may have none.")]


def _comparable(dataset: Dataset, earlier: Mapping[Conditions, str]) -> dict[str, Cohort]:
    """By their words, the latest first. All patients count as a cohort, asked for yet or not."""
    cohorts = {"all patients": Cohort()}
    offered = {*dataset.schema.names, *(column.name for column in dataset.offered_dates)}
    for where, job in reversed(list(earlier.items())):
        with suppress(InputError):
            cohort = Cohort.of(dataset.schema, where)
            if offered.issuperset(cohort.columns) and len(cohorts) < MAX_COMPARED:
                cohorts[f'"{cohort.words}" ({job})'] = cohort
    return cohorts


def _compare(view: CohortView, own: Cohort, others: Mapping[str, Cohort], table: Table) -> None:
    members = own.members(table.codes, table.ranges)
    masks = {name: cohort.members(table.codes, table.ranges) for name, cohort in others.items()}
    if remainder := least_remainder(members, list(masks.values())):
        view.fewest_apart = remainder.rows
        view.apart_from = [list(masks)[place] for place in remainder.others]
        if own.conditions:
            view.same_as = [name for name, mask in masks.items() if np.array_equal(mask, members)]


def _centre_warnings(
    dataset: Dataset, spec: JobSpec, cohort: Cohort, table: Table | None
) -> Iterator[str]:
    used = set(dataset.schema.positions_of(schema_from(spec.schema_json)))
    used |= {each.position for each in cohort.conditions if each.position is not None}
    for position in sorted(used - dataset.withheld):
        column = dataset.schema.fields[position]
        codes = np.zeros(0) if table is None else table.codes[:, position]
        known = codes[codes != MISSING]
        if names_a_centre(column.name) or names_a_centre(column.title or ""):
            sign = "by its name"
        elif lists_sites(column, spec.cast.sites):
            sign = "as its values are the sites' names"
        elif (
            len(column.categories) >= _VALUES_FOR_A_CONSTANT
            and len(known) >= _ROWS_FOR_A_CONSTANT
            and known.min() == known.max()
        ):
            sign = "as all of this site's rows have the same value"
        else:
            continue
        yield (
            f"The column {column.name!r} seems to name the centre, {sign}. {RISK}. To prevent "
            "that, leave it out of the data set's `columns`."
        )


def review_open_job(
    dataset: Dataset,
    policy: Policy,
    spec: JobSpec,
    options: TrainingOptions,
    earlier: Mapping[Conditions, str],
) -> tuple[CohortView | None, list[str]]:
    """The view of a job that is not over, and its warnings. It reads the table.

    `earlier` has the conditions of other jobs without noise, the oldest first, each with the job's
    name. There is no view if neither they nor this job have a cohort.
    """
    where, schema = tuple(options.where), dataset.schema
    view = CohortView(list(where), cohort_words(schema, where))
    others = _comparable(dataset, {} if options.epsilon else earlier)
    try:
        own = Cohort.of(schema, where)
        needed = {
            name
            for cohort in (own, *others.values())
            for name in Selector(schema, Selection(cohort.texts)).ranges_needed
        }
        table = dataset.table(sorted(needed), row_by_row=bool(options.epsilon))
    except InputError:
        unread = "This site's table could not be read for the cohort; see `fedspn site check`."
        warnings = list(_centre_warnings(dataset, spec, Cohort(), None))
        return (view, [unread, *warnings]) if where else (None, warnings)
    warnings = list(_centre_warnings(dataset, spec, own, table))
    if not where and len(others) == 1:
        return None, warnings
    view.rows, view.table_rows = int(own.members(table.codes, table.ranges).sum()), len(table.codes)
    if not options.epsilon:
        _compare(view, own, others, table)
        view.not_compared = len(earlier) - (len(others) - 1)
    return view, [*view.warnings(policy), *warnings]


def recorded_view(
    spec: JobSpec, options: TrainingOptions, data: Mapping[str, Any] | None
) -> CohortView | None:
    """The view of any other job. `data` is what the site recorded when it read its table."""
    if not options.where:
        return None
    words, read = cohort_words(schema_from(spec.schema_json), options.where), data or {}
    return CohortView(list(options.where), words, read.get("cohort_rows"), read.get("rows"))


def with_job_columns(data: dict[str, Any] | None, spec: JobSpec) -> dict[str, Any] | None:
    """A data set's description, without the offered columns that the job does not use."""
    if data is None or not spec.schema_json:
        return data
    used = schema_from(spec.schema_json)
    return data | {"columns": [name for name in data["columns"] if used.position(name) is not None]}
