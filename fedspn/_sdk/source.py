"""What a `Model` gets its answers from: a federation, or a file."""

from collections.abc import Callable
from typing import Protocol

from fedspn._sdk.call_context import CallContext
from fedspn.base.job_record import Traffic
from fedspn.base.results import ModelInfo
from spn.encoding import Codes, Floats
from spn.hazard.layout import SurvivalLayout
from spn.schema import Schema

Progress = Callable[[int, int], None]
"""Called with the private rows answered so far, and how many the question needs."""


class Source(Protocol):
    @property
    def schema(self) -> Schema: ...

    @property
    def info(self) -> ModelInfo: ...

    @property
    def layout(self) -> SurvivalLayout | None:
        """None unless it is a survival model."""

    @property
    def traffic(self) -> Traffic: ...

    def log_density(
        self, codes: Codes, context: CallContext, done: Callable[[int], None]
    ) -> Floats:
        """`done` is told the rows of each finished batch."""

    def block_log_densities(
        self, codes: Codes, context: CallContext, done: Callable[[int], None]
    ) -> Floats:
        """Of a survival model, as rows by the blocks of `spn.hazard.layout`."""

    def check_budget(self, rows: int, context: CallContext) -> None:
        """Raise unless so many rows are left."""

    def sample(
        self,
        evidence: Codes,
        count: int,
        seed: int | None,
        context: CallContext,
        progress: Progress,
    ) -> Codes: ...
