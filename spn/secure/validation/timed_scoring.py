"""`spn.validation.timed_reference.histograms` on shares.

It works as `scoring` does. Beside the indicators of each row's status, it counts each event's
weight and squared weight. All non-events have one weight, so theirs are multiplied in at the end.

Opens: masked values, and `bounded_total`'s bits.
"""

import math
from collections.abc import Awaitable, Callable, Iterator

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.range_check import bounded_total, with_rows
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import local_matmul, mul, reduce_degree
from smpc.session import Session
from smpc.shares import Shared
from spn.secure.validation import censoring, concordance
from spn.secure.validation.arithmetic import running_sums, zeros
from spn.secure.validation.pooling import give_labelled_rows, unpack
from spn.secure.validation.scoring import bin_digits, split_by
from spn.validation.concordance import SHAPE, TIME_BITS
from spn.validation.design import BATCH_ROWS, BIN_BITS, BINS, MAX_ROWS
from spn.validation.timed import STEPS, TimedDesign, TimedRows
from spn.validation.timed_reference import LOGIT_BINS, Histograms, labels, life_table

Scorer = Callable[[Shared], Awaitable[Shared]]
"""From the predictors' indicators, values by rows, to log cumulative hazards, times by rows."""
_ROWS_AT_ONCE = 2 * BATCH_ROWS


def give(
    design: TimedDesign, rows: TimedRows, batches: int, protocol: ProtocolVersion
) -> Iterator[Elements]:
    """For `pool_rows`, and then `pool_life_tables`."""
    yield from give_labelled_rows(design, rows.codes, labels(design, rows), batches)
    table = field.from_integers(life_table(design, rows).ravel())
    yield with_rows(protocol, table, len(rows.codes))


async def pool_life_tables(session: Session, inputs: Inputs, design: TimedDesign) -> Shared:
    """Raises ImplausibleInputError for a table that a site's rows cannot add up to."""
    shape = design.parts, len(design.times), STEPS + 1, 2
    row_length = math.sqrt(len(design.times) * (STEPS + 2))
    total = await bounded_total(session, inputs, math.prod(shape), row_length, MAX_ROWS)
    return total.reshape(*shape)


async def _planes(
    session: Session, design: TimedDesign, by_step: Shared, parts: Shared, bits: Shared
) -> Shared:
    """What each row adds at one time: three counts for each part, and then weights and squares."""
    weights = await censoring.look_up(session, by_step, bits[1], bits[2:])
    statuses = await mul(session, parts[:, None], bits[:2])
    if design.subgroups:
        own = await mul(session, weights[:, 1:], parts)
        weights = Shared.stack([Shared.concatenate([weights[n, :1], own[n]]) for n in range(2)])
    rows = parts.shape[1]
    counts = Shared.concatenate([statuses.transpose(1, 0, 2), parts[None]])
    return Shared.concatenate([counts.reshape(-1, rows), weights.reshape(-1, rows)])


def _by_log_odds(sums: Shared) -> Shared:
    """From bins of the log cumulative hazard to bins of the risk's log-odds. It is local."""
    up_to = Shared.concatenate([zeros(1, *sums.shape[1:]), running_sums(sums)])
    ends = up_to[np.searchsorted(LOGIT_BINS, np.arange(BINS + 1))]
    return ends[1:] - ends[:-1]


async def histograms(
    session: Session,
    design: TimedDesign,
    score: Scorer,
    lowest: int,
    words: Shared,
    table: Shared,
) -> Histograms[Shared]:
    """For the rows that `pool_rows` gave. No score is below `lowest`, or above minus that."""
    weights, times = await censoring.weights_of(session, design, table), len(design.times)
    planes = 3 * design.parts + 2 * design.populations
    low_digits = (BIN_BITS - math.floor(math.log2(planes))) // 2
    sums = [zeros(BINS >> low_digits, planes << low_digits) for _ in design.times]
    joint = zeros(*SHAPE)
    for start in range(0, len(words), _ROWS_AT_ONCE):
        predictors, bits = await unpack(session, design, words[start : start + _ROWS_AT_ONCE])
        parts, rows = bits[: design.parts], bits.shape[1]
        end = design.parts + 1 + TIME_BITS
        endings, bits = bits[design.parts : end], bits[end:].reshape(times, -1, rows)
        digits = await bin_digits(session, (await score(predictors)).reshape(-1), lowest)
        joint += await concordance.counted(session, parts.sum(), endings, digits[:, :rows])
        for at in range(times):
            own = digits[:, at * rows : (at + 1) * rows]
            added = await _planes(session, design, weights.by_step[..., at], parts, bits[at])
            low = await split_by(session, added, own[:low_digits])
            high = await split_by(session, zeros(1, rows) + 1, own[low_digits:])
            sums[at] += await local_matmul(high, low.transpose())

    reduced = (await reduce_degree(session, Shared.stack(sums))).reshape(times, BINS, planes)
    by_bin = _by_log_odds(reduced.transpose(1, 2, 0))
    by_part = by_bin[:, : 3 * design.parts].reshape(BINS, 3, -1, times).transpose(2, 0, 1, 3)
    counts = censoring.with_everyone(design, by_part).transpose(1, 2, 0, 3).reshape(BINS, 3, -1)
    of_events = by_bin[:, 3 * design.parts :].reshape(BINS, 2, -1)
    of_others = await mul(session, counts[:, :1], weights.by_step[:, -1].reshape(2, -1))
    both = Shared.stack([of_others, of_events]).transpose(2, 1, 0, 3)
    flags = weights.is_stable.reshape(-1), weights.is_late.reshape(-1)
    return Histograms(counts, both[0], both[1], *flags, await reduce_degree(session, joint))
