"""A circuit on shares, in the log domain: `spn.evaluation` with secret parameters and rows."""

from dataclasses import dataclass

import numpy as np

from smpc.logsumexp import logsumexp
from smpc.multiplication import matmul
from smpc.session import Session
from smpc.shares import Shared
from spn.circuit import Circuit

_PADDING_GAP = 40
"""Nats below any real child, which makes a padding edge count for nothing."""


@dataclass(frozen=True)
class SharedParameters:
    """`Parameters` in fixed point."""

    log_leaves: Shared
    log_weights: Shared


async def log_density(
    session: Session, circuit: Circuit, parameters: SharedParameters, indicators: Shared
) -> Shared:
    """One fixed-point value for each row of `indicators`, whose cells must be one-hot or empty."""
    rows = len(indicators)
    lowest = circuit.lowest_log_value - _PADDING_GAP
    log_weights = Shared.concatenate([parameters.log_weights, Shared.fixed([lowest])])
    leaves = await matmul(session, parameters.log_leaves, indicators.transpose())
    values = Shared.concatenate([Shared.fixed(np.zeros((1, rows))), leaves])
    del leaves
    for layer in circuit.layers:
        terms = values[layer.left] + log_weights[layer.edge][..., None]
        if layer.right.any():
            terms += values[layer.right]
        sums = await logsumexp(session, terms.reshape(len(terms), -1), lowest)
        values = Shared.concatenate([values, sums.reshape(-1, rows)])
    return values[-1]
