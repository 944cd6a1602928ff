"""Telling a site's people when a noisy job would read their table differently, and what to set."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from spn.encoding import Codes, row_keys

_BY_HAND = (
    "give merged cells a value in each row, remove notes and statistics, and give each patient an "
    "id in the first column"
)


def _unmatched(ours: Codes, theirs: Codes) -> int:
    """How many of our rows have no equal among theirs, each of which counts once."""
    rows = np.unique(row_keys(np.concatenate([ours, theirs])), return_inverse=True)[1]
    signs = np.repeat([1, -1], [len(ours), len(theirs)])
    return int(np.bincount(rows, signs).clip(0).sum())


def _candidates(layout: Layout) -> Iterator[tuple[str, object]]:
    """The settings that state what a job without noise has inferred from the rows."""
    if layout.grid.laid_out_by_hand:
        yield "header_row", layout.header_row
    if layout.grid.delimiter:
        yield "row_names", layout.row_names
        yield "multiline", True
    yield "decimal", "," if layout.decimal == "," else "."


def _as_yaml(changes: dict[str, object]) -> str:
    texts = {k: f'"{v}"' if isinstance(v, str) else str(v).lower() for k, v in changes.items()}
    return ", ".join(f"{key}: {text}" for key, text in texts.items())


def reading_difference(
    usual: Codes,
    layout: Layout,
    settings: RowByRowSettings,
    read: Callable[[RowByRowSettings], Codes],
) -> str | None:
    """A warning if `read` gives other rows than the `usual` ones, which were read with `layout`.

    It advises only settings that it has tried. The text holds counts, so it stays at the site.
    """

    def agrees(changes: dict[str, object]) -> bool:
        with suppress(InputError):
            codes = read(settings.model_copy(update=changes))
            return len(codes) == len(usual) and not _unmatched(usual, codes)
        return False

    try:
        noisy = read(settings)
    except InputError as error:
        problem = f"a job with noise would fail: {error}"
    else:
        if np.array_equal(noisy, usual):
            return None
        lost = _unmatched(usual, noisy)
        if not lost and len(noisy) == len(usual):
            return None
        problem = (
            f"a job with noise reads each row on its own, and would get {len(noisy):,} rows; of "
            f"the {len(usual):,} that a job without noise gets, {lost:,} would be changed or lost"
        )
    changes = dict(_candidates(layout))
    if agrees(changes):
        for key in list(changes):
            if agrees(fewer := {k: value for k, value in changes.items() if k != key}):
                changes = fewer
        return f"{problem}. Set `row_by_row: {{{_as_yaml(changes)}}}` for this data set"
    fixes = [_BY_HAND] if layout.grid.laid_out_by_hand else ["spell values as the schema does"]
    if layout.grid.delimiter:
        fixes.append("set `encoding` if the file is not UTF-8")
    if layout.grid.sheet:
        fixes.append(f"set `sheet: {layout.grid.sheet}`")
    return f"{problem}. No `row_by_row` setting mends all of it: {'; '.join(fixes)}"
