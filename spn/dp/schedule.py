"""A job's measurements and what each costs. All of it follows from the options."""

from dataclasses import dataclass

from spn.learning.options import Options

_COUNTS_PART, _OUTCOME_PART = 0.25, 0.4
_GRADIENT_PARTS = (0.15, 0.3, 0.55)
_SURVIVAL_DENSITY_PARTS, _SURVIVAL_PARTS = (0.07, 0.18), (0.2, 0.07, 0.11, 0.16, 0.21)
"""The counts and the pairs; then the life table and the gradients."""
PARTS = 3
"""The steps of a job's stage for each measurement: choosing it, computing it and opening it."""


@dataclass(frozen=True)
class Measurement:
    part: float
    """Its fraction of the job's rho. The fractions that any one row enters add up to 1."""
    held_out: bool = False
    follow_up: bool = False
    """Whether it reads the patients' times and events. A survival model's others do not."""


def measurements(options: Options) -> list[Measurement]:
    """Return the job's measurements, in order.

    Each row is held out, or not, by its own coin. No row enters both the training and the scores,
    so by parallel composition the scores can use the whole of rho again.
    """
    density = 1 - _OUTCOME_PART if options.outcome else 1
    parts = [density * _COUNTS_PART, density * (1 - _COUNTS_PART)]
    if options.outcome:
        parts += [_OUTCOME_PART * part for part in _GRADIENT_PARTS]
    schedule = [Measurement(part) for part in parts]
    if options.time:
        schedule = [Measurement(part) for part in _SURVIVAL_DENSITY_PARTS]
        schedule += [Measurement(part, follow_up=True) for part in _SURVIVAL_PARTS]
    if options.holdout:
        schedule.append(Measurement(1, held_out=True))
    return schedule
