"""`smpc.resharing` for a whole model."""

from collections.abc import Mapping

from smpc.resharing import reshare
from smpc.session import Session
from spn.circuit import Circuit
from spn.secure.evaluation import SharedParameters


async def reshare_model(
    session: Session, circuit: Circuit, old_points: Mapping[int, int], old: SharedParameters | None
) -> SharedParameters:
    leaves, weights = (None, None) if old is None else (old.log_leaves, old.log_weights)
    return SharedParameters(
        await reshare(session, old_points, leaves, circuit.value_scopes.shape),
        await reshare(session, old_points, weights, (circuit.edges,)),
    )
