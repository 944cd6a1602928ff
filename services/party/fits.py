"""What a site has worked out alone, kept while its job lasts so that a restart repeats none."""

import io
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from services.common.checksummed import DamagedError, read_checked, write_checked
from spn.holdout import Holdout
from spn.methods.joint import Sample
from spn.regression import Parabola
from spn.site import SiteFit
from spn.training import Prepared

_FORMAT = 1


class FitStore:
    def __init__(self, state: Path) -> None:
        self._folder = state / "fits"
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def save(self, job_id: str, prepared: Prepared) -> None:
        buffer, parts = io.BytesIO(), filter(None, vars(prepared).values())
        np.savez(buffer, **{name: value for part in parts for name, value in vars(part).items()})
        write_checked(self._folder / job_id, "fit", _FORMAT, buffer.getvalue())

    def load(self, job_id: str) -> Prepared | None:
        try:
            body = read_checked(self._folder / job_id, "fit", _FORMAT)
        except (FileNotFoundError, DamagedError):
            return None
        with np.load(io.BytesIO(body), allow_pickle=False) as arrays:
            values: dict[str, Any] = {k: v if v.ndim else v.item() for k, v in arrays.items()}

        def part(kind: type) -> Any:
            names = {entry.name for entry in fields(kind)}
            return kind(**{name: values[name] for name in names}) if names <= set(values) else None

        return Prepared(part(SiteFit) or part(Sample), part(Holdout), part(Parabola))

    def remove(self, job_id: str) -> None:
        (self._folder / job_id).unlink(missing_ok=True)

    def keep_only(self, job_ids: set[str]) -> None:
        for path in self._folder.iterdir():
            if path.name not in job_ids:
                path.unlink()
