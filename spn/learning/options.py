"""How a model is to be trained."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from spn.learning.weighting import Weighting
from spn.limits import MAX_COMPONENTS
from spn.model.rat_spn import RatShape

Method = Literal["stack", "average", "joint"]
DEFAULT_DELTA = 1e-6


class Privacy(BaseModel):
    """With no epsilon, there is no noise."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    epsilon: float | None = Field(default=None, ge=0.001, le=1e6)
    delta: float | None = Field(default=None, ge=1e-15, le=0.1)

    @model_validator(mode="after")
    def _delta_needs_epsilon(self) -> Self:
        if self.delta and not self.epsilon:
            raise ValueError("delta goes with epsilon; give both, or neither")
        return self

    @property
    def privacy_delta(self) -> float:
        return self.delta or DEFAULT_DELTA


class Options(Privacy):
    method: Method = "stack"
    components: int | None = Field(default=None, ge=1, le=MAX_COMPONENTS)
    forest: tuple[RatShape, ...] | None = Field(default=None, min_length=1, max_length=256)
    weighting: Weighting = "rank"
    iterations: int | None = Field(default=None, ge=1, le=10_000)
    tolerance: float | None = Field(default=None, gt=0)
    seed: int = Field(default=0, ge=0, lt=2**32)
    holdout: float | None = Field(default=None, gt=0, le=0.5)
    outcome: str | None = Field(default=None, min_length=1)
    event: str | None = None

    @model_validator(mode="after")
    def _event_needs_outcome(self) -> Self:
        if self.event is not None and self.outcome is None:
            raise ValueError("an event is a value of the outcome; give the outcome too")
        return self

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.components and self.forest:
            raise ValueError("give components or a forest, not both")
        if self.epsilon and self.forest:
            raise ValueError("epsilon trains a flat mixture; give components, and no forest")
        return self

    @property
    def most_iterations(self) -> int:
        return self.iterations or (300 if self.tolerance else 30)
