"""Scores the pooled rows, and counts them in a histogram of their log-odds.

A row's bin is found as binary digits. The high digits and the low digits each become a one-hot
vector, and the sum of their outer products over all rows is one matrix product. So 4,096 bins cost
about 200 multiplications a row. A padding row is in no cell, and adds nothing.

Opens: masked values only.
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import replace

import numpy as np

from smpc.errors import CorruptionError
from smpc.functions.logsumexp import logsumexp
from smpc.limits import FRACTION_BITS
from smpc.protocols.consistency import are_consistent
from smpc.protocols.multiplication import local_matmul, mul, reduce_degree
from smpc.protocols.share_conversion import from_bits, to_bits
from smpc.session import Session
from smpc.shares import Shared
from spn.model.circuit import Circuit
from spn.secure.model.batching import batch_rows
from spn.secure.model.evaluation import SharedParameters, log_density, root_terms
from spn.secure.validation.arithmetic import clip, zeros
from spn.secure.validation.pooling import unpack
from spn.validation.design import BIN_BITS, BINS, BINS_PER_LOGIT, Design

_Scorer = Callable[[Shared], Awaitable[Shared]]
"""From the predictors' indicators, values by rows, to each row's log-odds."""
_BIN_WIDTH = 2**FRACTION_BITS // BINS_PER_LOGIT
_BLUR_BITS = 14
"""Log-odds within 2^-14 of a bin's width from its edge may fall on either side."""
_SLICES_AT_ONCE, _MOST_ROWS_AT_ONCE = 4, 1280


async def _log_total(session: Session, x: Shared, lowest: int) -> Shared:
    return x[0] if len(x) == 1 else await logsumexp(session, x, lowest)


async def _scorer(
    session: Session, design: Design, circuit: Circuit, parameters: SharedParameters
) -> _Scorer:
    lowest, leaves = circuit.lowest_term, parameters.log_leaves
    others = np.delete(np.arange(design.classes), design.event)
    without_target = replace(parameters, log_leaves=leaves[:, design.predictor_values])

    async def odds_from(joint: Shared) -> Shared:
        return joint[design.event] - await _log_total(session, joint[others], lowest)

    async def by_class(predictors: Shared) -> Shared:
        """Each component belongs to one class, so it is in only that class's sum."""
        rows = predictors.transpose()
        joint = await log_density(session, circuit, without_target, rows, design.classes)
        return await odds_from(joint.reshape(design.classes, -1))

    async def by_whole_network(predictors: Shared) -> Shared:
        with_ones = Shared.concatenate([predictors, zeros(1, predictors.shape[1]) + 1]).transpose()
        joint = []
        for value in design.target_values:
            own = leaves[:, np.append(design.predictor_values, value)]
            given = replace(parameters, log_leaves=own)
            joint.append(await log_density(session, circuit, given, with_ones))
        return await odds_from(Shared.stack(joint))

    if design.target_is_outcome:
        return by_class
    if not circuit.is_flat:
        return by_whole_network
    targets = leaves[:, design.target_values].transpose()
    sides = [targets[design.event], await _log_total(session, targets[others], lowest)]

    async def by_component(predictors: Shared) -> Shared:
        """The event and its absence share one matrix product."""
        terms = await root_terms(session, circuit, without_target, predictors.transpose())
        with_event, without_event = [
            await logsumexp(session, terms + side[:, None], lowest) for side in sides
        ]
        return with_event - without_event

    return by_component


async def bin_digits(session: Session, logits: Shared, lowest: int) -> Shared:
    """Digits by rows, from the lowest digit up."""
    bits = FRACTION_BITS + (32 - lowest).bit_length()
    shifted = logits + BINS // 2 * _BIN_WIDTH
    within = await clip(session, shifted, 0, (BINS - 1) * _BIN_WIDTH, bits)
    low = _BIN_WIDTH.bit_length() - 1
    digits = await to_bits(session, within + _BIN_WIDTH // 2, low - _BLUR_BITS, low + BIN_BITS)
    return await from_bits(session, digits[_BLUR_BITS:], len(logits))


async def split_by(session: Session, indicators: Shared, digits: Shared) -> Shared:
    """Doubles the indicators for each digit. Those where it is 0 come first."""
    for place in range(len(digits)):
        where_set = await mul(session, indicators, digits[place])
        indicators = Shared.concatenate([indicators - where_set, where_set])
    return indicators


async def require_consistent(session: Session, parameters: SharedParameters) -> None:
    if not all(await are_consistent(session, parameters.matrices)):
        raise CorruptionError("the model's shares do not agree (run `fedspn models refresh`)")


async def histogram(
    session: Session, design: Design, circuit: Circuit, parameters: SharedParameters, words: Shared
) -> Shared:
    """As `spn.validation.reference.histogram`, for the rows that `pool_rows` gave."""
    await require_consistent(session, parameters)
    score = await _scorer(session, design, circuit, parameters)
    at_once = batch_rows(circuit, session.threshold, session.protocol)
    step = min(_SLICES_AT_ONCE * at_once, _MOST_ROWS_AT_ONCE)
    # The cells go with the low digits. The two factors are then about equally long.
    low_digits = (BIN_BITS - math.ceil(math.log2(design.cells))) // 2
    counts = zeros(BINS >> low_digits, design.cells << low_digits)
    for start in range(0, len(words), step):
        predictors, cells = await unpack(session, design, words[start : start + step])
        rows = cells.shape[1]
        logits = [await score(predictors[:, at : at + at_once]) for at in range(0, rows, at_once)]
        digits = await bin_digits(session, Shared.concatenate(logits), circuit.lowest_term)
        low = await split_by(session, cells, digits[:low_digits])
        high = await split_by(session, zeros(1, rows) + 1, digits[low_digits:])
        counts += await local_matmul(high, low.transpose())
    by_subgroup = (await reduce_degree(session, counts)).reshape(BINS, -1, 2).transpose(1, 0, 2)
    populations = Shared.concatenate([by_subgroup.sum()[None], by_subgroup])
    return populations[: design.populations].transpose(1, 2, 0)
