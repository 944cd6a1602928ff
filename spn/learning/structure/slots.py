"""The size of a model's frame, and each site's part of it. Both follow from public figures."""

from collections.abc import Sequence

from spn.limits import MAX_LEAF_PARAMETERS
from spn.model.circuit import Frame
from spn.model.rat_spn import even_split

MOST_SUMS, WIDTH = 96, 16
_SUMS_A_COLUMN = 2
_FEWEST_SUMS = 4
"""A site could do little with fewer. With many sites, the last ones get no part instead."""


def site_frames(sizes: Sequence[int], sites: int, components: int) -> tuple[Frame, ...]:
    """The parts of the first sites. Raises ValueError if the plain `components` leave no room."""
    room = (MAX_LEAF_PARAMETERS // sum(sizes) - components) // WIDTH
    if room < _FEWEST_SUMS:
        most = MAX_LEAF_PARAMETERS // sum(sizes) - _FEWEST_SUMS * WIDTH
        raise ValueError(
            f"the schema's {sum(sizes):,} values leave no room for a learned structure beside "
            f"{components:,} components; give at most {most:,} components, or fewer columns"
        )
    sums = min(MOST_SUMS, room, max(_FEWEST_SUMS, _SUMS_A_COLUMN * len(sizes)))
    parts = even_split(sums, min(sites, sums // _FEWEST_SUMS))
    return tuple(Frame(part, WIDTH, part // 2) for part in parts)


def whole_frame(parts: Sequence[Frame]) -> Frame:
    return Frame(sum(part.sums for part in parts), WIDTH, sum(part.products for part in parts))
