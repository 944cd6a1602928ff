"""A stored survival model's blocks on shares. `spn.hazard.layout` says what they are.

Opens: masked values only.
"""

from smpc.session import Session
from smpc.shares import Shared
from spn.hazard.layout import LOG_ENTRY_WEIGHT, SurvivalLayout
from spn.model.circuit import Circuit
from spn.secure.model.evaluation import SharedParameters, log_density


def entry_mixture(layout: SurvivalLayout, model: SharedParameters) -> SharedParameters:
    """Return block 0 as a mixture of its own."""
    count = len(model.log_weights) // layout.blocks
    weights = model.log_weights[:count] - Shared.fixed(LOG_ENTRY_WEIGHT)
    return SharedParameters(model.log_leaves[:count], weights)


async def block_log_densities(
    session: Session,
    layout: SurvivalLayout,
    circuit: Circuit,
    model: SharedParameters,
    indicators: Shared,
) -> Shared:
    """Return log d as blocks by rows, for rows whose follow-up cells are empty.

    It costs as much as `log_density` on `circuit`, which is that of the whole model.
    """
    sums = await log_density(session, circuit, model, indicators, layout.blocks)
    return sums.reshape(layout.blocks, -1)
