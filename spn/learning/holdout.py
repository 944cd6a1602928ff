"""Which rows a site keeps back from a job, to score the model on.

The choice rests on a key that is secret, and new for each job. With a public seed, or one key for
all jobs, two slightly different fractions would give two models that differ by one patient.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Codes, Floats, row_keys
from spn.learning.local_em import FitLimits
from spn.limits import MIN_ROWS_PER_COMPONENT

HOLDOUT_ROWS = 512


@dataclass(frozen=True, repr=False)
class Holdout:
    held_out: Codes
    held_out_weight: int
    """How many of the site's rows `held_out` stands for."""


def tickets(codes: Codes, key: bytes) -> Floats:
    """Return a secret uniform number in [0, 1) for each row, derived from `key`.

    A row gets the same number in whatever order a database returns the rows.
    """
    stream = hashlib.shake_256(b"holdout" + key).digest(8 * len(codes))
    drawn = np.empty(len(codes))
    drawn[np.argsort(row_keys(codes))] = np.frombuffer(stream, "<u8") / 2.0**64
    return drawn


def wanted_rows(rows: int, fraction: float, min_rows: int) -> int:
    """Return how many of `rows` rows to hold out.

    That is `fraction` of them, but at least the site's minimum (or half of the rows, if that is
    less), so that an opened score never describes just one or two rows.
    """
    return max(min(max(min_rows, MIN_ROWS_PER_COMPONENT), rows // 2), round(rows * fraction))


def kept_back(codes: Codes, count: int, key: bytes) -> NDArray[np.bool_]:
    """Return a mask of the `count` rows with the lowest secret numbers."""
    kept = np.zeros(len(codes), np.bool_)
    kept[np.argsort(tickets(codes, key))[:count]] = True
    return kept


def split(
    codes: Codes, fraction: float | None, terms: FitLimits, most: int = HOLDOUT_ROWS
) -> tuple[Codes, Holdout]:
    """Return the rows to train on, and the held-out rows of `choose`."""
    kept, weight = choose(codes, fraction, terms, most)
    return codes[~kept] if weight else codes, Holdout(codes[kept], weight)


def choose(
    codes: Codes, fraction: float | None, terms: FitLimits, most: int
) -> tuple[NDArray[np.bool_], int]:
    """Return a mask of at most `most` rows to hold out, and how many rows they stand for.

    The site always trains on at least `terms.min_trained_rows` rows. If it cannot spare enough, it
    holds out fewer, or none. It does not refuse, because the fraction at which it began to refuse
    would reveal its row count.
    """
    wanted = wanted_rows(len(codes), fraction, terms.min_rows) if fraction else 0
    wanted = min(wanted, len(codes) - max(terms.min_trained_rows, terms.fewest_fitted_rows))
    if wanted < wanted_rows(len(codes), 0, terms.min_rows):
        return np.zeros(len(codes), np.bool_), 0
    return kept_back(codes, min(wanted, most), terms.key), wanted


def split_by_coins(codes: Codes, fraction: float | None, key: bytes) -> tuple[Codes, Codes]:
    """Return the rows to train on and the held-out rows, by a secret coin for each row.

    Unlike in `split`, whether a row is held out does not depend on the other rows. Differential
    privacy needs that.
    """
    kept = kept_by_coins(codes, fraction, key)
    return codes[~kept], codes[kept]


def kept_by_coins(codes: Codes, fraction: float | None, key: bytes) -> NDArray[np.bool_]:
    """Return the mask of the rows that `split_by_coins` holds out."""
    return tickets(codes, key) < fraction if fraction else np.zeros(len(codes), np.bool_)
