"""A job's measurements and what each costs. All of it follows from the options."""

from dataclasses import dataclass

from spn.learning.options import Options

_COUNTS_PART, _OUTCOME_PART = 0.25, 0.4
_GRADIENT_PARTS = (0.15, 0.3, 0.55)
PARTS = 3
"""Of the stage, for each measurement: to choose it, to work it out, and to open it."""


@dataclass(frozen=True)
class Measurement:
    part: float
    """Of the job's budget. For any one row, the parts that it enters add up to 1."""
    held_out: bool = False


def measurements(options: Options) -> list[Measurement]:
    """A row is kept back, or not, by a coin of its own, so the scores can have a whole budget."""
    density = 1 - _OUTCOME_PART if options.outcome else 1
    parts = [density * _COUNTS_PART, density * (1 - _COUNTS_PART)]
    if options.outcome:
        parts += [_OUTCOME_PART * part for part in _GRADIENT_PARTS]
    return [*map(Measurement, parts), *[Measurement(1, held_out=True)] * bool(options.holdout)]
