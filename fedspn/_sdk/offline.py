"""An exported model, which answers in this process."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.model import Model
from fedspn.base.errors import FedSpnWarning
from fedspn.base.model_file import ModelFile, read_model
from fedspn.base.results import Traffic
from spn.encoding import Codes, Floats
from spn.model.evaluation import log_density
from spn.model.rat_spn import build_circuit, mixtures
from spn.model.sampling import draw

_ROWS_AT_ONCE = 20_000


class _Offline:
    traffic = Traffic()

    def __init__(self, file: ModelFile) -> None:
        self.info, self.schema, self._parameters = file.info, file.table_schema, file.parameters
        self._circuit = build_circuit(self.schema.sizes, mixtures(self.info.components, 1))

    def log_density(
        self, codes: Codes, context: CallContext, done: Callable[[int], None]
    ) -> Floats:
        parts = []
        for start in range(0, len(codes), _ROWS_AT_ONCE):
            context.remaining()
            parts.append(
                log_density(self._circuit, self._parameters, codes[start:][:_ROWS_AT_ONCE])
            )
            done(len(parts[-1]))
        return np.concatenate([[], *parts]).clip(max=0)

    def check_budget(self, rows: int, context: CallContext) -> None:
        """A file has none."""

    def sample(
        self,
        evidence: Codes,
        count: int,
        seed: int | None,
        context: CallContext,
        progress: Callable[[int, int], None],
    ) -> Codes:
        rng = np.random.default_rng(seed)
        return draw(self._parameters, self.schema.sizes, count, rng, evidence)


def load(path: str | os.PathLike[str]) -> Model:
    """The model in a file of `Client.export_model`. It needs no federation, and has no budget."""
    model = Model(_Offline(read_model(Path(path))), None)
    for warning in model.info.warnings:
        warnings.warn(warning, FedSpnWarning, stacklevel=2)
    return model
