"""Moving a secret to a fresh sharing, with other parties or another threshold if need be.

Enough holders of the old sharing each share their share, and everyone interpolates (Desmedt and
Jajodia, 1997). Old and new shares cannot be combined.

With more dealers than are needed, a damaged old share must not become part of the new sharing. So
the parties first open by how much each spare dealer's share misses the others' polynomial: one
random combination for each, times a secret random factor. That is zero unless a share is damaged,
and then tells only whose it is.

Range: any field elements. Rounds: 1, and 4 more if there are spare dealers.
Opens: nothing, or with spare dealers the randomised differences described above.
"""

from collections.abc import Mapping

from smpc.algebra import field, shamir
from smpc.algebra.field import Elements
from smpc.errors import CorruptionError
from smpc.protocols.dealing import Dealing, random_shared
from smpc.protocols.multiplication import mul
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared


async def _damaged_point(
    session: Session, dealt: Mapping[int, Elements], old_threshold: int
) -> int | None:
    """Return the old point of a damaged share, or None. `dealt` maps each old point to a vector."""
    points, needed = list(dealt), old_threshold + 1
    weights = field.random(session.public, (len(dealt[points[0]]), 1))
    combined = {point: field.matmul(x[None], weights)[0] for point, x in dealt.items()}
    basis = {point: combined[point] for point in points[:needed]}
    misses = Shared.concatenate(
        [
            Shared(combined[point]) - Shared(shamir.interpolate(field, basis, point))
            for point in points[needed:]
        ]
    )
    factor = await random_shared(session, (1,))
    opened = await open_result(session, await mul(session, misses, factor), "share errors")
    errors = dict(zip(points, [*field.zeros((needed, 1)), *opened[:, None]], strict=True))
    if shamir.are_consistent(errors, old_threshold):
        return None
    if (point := shamir.only_wrong_share(errors, old_threshold)) is None:
        raise CorruptionError("the stored shares do not agree, and there are too few to tell whose")
    return point


async def reshare(
    session: Session,
    old_points: Mapping[int, int],
    old_threshold: int,
    mine: Shared | None,
    size: int,
) -> tuple[Shared, int | None]:
    """New shares of a vector, and the dealer whose damaged share was left out, if there was one.

    `old_points` maps the dealers, of whom there must be the old t + 1 or more, to their old points.
    Raises CorruptionError if a share is damaged, and there are too few dealers to tell which.
    """
    dealers = {point: dealer for dealer, point in old_points.items()}
    secret = None if mine is None else mine.require_degree_t()
    dealing = Dealing(session, list(old_points), secret, [(size,)] * len(old_points))
    dealt = dict(zip(old_points.values(), await dealing.shares(), strict=True))
    damaged = None
    if len(dealt) > old_threshold + 1:
        damaged = await _damaged_point(session, dealt, old_threshold)
    intact = {point: share for point, share in dealt.items() if point != damaged}
    damaged_dealer = None if damaged is None else dealers[damaged]
    return Shared(shamir.interpolate(field, intact, 0)), damaged_dealer
