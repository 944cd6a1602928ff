"""What a stage opens, as data.

A party's session refuses to open any result whose name its stage has not declared, and an
approver's view and warnings are made from the same declarations. Values under a mask are not
listed: they are steps of a protocol, and tell nothing.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum


class Audience(Enum):
    OWN_SITE = "each site alone"
    HOLDERS = "the holders"
    PARTIES = "the holders and the sites"
    OPERATORS = "the holders, the coordinator and operators"
    PARTIES_AND_OPERATORS = "the holders, the sites, the coordinator and operators"
    MEMBERS = "every member"


class Protection(Enum):
    """What limits what an opened value can tell of a patient."""

    NO_DATA = "no data"
    """It does not depend on the rows of a site that follows the protocol."""
    NOISE = "noise"
    """Differential privacy."""
    ROUNDING = "rounding"
    """It is coarse, or small counts are withheld. That is no guarantee."""
    NONE = "none"
    """It is exact."""


@dataclass(frozen=True)
class Opening:
    name: str
    """As the protocol passes it to `open_result`."""
    value: str
    """What it is, in the words that an approver reads."""
    audience: Audience
    protection: Protection
    precision: str = ""
    """How it is rounded, or how much noise it has, as the end of a sentence."""

    @property
    def sentence(self) -> str:
        value = f"{self.value}, {self.precision}" if self.precision else self.value
        return f"To {self.audience.value}: {value}."


def noise_precision(epsilon: float, delta: float) -> str:
    return f"with noise for epsilon {epsilon:g} and delta {delta:g}"


def protections(openings: Iterable[Opening]) -> set[Protection]:
    """Those of the openings that depend on patients' rows."""
    return {opening.protection for opening in openings} - {Protection.NO_DATA}


MODEL_CHECK = Opening(
    "model check", "whether the new model is damaged", Audience.HOLDERS, Protection.NO_DATA
)
SUM_BOUNDS = Opening(
    "sum bounds",
    "whether a site's sums are too large for its rows",
    Audience.HOLDERS,
    Protection.NO_DATA,
)
"""What `bounded_total` opens."""
