"""`smpc.protocols.resharing` for a whole model."""

import math
from collections.abc import Mapping

from smpc.protocols.resharing import reshare
from smpc.session import Session
from spn.model.circuit import Circuit
from spn.secure.model.evaluation import SharedParameters


async def reshare_model(
    session: Session,
    circuit: Circuit,
    old_points: Mapping[int, int],
    old_threshold: int,
    old: SharedParameters | None,
) -> tuple[SharedParameters, set[int]]:
    """The new shares, and the dealers whose damaged shares were left out."""
    shapes = [circuit.value_scopes.shape, (1, circuit.edges)]
    if circuit.structure_shape:
        shapes.append(circuit.structure_shape)
    matrices, damaged = [], set()
    for place, shape in enumerate(shapes):
        own = None if old is None else old.matrices[place].reshape(-1)
        new, dealer = await reshare(session, old_points, old_threshold, own, math.prod(shape))
        matrices.append(new.reshape(*shape))
        if dealer is not None:
            damaged.add(dealer)
    leaves, weights, *structure = matrices
    return SharedParameters(leaves, weights[0], *structure), damaged
