"""Joins all sites' rows into one padded list, while every site's row count stays secret.

A site packs each row's bits into a few words, and pads its list with zeros to the length of the
pooled list. The holders move each site's list down by the rows of the sites before it, with a
barrel shifter on shares, and add the lists up. So the costly scoring runs once for each real row,
however unequal the sites are.

Opens: masked values only.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.rounding import nearest_integer
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import mul
from smpc.protocols.share_conversion import from_bits, to_bits
from smpc.session import Session
from smpc.shares import Shared
from spn.disclosure.rounding import ROUNDED_TO
from spn.encoding import Codes, one_hot
from spn.limits import ROW_BITS
from spn.secure.validation.arithmetic import running_sums
from spn.validation.design import BATCH_ROWS, MAX_ROWS, Design, SiteRows
from spn.validation.reference import cells_of

_WORD_BITS = 54
_QUOTIENT_BITS = 60
_SHIFTED_AT_ONCE = 2**18
_MOST_WORDS = 2**25
"""Of all sites' padded lists, which may reach a holder at the same time. They take 512 MB."""


def _row_bits(design: Design) -> int:
    return len(design.predictor_values) + design.label_bits


def _row_words(design: Design) -> int:
    return -(-_row_bits(design) // _WORD_BITS)


def most_batches(design: Design, sites: int) -> int:
    return min(MAX_ROWS, _MOST_WORDS // (sites * _row_words(design))) // BATCH_ROWS


def give_counts(rows: SiteRows) -> Iterator[Elements]:
    """For `inputs.each(2)`."""
    yield field.from_integers([len(rows.codes), rows.without_outcome])


async def count_batches(session: Session, site_rows: Shared) -> Shared:
    """`batches_for` the sum of `site_rows`, as a vector of one."""
    # Rounding x + 1/2 to the nearest gives floor(x) + 1. The extra half row avoids ties.
    twice = (site_rows.sum()[None] + ROUNDED_TO // 2).scale(2) + (BATCH_ROWS + 1)
    quotient = twice.scale(round(2**_QUOTIENT_BITS / (2 * BATCH_ROWS)))
    return await nearest_integer(session, quotient, _QUOTIENT_BITS, ROW_BITS)


def give_rows(design: Design, rows: SiteRows, batches: int) -> Iterator[Elements]:
    """For `pool_rows`. A row's labels are the indicators of its cell."""
    labels = cells_of(design, rows)[:, None] == np.arange(design.cells)
    return give_labelled_rows(design, rows.codes, labels, batches)


def give_labelled_rows(
    design: Design, codes: Codes, labels: NDArray[np.bool_], batches: int
) -> Iterator[Elements]:
    """For `pool_rows`. `labels` is rows by the design's `label_bits`."""
    words = np.zeros((batches * BATCH_ROWS, _row_words(design)), np.int64)
    place_values = 1 << np.arange(_WORD_BITS)
    for start in range(0, len(codes), BATCH_ROWS):
        own = slice(start, min(start + BATCH_ROWS, len(codes)))
        predictors = one_hot(codes[own], design.sizes, np.int8)[:, design.predictor_values]
        bits = np.hstack([predictors, labels[own]])
        bits = np.pad(bits, ((0, 0), (0, -bits.shape[1] % _WORD_BITS)))
        words[own] = bits.reshape(len(bits), -1, _WORD_BITS) @ place_values
    yield field.from_integers(words)


async def _binary_digits(session: Session, x: Shared, digits: int) -> Shared:
    """Of integers 0 <= x < 2^digits, exactly, along a new first axis."""
    bits = await to_bits(session, x.scale(2) + 1, 0, digits + 1)
    return await from_bits(session, bits[1:], x.shape[-1])


async def _shifted(session: Session, lists: Shared, digits: Shared) -> Shared:
    """`lists` is sites by rows by words, and `digits` has each site's offset in binary."""
    for place in range(len(digits)):
        moved = Shared(np.roll(lists.elements, 1 << place, axis=1))
        lists += await mul(session, moved - lists, digits[place][:, None, None])
    return lists


async def pool_rows(
    session: Session, inputs: Inputs, design: Design, site_rows: Shared, batches: int
) -> Shared:
    """Rows by words. `site_rows` has each site's row count."""
    shape = batches * BATCH_ROWS, _row_words(design)
    offsets = running_sums(site_rows) - site_rows
    digits = await _binary_digits(session, offsets, shape[0].bit_length())
    pooled, waiting, done = Shared(field.zeros(shape)), [], 0
    async for given in inputs.one_by_one(*shape):
        waiting.append(given)
        end = done + len(waiting)
        if end == len(site_rows) or len(waiting) * given.elements.size >= _SHIFTED_AT_ONCE:
            pooled += (await _shifted(session, Shared.stack(waiting), digits[:, done:end])).sum()
            waiting, done = [], end
    return pooled


async def unpack(session: Session, design: Design, words: Shared) -> tuple[Shared, Shared]:
    """The predictors' indicators, values by rows, and the rows' labels, bits by rows."""
    bits = (await to_bits(session, words.transpose().scale(2) + 1, 0, _WORD_BITS + 1))[1:]
    word, place = np.divmod(np.arange(_row_bits(design)), _WORD_BITS)
    indicators = await from_bits(session, bits[place, word], len(words))
    return indicators[: -design.label_bits], indicators[-design.label_bits :]
