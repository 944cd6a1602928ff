"""An exported model, which answers in this process."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.model import Model
from fedspn.base.job_record import Traffic
from fedspn.base.model_file import ModelFile, read_model
from fedspn.base.warning_log import warn
from spn.encoding import Codes, Floats
from spn.hazard.layout import block_log_densities, entry_mixture
from spn.model.evaluation import log_density
from spn.model.rat_spn import build_circuit, mixtures
from spn.model.sampling import draw

_ROWS_AT_ONCE = 20_000


class _Offline:
    traffic = Traffic()

    def __init__(self, file: ModelFile) -> None:
        self.info, self.schema, self._parameters = file.info, file.table_schema, file.parameters
        self._whole, self.layout = self._parameters, file.layout
        if self.layout:
            self._parameters = entry_mixture(self.layout, self._whole)
        components = len(self._parameters.log_weights)
        self._circuit = build_circuit(self.schema.sizes, mixtures(components, 1))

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

    def block_log_densities(
        self, codes: Codes, context: CallContext, done: Callable[[int], None]
    ) -> Floats:
        assert self.layout is not None
        parts = []
        for start in range(0, len(codes), _ROWS_AT_ONCE):
            context.remaining()
            some = codes[start : start + _ROWS_AT_ONCE]
            parts.append(block_log_densities(self.layout, self._whole, some))
            done(len(some))
        return np.concatenate(parts)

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
    """Open an exported model. It answers in this process, with no federation and no budget.

    Args:
        path: A file that `Client.export_model` or `fedspn models export` wrote.

    Returns:
        The model.

    Raises:
        InputError: The file cannot be read, is damaged, or is of a newer format.

    Example:
        >>> import fedspn, tempfile
        >>> _ = client.train("noisy", epsilon=1, components=3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = client.export_model("noisy", f"{folder}/noisy.json")
        ...     offline = fedspn.load(f"{folder}/noisy.json")
        >>> len(offline.log_density(rows)) == len(rows)
        True
    """
    model = Model(_Offline(read_model(Path(path))), None)
    for warning in model.info.warnings:
        warn(warning)
    return model
