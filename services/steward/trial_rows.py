"""Which of a site's rows its own model and the federation's are compared on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedspn.base.results import ModelInfo
from services.party.datasets import unordered_digest
from services.party.state.data_provenance import DataUse
from spn.encoding import MISSING, Codes, row_keys
from spn.learning.holdout import HOLDOUT_ROWS, kept_back
from spn.unused_columns import blanked

Places = NDArray[np.intp]
_FOLDS, _SAMPLED_ROWS = 5, 2048
_RETRAIN = "Train with --holdout, or pass --rows with patients that the table does not have."


@dataclass(frozen=True, repr=False)
class TrialRows:
    scored: Places
    folds: list[tuple[Places, slice]]
    """For each fit of the site's own model: the table's rows to fit, and its part of `scored`."""
    asked_rows: int
    """Queries are padded to this many rows, as their number is public."""
    source: str
    warning: str | None = None
    """Why the federation's figures may be too good."""


def _cross_validated(is_labelled: NDArray[np.bool_], warning: str | None) -> TrialRows:
    every = np.arange(len(is_labelled))
    order = np.random.default_rng(0).permutation(every)
    picked = order[is_labelled[order]][:_SAMPLED_ROWS]
    parts = [slice(fold, None, _FOLDS) for fold in range(_FOLDS)]
    folds = [(np.delete(every, picked[part]), part) for part in parts]
    source = f"of this site's table; its own model is cross-validated in {_FOLDS} folds"
    return TrialRows(picked, folds, _SAMPLED_ROWS, source, warning)


def rows_of_table(
    table: Codes, is_labelled: NDArray[np.bool_], model: ModelInfo, site: str, use: DataUse | None
) -> TrialRows:
    """`table` is as the training read it."""
    if site not in model.trained_by:
        return _cross_validated(is_labelled, None)
    if use is None:
        reason = "this site has no record of which rows it kept back"
    elif not use.held_out:
        reason = "this site kept no rows back"
    elif use.rows_digest != unordered_digest(table):
        reason = "the table has changed since, so the rows kept back cannot be found again"
    else:
        kept = kept_back(table, use.held_out, use.key)
        asked = _SAMPLED_ROWS if model.privacy else HOLDOUT_ROWS
        picked = np.random.default_rng(0).permutation(np.flatnonzero(kept & is_labelled))[:asked]
        source = "that this site kept back from both models"
        return TrialRows(picked, [(np.flatnonzero(~kept), slice(None))], asked, source)
    warning = f"The federation's model was trained on these rows, or most of them: {reason}."
    return _cross_validated(is_labelled, f"{warning} Its figures are too good. {_RETRAIN}")


def comparable(table: Codes, rows: Codes) -> Codes:
    """The table has no cells in a column that the site withholds, although a file may have."""
    return blanked(rows, np.flatnonzero((table == MISSING).all(axis=0)).tolist())


def rows_of_file(table: Codes, rows: Codes, is_labelled: NDArray[np.bool_], name: str) -> TrialRows:
    """Its `scored` are places in `rows`."""
    picked, warning = np.flatnonzero(is_labelled), None
    if seen := int(np.isin(row_keys(comparable(table, rows[picked])), row_keys(table)).sum()):
        warning = (
            f"{seen:,} of these rows equal a row of this site's table. If they are the same "
            "patients, the models were trained on them, and the figures are too good."
        )
    asked = -(-len(picked) // HOLDOUT_ROWS) * HOLDOUT_ROWS
    return TrialRows(picked, [(np.arange(len(table)), slice(None))], asked, f"of {name}", warning)
