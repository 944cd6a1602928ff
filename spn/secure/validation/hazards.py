"""A survival model's log cumulative hazards by given times, on shares.

It works out only the blocks of the intervals that begin before the last time.
Opens: masked values only.
"""

import numpy as np

from smpc.functions.logsumexp import logsumexp_within
from smpc.limits import FRACTION_BITS
from smpc.session import Session
from smpc.shares import Shared
from spn.hazard.layout import SurvivalLayout
from spn.model.circuit import Circuit
from spn.secure.model.batching import batch_rows
from spn.secure.model.evaluation import SharedParameters, log_density
from spn.secure.validation.arithmetic import clip

BOUND = 90
"""No result is further from zero."""
_LOWEST, _HIGHEST = -30, 20
"""An interval's log-hazard is kept between these. Beyond them, a risk is 0 or 1 all the same."""
_ABSENT = -55
"""The log of the part of an interval that begins after the time."""


async def log_cumulative_hazards(
    session: Session,
    layout: SurvivalLayout,
    circuit: Circuit,
    model: SharedParameters,
    times: tuple[float, ...],
    predictors: Shared,
) -> Shared:
    """Times by rows, from the predictors' indicators as values by rows."""
    parts = layout.parts_before(times)
    needed = np.flatnonzero(parts.any(axis=1))
    blocks = np.concatenate([1 + needed, 1 + layout.intervals + needed])
    components = np.arange(len(model.log_weights)).reshape(layout.blocks, -1)[blocks].ravel()
    leaves = model.log_leaves[components][:, layout.predictor_values]
    chosen = SharedParameters(leaves, model.log_weights[components])
    step, hazards = batch_rows(circuit, session.threshold, session.protocol), []
    for start in range(0, predictors.shape[1], step):
        rows = predictors[:, start : start + step].transpose()
        sums = await log_density(session, circuit, chosen, rows, len(blocks))
        at_risk_and_events = sums.reshape(2, len(needed), -1).transpose(0, 2, 1)
        hazards.append(at_risk_and_events[1] - at_risk_and_events[0])
    bits = FRACTION_BITS + (64 - circuit.lowest_term).bit_length()
    limits = _LOWEST << FRACTION_BITS, _HIGHEST << FRACTION_BITS
    clipped = await clip(session, Shared.concatenate(hazards).transpose(), *limits, bits)
    log_parts = Shared.fixed(np.log(np.maximum(parts[needed], np.exp(_ABSENT))))
    return await logsumexp_within(session, clipped[:, None] + log_parts[..., None], BOUND)
