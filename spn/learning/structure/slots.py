"""The size of a model's frame, and each site's part of it. Both follow from public figures."""

from collections.abc import Sequence

from spn.limits import MAX_LEAF_PARAMETERS
from spn.model.circuit import Frame
from spn.model.rat_spn import even_split

MOST_SUMS, WIDTH = 96, 16
MOST_PRODUCTS = MOST_SUMS // 2
_SUMS_A_COLUMN = 2
_FEWEST_SUMS = 4
"""A site could do little with fewer. With many sites, the last ones get no part instead."""


def site_frames(
    sizes: Sequence[int], sites: int, components: int, copies: int
) -> tuple[Frame, ...]:
    """The parts of the first sites, before an outcome makes so many `copies` of every node.

    Raises ValueError if there is no room beside the plain `components`.
    """
    leaves = MAX_LEAF_PARAMETERS // sum(sizes) // copies
    room, most = (leaves - components) // WIDTH, leaves - _FEWEST_SUMS * WIDTH
    if MOST_SUMS // copies < _FEWEST_SUMS:
        raise ValueError(
            f"a learned structure takes an outcome of at most {MOST_SUMS // _FEWEST_SUMS} values"
        )
    if room < _FEWEST_SUMS:
        remedy = f"at most {most:,} components, or " if most >= sites else ""
        raise ValueError(
            f"the schema's {sum(sizes):,} values leave no room for a learned structure beside "
            f"{components:,} components; give {remedy}fewer columns"
        )
    sums = min(MOST_SUMS // copies, room, max(_FEWEST_SUMS, _SUMS_A_COLUMN * len(sizes)))
    parts = even_split(sums, min(sites, sums // _FEWEST_SUMS))
    return tuple(Frame(part, WIDTH, part // 2) for part in parts)


def whole_frame(parts: Sequence[Frame], copies: int) -> Frame:
    sums, products = sum(part.sums for part in parts), sum(part.products for part in parts)
    return Frame(sums * copies, WIDTH, products * copies)
