"""How a model is to be trained."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from spn.forest import Shape
from spn.limits import MAX_COMPONENTS
from spn.weighting import Weighting

Method = Literal["stack", "average", "joint"]


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = "stack"
    components: int | None = Field(default=None, ge=1, le=MAX_COMPONENTS)
    forest: tuple[Shape, ...] | None = Field(default=None, min_length=1, max_length=256)
    weighting: Weighting = "rank"
    iterations: int | None = Field(default=None, ge=1, le=10_000)
    tolerance: float | None = Field(default=None, gt=0)
    seed: int = Field(default=0, ge=0, lt=2**32)
    holdout: float | None = Field(default=None, gt=0, le=0.5)
    outcome: str | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.components and self.forest:
            raise ValueError("give components or a forest, not both")
        return self

    @property
    def most_iterations(self) -> int:
        return self.iterations or (300 if self.tolerance else 30)
