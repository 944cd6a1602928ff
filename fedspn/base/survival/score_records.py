"""Scores at a time as plain records. `evaluate`, `validate` and `site report` share them."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fedspn.base.calibration import risk_groups
from fedspn.base.errors import InputError
from fedspn.base.model_times import ModelTimes, checked_times
from fedspn.base.results import ModelInfo
from fedspn.base.validation.records import Record, count_of, estimate_record, wilson_interval
from fedspn.base.wire.options import checked_options
from spn.encoding import Codes, Floats, row_keys
from spn.options.common import TimeOptions
from spn.options.declaration import options_of
from spn.survival.follow_up import FollowUp
from spn.validation import censored
from spn.validation.opened import Estimate
from spn.validation.reference import Figure
from spn.validation.timed import AtTime, Group

_NO_OBSERVED = {"observed": None, "observed_low": 0.0, "observed_high": 1.0}


def time_options(model: ModelInfo) -> TimeOptions:
    """Those that a survival model was trained with."""
    given = model.options
    own = {name: given[name] for name in options_of(TimeOptions) if name in given}
    return checked_options(TimeOptions, own, "the model")


def scored_times(model: ModelTimes, at: float | Sequence[float] | None) -> tuple[float, ...]:
    """Each once, or by default the middle one of the model's usual times.

    Raises InputError for a time at which the model has no risk to score.
    """
    if at is None:
        return (model.usual[(len(model.usual) - 1) // 2],)
    if 0 in (times := checked_times(model, at)):
        raise InputError("every risk by time 0 is zero; give a later time to score")
    return tuple(dict.fromkeys(times))


def tied(risks: Floats, asked: Codes) -> Floats:
    """Equal rows get answers that differ by rounding. Each gets that of the first, so they tie."""
    _, first, own = np.unique(row_keys(asked), return_index=True, return_inverse=True)
    return np.asarray(risks[first[own.ravel()]])


def _observed(risk: float, error: float, known: int, step: float = 0) -> Record:
    """Wilson's interval, for as many uncensored patients as would give this standard error.

    It covers every risk that may have been rounded to this one.
    """
    rows = risk * (1 - risk) / error**2 if error and 0 < risk < 1 else known
    low, high = max(0, risk - step / 2), min(1, risk + step / 2)
    return {
        "observed": risk,
        "observed_low": wilson_interval(low * rows, (1 - low) * rows)[0],
        "observed_high": wilson_interval(high * rows, (1 - high) * rows)[1],
    }


def figure_record(name: str, figure: Figure) -> Record:
    """With no rounding, so it has no step."""
    estimate = None if figure is None else Estimate(float(figure[0]), math.sqrt(figure[1]), 0)
    record = estimate_record(name, estimate)
    del record[f"{name}_step"]
    return record


def _own_group(follow_up: FollowUp, risks: Floats, time: float, *, is_late: bool) -> Record:
    counts = np.bincount(censored.status_at(follow_up, time), minlength=3).tolist()
    curve, observed = censored.kaplan_meier(follow_up, time), _NO_OBSERVED
    if curve.is_known:
        observed = _observed(curve.risk, math.sqrt(curve.variance), sum(counts[:2]))
    # Those who entered late had survived until then, so a plain mean would be too low.
    is_weighted = curve.is_known and is_late
    return {
        "rows": len(risks),
        "events": counts[censored.EVENT],
        "non_events": counts[censored.NON_EVENT],
        "predicted": float(np.average(risks, weights=curve.parts if is_weighted else None)),
        **observed,
    }


def record_of_rows(follow_up: FollowUp, risks: Floats, time: float) -> Record:
    """For one or more rows that are at hand, and their predicted risks by `time`."""
    figures = censored.figures_at(follow_up, risks, time)
    record: Record = {"time": time, "enough_rows": figures["auc"] is not None}
    group = partial(_own_group, time=time, is_late=bool((follow_up.entry > 0).any()))
    record |= group(follow_up, risks)
    for name, figure in figures.items():
        record |= figure_record(name, figure)
    groups = risk_groups(risks, censored.ROWS_PER_GROUP)
    members = [groups == each for each in np.unique(groups) if record["enough_rows"]]
    return record | {"calibration": tuple(group(follow_up[m], risks[m]) for m in members)}


def _opened_group(group: Group, *, exact: bool) -> Record:
    known, observed = group.known, _NO_OBSERVED
    if (risk := group.observed) is not None:
        rows = known.events + known.non_events
        observed = _observed(risk.value, risk.standard_error, rows, risk.step)
    counts = {"rows": group.rows, "events": known.events, "non_events": known.non_events}
    shown = {name: count_of(count, exact=exact).value for name, count in counts.items()}
    return {**shown, "predicted": group.predicted, **observed}


def record_of_opened(found: AtTime, time: float, *, exact: bool) -> Record:
    """A site's own record has the estimates alone."""
    record: Record = {"time": time, "enough_rows": found.enough_rows}
    groups = [_opened_group(group, exact=exact) for group in found.groups]
    if groups:
        record |= groups[0]
    for name, estimate in found.estimates.items():
        record |= estimate_record(name, estimate)
    return record | {"calibration": tuple(groups[1:])} if groups else record
