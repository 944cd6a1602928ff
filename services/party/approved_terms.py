"""What a person's approval is bound to: the policy, the columns and the data that were shown.

If any of them changes before the job has read its table, the approval lapses and the job waits for
a new one. An automatic approval is bound to nothing, as nobody was shown anything.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Self

from fedspn.base.errors import InputError
from fedspn.base.tables.selection import Selection, Selector
from services.party.config import Policy
from services.party.datasets import Dataset, table_digest
from services.party.state.applied_settings import changed_keys


def _data_digest(dataset: Dataset, *, noisy: bool, where: tuple[str, ...]) -> str:
    """Of a file's bytes, or of a query's rows. Empty if the table cannot be read."""
    with suppress(InputError, OSError):
        if (path := dataset.config.file) is None:
            # One at a time, as a study's steps may together have more than a cohort can.
            selectors = (Selector(dataset.schema, Selection((text,))) for text in where)
            needed = sorted({name for each in selectors for name in each.ranges_needed})
            return table_digest(dataset.table(needed, row_by_row=noisy)).hex()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _reading_digest(dataset: Dataset) -> str:
    """Of the schema and of every setting by which the table is read."""
    unread: Any = {"schema_file": True, "sql": {"url"}}
    parts = (
        dataset.config.model_dump_json(exclude=unread, exclude_defaults=True),
        dataset.schema.to_json(),
        dataset.schema.rules.model_dump_json(exclude_defaults=True),
    )
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


@dataclass(frozen=True)
class ApprovedTerms:
    policy: dict[str, Any]
    """Without its defaults."""
    reading_digest: str = ""
    data_digest: str = ""
    data: dict[str, Any] | None = None
    """As `Dataset.describe` gives it. None if the site gives the job no data."""

    @classmethod
    def now(
        cls,
        policy: Policy,
        dataset: Dataset | None,
        *,
        noisy: bool,
        count: bool,
        where: tuple[str, ...] = (),
    ) -> Self:
        """Reads the table. Its rows are counted only if `count` is set.

        The numbers and dates that the conditions in `where` are on count as data too.
        """
        document = policy.model_dump(mode="json", exclude_defaults=True)
        if dataset is None:
            return cls(document)
        digest = _data_digest(dataset, noisy=noisy, where=where)  # first, so a later change shows
        rows = None
        if count:
            with suppress(InputError):
                rows = len(dataset.read_row_by_row() if noisy else dataset.read(0))
        return cls(document, _reading_digest(dataset), digest, dataset.describe(rows))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(**json.loads(text))

    def to_json(self) -> str:
        return json.dumps(asdict(self), sort_keys=True)

    @property
    def digest(self) -> str:
        """Stands for all that an approval is bound to."""
        bound = [self.policy, self.reading_digest, self.data_digest]
        return hashlib.sha256(json.dumps(bound, sort_keys=True).encode()).hexdigest()

    def changes_since(self, earlier: "ApprovedTerms") -> list[str]:
        """What has changed, in words. Empty if an approval of `earlier` still holds."""
        changes = []
        if keys := changed_keys(earlier.policy, self.policy):
            changes.append(f"the site's policy ({', '.join(keys)})")
        if self.reading_digest != earlier.reading_digest:
            changes.append("the data set's columns, schema or settings")
        if self.data_digest != earlier.data_digest:
            changes.append("the table's contents")
        return changes

    @property
    def audit_facts(self) -> dict[str, Any]:
        return {
            "policy": self.policy,
            **(self.data or {}),
            "reading_digest": self.reading_digest,
            "data_digest": self.data_digest,
        }
