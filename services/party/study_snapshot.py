"""The one copy of a site's table that serves every step of a study."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedspn.base.errors import InputError, JobError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.read.ranges import Table
from fedspn.base.tables.selection import EVERYTHING, SelectedRows, Selection, Selector
from fedspn.v1.model_pb2 import Manifest
from services.jobs.kind import JobKind
from services.party.context import PartyContext
from services.party.datasets import Dataset, unordered_digest
from services.party.state.data_provenance import begin_use, use_of
from spn.limits import MAX_SITE_ROWS

FollowUps = Sequence[tuple[str, ...]]
"""The `follow_up_columns` of the steps to which a site gives data."""
_READINGS = {False: "usual", True: "row_by_row"}
"""A step with noise reads row by row, so a study with and without noise stores both readings."""
_ANY_CONDITION = Selection(where=("",))
"""With it, the digest of a data set's settings covers its dates too."""


@dataclass(frozen=True, repr=False)
class PinnedDataset(Dataset):
    """A data set whose rows come from a study's snapshot, and never from the site's table."""

    arrays: dict[str, Any]

    def table(
        self,
        ranges: Sequence[str],
        *,
        min_rows: int = 0,
        most: int = MAX_SITE_ROWS,
        row_by_row: bool = False,
        follow_ups: Iterable[Sequence[str]] = (),
    ) -> Table:
        """The follow-up was checked when the snapshot was taken."""
        reading = _READINGS[row_by_row]
        if reading not in self.arrays:
            raise InputError("the study's snapshot was not read in the way that this step needs")
        codes = self.arrays[reading]
        if not row_by_row and not min_rows <= len(codes) <= most:
            raise InputError("the study's snapshot has too few or too many rows for this step")
        stored = list(self.arrays["range_names"])
        numbers = {name: self.arrays[f"{reading}_{stored.index(name)}"] for name in ranges}
        return Table(codes.copy(), numbers)

    def snapshot(
        self, selection: Selection, min_rows: int, most: int
    ) -> tuple[SelectedRows, bytes]:
        return self.select(selection, min_rows=min_rows, most=most), self.fingerprint()

    def fingerprint(self, selection: Selection = EVERYTHING) -> bytes:
        """It never changes."""
        return bytes(self.arrays["settings"].tobytes())


def _ranges_needed(
    dataset: Dataset, jobs: Sequence[JobKind], follow_ups: FollowUps, models: Sequence[Manifest]
) -> list[str]:
    times = tuple(name for columns in follow_ups for name in columns)
    names = set(Selector(dataset.schema, Selection(follow_up=times)).ranges_needed)
    for model in models:
        names.update(Selector(dataset.schema, Selection(tuple(model.options.where))).ranges_needed)
    for job in jobs:
        numbers = (column_position(dataset.schema, name) for name in job.number_columns)
        selection = Selection(tuple(job.request.options.where), numbers=tuple(numbers))
        names.update(Selector(dataset.schema, selection).ranges_needed)
    return sorted(names)


def _read(
    party: PartyContext,
    dataset: Dataset,
    jobs: Sequence[JobKind],
    follow_ups: FollowUps,
    models: Sequence[Manifest],
) -> dict[str, Any]:
    ranges = _ranges_needed(dataset, jobs, follow_ups, models)
    ways = {job.reads_row_by_row for job in jobs}
    ways |= {model.HasField("privacy") for model in models}
    arrays: dict[str, Any] = {
        "range_names": np.array(ranges, str),
        "settings": np.frombuffer(dataset.settings_digest(_ANY_CONDITION), np.uint8),
    }
    before = dataset.fingerprint() if len(ways) > 1 else None
    for row_by_row in ways:
        table = dataset.table(
            ranges,
            min_rows=party.config.policy.min_rows,
            row_by_row=row_by_row,
            follow_ups=follow_ups,
        )
        reading = _READINGS[row_by_row]
        arrays[reading] = table.codes
        arrays |= {f"{reading}_{place}": table.ranges[name] for place, name in enumerate(ranges)}
    if before is not None and dataset.fingerprint() != before:
        raise JobError(f"the table of site {party.name} changed while it was read; run it again")
    return arrays


def take(
    party: PartyContext,
    study: JobKind,
    jobs: Sequence[JobKind],
    follow_ups: FollowUps,
    models: Sequence[Manifest],
) -> None:
    """Reads the table for these steps, unless the study has done so before. It blocks.

    `models` are earlier ones whose kept-back rows a step must find again. Raises InputError if the
    table fails its checks.
    """
    study_id, name = study.request.job_id, party.dataset_name(study.request.dataset)
    if use_of(party.state.database, study_id):
        return
    dataset = party.datasets[name]
    arrays = _read(party, dataset, jobs, follow_ups, models)
    party.fits.save_study_snapshot(study_id, arrays)
    codes = next(arrays[reading] for reading in _READINGS.values() if reading in arrays)
    used = dataset.describe(len(codes))
    begin_use(party.state.database, study_id, name, study.subject(0), unordered_digest(codes), used)


def pinned(party: PartyContext, dataset: Dataset, study_id: str) -> PinnedDataset:
    """It blocks. A snapshot that is lost is never taken again, as the steps would then disagree."""
    if (arrays := party.fits.load_study_snapshot(study_id)) is None:
        raise JobError(f"site {party.name} does not have the study's snapshot; restart the study")
    if arrays["settings"].tobytes() != dataset.settings_digest(_ANY_CONDITION):
        raise JobError(
            f"site {party.name} has changed the schema or the settings of its data set since the "
            "study's snapshot; restart the study"
        )
    return PinnedDataset(dataset.config, dataset.schema, dataset.withheld, arrays)
