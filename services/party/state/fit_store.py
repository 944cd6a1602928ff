"""What a site has worked out alone, kept while its job lasts so that a restart repeats none."""

import io
import secrets
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from services.common.checksummed import DamagedError, read_checked, write_checked
from spn.encoding import Codes, Floats
from spn.hazard.regression import SiteHazards
from spn.hazard.support import SiteSupport
from spn.learning.holdout import Holdout
from spn.learning.learned_stack import SiteStructure
from spn.learning.local_em import SiteFit
from spn.learning.methods.joint import Sample
from spn.learning.training import Prepared
from spn.outcome.regression import QuadraticApproximation
from spn.outcome.site_check import SiteCheck

_FORMAT = 1
_NUMBERS = "numbers_"


@dataclass(frozen=True, repr=False)
class Snapshot:
    """A site's rows, as one job has read them."""

    codes: Codes
    """The cohort's rows, by the columns of the job's schema. There may be none."""
    key: bytes
    """Secret, and new for each job."""
    id: bytes = field(default_factory=lambda: secrets.token_bytes(15))
    """Random, and new each time that the table is read."""
    numbers: dict[int, Floats] = field(default_factory=dict)
    """By position in the job's schema, for its kind's `number_columns`. NaN where unknown."""
    remaining: tuple[int, ...] = ()
    """The rows of the whole table, and then the rows that are left after each condition."""


class FitStore:
    def __init__(self, state: Path) -> None:
        self._folder = state / "fits"
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def save(self, job_id: str, prepared: Prepared) -> None:
        parts = filter(None, vars(prepared).values())
        self._write(job_id, "fit", {k: v for part in parts for k, v in vars(part).items()})

    def load(self, job_id: str) -> Prepared | None:
        if (values := self._read(job_id, "fit")) is None:
            return None

        def part(kind: type) -> Any:
            names = {entry.name for entry in fields(kind)}
            return kind(**{name: values[name] for name in names}) if names <= set(values) else None

        return Prepared(
            part(SiteFit) or part(Sample),
            part(Holdout),
            part(QuadraticApproximation),
            part(SiteCheck),
            part(SiteHazards),
            part(SiteSupport),
            part(SiteStructure),
        )

    def save_snapshot(self, job_id: str, snapshot: Snapshot) -> None:
        """For a job with noise, which has no fit. It goes on with these rows after a restart."""
        key, id_ = (np.frombuffer(data, np.uint8) for data in (snapshot.key, snapshot.id))
        arrays: dict[str, Any] = {"codes": snapshot.codes, "key": key, "id": id_}
        arrays["remaining"] = np.array(snapshot.remaining, np.int64)
        arrays |= {f"{_NUMBERS}{position}": own for position, own in snapshot.numbers.items()}
        self._write(job_id, "snapshot", arrays)

    def load_snapshot(self, job_id: str) -> Snapshot | None:
        if (values := self._read(job_id, "snapshot")) is None:
            return None
        numbers = {
            int(name.removeprefix(_NUMBERS)): own
            for name, own in values.items()
            if name.startswith(_NUMBERS)
        }
        remaining = tuple(map(int, values.get("remaining", [len(values["codes"])])))
        key, id_ = values["key"].tobytes(), values["id"].tobytes()
        return Snapshot(values["codes"], key, id_, numbers, remaining)

    def save_study_snapshot(self, study_id: str, arrays: dict[str, Any]) -> None:
        self._write(study_id, "study-snapshot", arrays)

    def load_study_snapshot(self, study_id: str) -> dict[str, Any] | None:
        return self._read(study_id, "study-snapshot")

    def _write(self, job_id: str, kind: str, arrays: dict[str, Any]) -> None:
        np.savez(buffer := io.BytesIO(), **arrays)
        write_checked(self._folder / job_id, kind, _FORMAT, buffer.getvalue())

    def _read(self, job_id: str, kind: str) -> dict[str, Any] | None:
        try:
            body = read_checked(self._folder / job_id, kind, _FORMAT)
        except (FileNotFoundError, DamagedError):
            return None
        with np.load(io.BytesIO(body), allow_pickle=False) as arrays:
            return {name: x if x.ndim else x.item() for name, x in arrays.items()}

    def remove(self, job_id: str) -> None:
        (self._folder / job_id).unlink(missing_ok=True)

    def keep_only(self, job_ids: set[str]) -> None:
        for path in self._folder.iterdir():
            if path.name not in job_ids:
                path.unlink()
