"""`smpc.protocols.resharing` for a whole model."""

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
    old_leaves = None if old is None else old.log_leaves.reshape(-1)
    old_weights = None if old is None else old.log_weights
    leaves, first = await reshare(
        session, old_points, old_threshold, old_leaves, circuit.value_scopes.size
    )
    weights, second = await reshare(session, old_points, old_threshold, old_weights, circuit.edges)
    damaged = {dealer for dealer in (first, second) if dealer is not None}
    return SharedParameters(leaves.reshape(*circuit.value_scopes.shape), weights), damaged
