"""Why a site's table cannot serve the jobs with a time that it has been asked to join."""

from collections.abc import Iterator
from pathlib import Path

from fedspn.base.errors import InputError
from fedspn.base.files import load
from fedspn.base.tables.selection import Selection
from services.jobs.kinds import kind_of
from services.jobs.kinds.study import Study
from services.party.config import PartyConfig
from services.party.datasets import Dataset
from services.party.state.database import DATABASE_FILE
from services.steward.party_handle import open_party


def _asked_for(config: Path, dataset_name: str) -> set[tuple[str, ...]]:
    """The columns of time and entry that jobs have named."""
    if not (load(PartyConfig, config).state / DATABASE_FILE).exists():
        return set()
    asked = set[tuple[str, ...]]()
    with open_party(config) as handle:
        for entry in handle.state.jobs():
            spec = entry.spec
            if spec is None or (handle.name, dataset_name) not in zip(
                spec.cast.sites, spec.cast.datasets, strict=False
            ):
                continue
            if isinstance(kind := kind_of(entry.request), Study):
                asked.update(kind.follow_ups_at(handle.name, spec))
            elif columns := kind.follow_up_columns(spec):
                asked.add(columns)
    return asked


def follow_up_problems(config: Path, name: str, dataset: Dataset) -> Iterator[str]:
    """For the site's own people, as they count rows and quote cells."""
    for columns in sorted(_asked_for(config, name)):
        positions = [dataset.schema.position(column) for column in columns]
        if not all(at is not None and dataset.schema.fields[at].bins for at in positions):
            continue  # the schema has changed since
        try:
            dataset.select(Selection(follow_up=columns))
        except InputError as error:
            yield (
                f"{error}. Until then a job with this time fails, or with noise leaves out the "
                "rows that it cannot use"
            )
