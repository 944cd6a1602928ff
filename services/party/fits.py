"""Finished local EM, kept on disk while its job lasts, so that a restart does not repeat it."""

import io
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from services.party.checksummed import DamagedError, read_checked, write_checked
from spn.site import SiteFit

_FORMAT = 1


class FitStore:
    def __init__(self, state: Path) -> None:
        self._folder = state / "fits"
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def save(self, job_id: str, fit: SiteFit) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **{entry.name: getattr(fit, entry.name) for entry in fields(fit)})
        write_checked(self._folder / job_id, "fit", _FORMAT, buffer.getvalue())

    def load(self, job_id: str) -> SiteFit | None:
        try:
            body = read_checked(self._folder / job_id, "fit", _FORMAT)
        except (FileNotFoundError, DamagedError):
            return None
        with np.load(io.BytesIO(body), allow_pickle=False) as arrays:
            values: dict[str, Any] = {k: v if v.ndim else v.item() for k, v in arrays.items()}
        return SiteFit(**values)

    def remove(self, job_id: str) -> None:
        (self._folder / job_id).unlink(missing_ok=True)

    def keep_only(self, job_ids: set[str]) -> None:
        for path in self._folder.iterdir():
            if path.name not in job_ids:
                path.unlink()
