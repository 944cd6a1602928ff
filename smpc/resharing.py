"""Moving a secret to a fresh sharing, with other parties or another threshold if need be.

Enough holders of the old sharing each share their share, and everyone interpolates (Desmedt and
Jajodia, 1997). One round, and nothing is opened. Old and new shares cannot be combined.
"""

from collections.abc import Mapping

from smpc import field
from smpc.dealing import Dealing
from smpc.field import Shape
from smpc.session import Session
from smpc.shares import Shared


async def reshare(
    session: Session, old_points: Mapping[int, int], mine: Shared | None, shape: Shape
) -> Shared:
    """`old_points` maps the dealers, of whom there must be the old t + 1, to their old points."""
    dealers = list(old_points)
    secret = None if mine is None else mine.single()
    dealing = Dealing(session, dealers, secret, [shape] * len(dealers))
    return Shared(await dealing.combined(field.lagrange(tuple(old_points.values()))))
