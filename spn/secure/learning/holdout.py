"""Scoring the rows that sites kept back, and opening only their pooled mean."""

from collections.abc import Iterator

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.division import QUOTIENT_FRACTION_BITS, divide
from smpc.limits import FRACTION_BITS
from smpc.protocols.inputs import Inputs
from smpc.protocols.opening import open_result
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import one_hot, padded
from spn.learning.holdout import Holdout
from spn.learning.plan import Plan
from spn.model.circuit import Circuit
from spn.secure.model.batching import batch_rows
from spn.secure.model.evaluation import SharedParameters, log_density

_SHARE_BITS = 28
_OPENED_BITS = 14
_NEARLY_ZERO = 2.0**-10


def _scored_circuit(plan: Plan) -> Circuit:
    return plan.base_circuit if plan.survival else plan.circuit


def batches(plan: Plan, threshold: int) -> list[int]:
    """How many rows each site brings to each batch."""
    step = max(1, batch_rows(_scored_circuit(plan), threshold) // plan.sites)
    return [min(step, plan.holdout_rows - start) for start in range(0, plan.holdout_rows, step)]


def give_rows(plan: Plan, threshold: int, holdout: Holdout) -> Iterator[Elements]:
    """Yield a site's held-out rows as indicators, batch by batch, padded with empty rows."""
    ends = np.cumsum(batches(plan, threshold))[:-1]
    for codes in np.split(padded(holdout.held_out, plan.holdout_rows), ends):
        yield field.from_integers(one_hot(codes, plan.sizes, np.int8))


def give(plan: Plan, threshold: int, holdout: Holdout) -> Iterator[Elements]:
    """Yield a site's inputs to `mean_log_density`: its rows, their weights, and its own weight.

    Padding rows have weight zero.
    """
    yield from give_rows(plan, threshold, holdout)
    held = len(holdout.held_out)
    yield field.from_floats((np.arange(plan.holdout_rows) < held) / max(held, 1), FRACTION_BITS)
    yield field.from_integers([holdout.held_out_weight])


async def mean_log_density(
    session: Session, inputs: Inputs, plan: Plan, parameters: SharedParameters
) -> float | None:
    """The sites' mean log-densities, weighted by their sizes, to about four decimals.

    For a survival model, `parameters` are those of its patients at entry.

    None if no site could spare a row: every weight is then zero, and so is the mean.
    """
    columns, values, circuit = [], sum(plan.sizes), _scored_circuit(plan)
    for rows in batches(plan, session.threshold):
        indicators = (await inputs.each(rows, values)).reshape(-1, values)
        scores = await log_density(session, circuit, parameters, indicators)
        columns.append(scores.reshape(plan.sites, -1).transpose())
    weighted = (
        Shared.concatenate(columns) * (await inputs.each(plan.holdout_rows)).transpose()
    ).sum()
    means = await truncate(session, weighted, FRACTION_BITS)

    sizes = (await inputs.each(1))[:, 0]
    fractions = await divide(session, sizes, sizes.sum()[None])
    fractions = await truncate(session, fractions, QUOTIENT_FRACTION_BITS - _SHARE_BITS)
    pooled = (means * fractions).sum()[None]
    rounded = await truncate(session, pooled, FRACTION_BITS + _SHARE_BITS - _OPENED_BITS)
    mean = float(
        field.to_floats(await open_result(session, rounded, "holdout score"), _OPENED_BITS)[0]
    )
    return mean if mean < -_NEARLY_ZERO else None
