"""Training options, and the public shape of the model that follows from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from spn.circuit import Circuit
from spn.forest import Shape, Structure, build_circuit, even_split, mixtures
from spn.limits import MAX_COMPONENTS
from spn.weighting import Weighting

Method = Literal["stack", "average"]
DEFAULT_COMPONENTS = 300
_AVERAGED_STRUCTURES = 3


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

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.components and self.forest:
            raise ValueError("give components or a forest, not both")
        return self

    @property
    def most_iterations(self) -> int:
        return self.iterations or (300 if self.tolerance else 30)


@dataclass(frozen=True)
class Plan:
    """What every site knows about the model before it looks at its rows."""

    sizes: tuple[int, ...]
    sites: int
    options: Options

    def site_structures(self, site: int) -> tuple[Structure, ...]:
        options = self.options
        if options.forest:
            first = options.seed * 256
            return tuple(Structure(shape, first + i) for i, shape in enumerate(options.forest))
        components = options.components or DEFAULT_COMPONENTS
        if options.method == "average":
            return mixtures(components, _AVERAGED_STRUCTURES)
        if components < self.sites:
            raise ValueError(f"stack needs at least one component for each of {self.sites} sites")
        return mixtures(even_split(components, self.sites)[site], 1)

    def site_circuit(self, site: int) -> Circuit:
        return build_circuit(self.sizes, self.site_structures(site))

    @cached_property
    def structures(self) -> tuple[Structure, ...]:
        sites = range(self.sites if self.options.method == "stack" else 1)
        return tuple(structure for site in sites for structure in self.site_structures(site))

    @cached_property
    def circuit(self) -> Circuit:
        """Raises ValueError if the model would pass a limit."""
        return build_circuit(self.sizes, self.structures)
