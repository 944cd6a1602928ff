"""Scoring the rows that sites kept back, and opening only their pooled mean."""

import numpy as np

from smpc import field
from smpc.dealing import share_each
from smpc.division import QUOTIENT_FRACTION_BITS, divide
from smpc.limits import FRACTION_BITS
from smpc.opening import open_value
from smpc.session import Session
from smpc.shares import Shared
from smpc.truncation import truncate
from spn.batching import batch_rows
from spn.circuit import Circuit
from spn.encoding import MISSING, one_hot
from spn.secure.evaluation import SharedParameters, log_density
from spn.site import HOLDOUT_ROWS, SiteFit

_SHARE_BITS = 28
_OPENED_BITS = 14


async def mean_log_density(
    session: Session, circuit: Circuit, parameters: SharedParameters, fit: SiteFit
) -> float:
    """The sites' mean log-densities, weighted by their sizes, to about four decimals.

    Every site submits HOLDOUT_ROWS rows. Its padding rows are empty and have weight zero.
    """
    held = len(fit.held_out)
    codes = np.full((HOLDOUT_ROWS, len(circuit.sizes)), MISSING, np.int16)
    codes[:held] = fit.held_out
    row_weights = (np.arange(HOLDOUT_ROWS) < held) / held
    sites = len(session.everyone)
    step = max(1, batch_rows(circuit, session.threshold) // sites)
    columns = []
    for start in range(0, HOLDOUT_ROWS, step):
        own = field.from_integers(one_hot(codes[start : start + step], circuit.sizes, np.int8))
        indicators = Shared.concatenate(await share_each(session, own))
        scores = await log_density(session, circuit, parameters, indicators)
        columns.append(scores.reshape(sites, -1).transpose())
    weights = Shared.stack(await share_each(session, field.from_floats(row_weights, FRACTION_BITS)))
    weighted = (Shared.concatenate(columns) * weights.transpose()).sum()
    means = await truncate(session, weighted, FRACTION_BITS)

    sizes = Shared.concatenate(
        await share_each(session, field.from_integers([fit.held_out_weight]))
    )
    fractions = await divide(session, sizes, sizes.sum()[None])
    fractions = await truncate(session, fractions, QUOTIENT_FRACTION_BITS - _SHARE_BITS)
    pooled = (means * fractions).sum()[None]
    rounded = await truncate(session, pooled, FRACTION_BITS + _SHARE_BITS - _OPENED_BITS)
    return float(field.to_floats(await open_value(session, rounded), _OPENED_BITS)[0])
