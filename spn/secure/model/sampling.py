"""`spn.model.sampling` on shares: the evidence, the components and the cells all stay secret."""

from smpc.functions.categorical_sampling import draw_unary
from smpc.functions.logsumexp import logsumexp
from smpc.protocols.multiplication import matmul, mul
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.model.circuit import Circuit
from spn.secure.grouping import group_sums
from spn.secure.model.evaluation import FrameValues, SharedParameters, frame_values, root_terms


async def _one_of_each(session: Session, log_posteriors: Shared, lowest: int, count: int) -> Shared:
    """Members by groups by draws: 1 for the member that is drawn, from members by groups."""
    members, groups = log_posteriors.shape
    logs = log_posteriors.transpose().reshape(-1)
    before = await draw_unary(session, logs, [members] * groups, lowest - 1, count)
    before = before.reshape(groups, members, count).transpose(1, 0, 2)
    return Shared.concatenate([Shared.constant([[[1] * count] * groups]), before[:-1]]) - before


async def _chosen_leaves(
    session: Session, circuit: Circuit, structure: Shared, values: FrameValues, chosen: Shared
) -> Shared:
    """Leaves by draws, from components by draws.

    Every sum node draws a leaf, which counts only if that node is in the chosen product. The scopes
    of the leaves that count then cover each column once.
    """
    plain, count = circuit.plain_components, chosen.shape[1]
    posteriors = (values.leaf_terms - values.sums)[..., 0]
    leaves = await _one_of_each(session, posteriors, circuit.lowest_term, count)
    is_in_product = await matmul(session, structure[:, len(circuit.sizes) :], chosen[plain:])
    leaves = await mul(session, leaves, is_in_product)
    return Shared.concatenate([chosen[:plain], leaves.transpose(1, 0, 2).reshape(-1, count)])


async def draw(
    session: Session, circuit: Circuit, parameters: SharedParameters, evidence: Shared, count: int
) -> Shared:
    """Columns by rows of codes, from a flat mixture or a frame, for one row of indicators.

    A column that `evidence` gives comes out as 0. A second draw of it would tell of the component.
    """
    lowest, sizes = circuit.lowest_term, circuit.sizes
    values = await frame_values(session, circuit, parameters, evidence) if circuit.frame else None
    terms = (
        values.root_terms if values else await root_terms(session, circuit, parameters, evidence)
    )
    posterior = terms - await logsumexp(session, terms, lowest)
    chosen = (await _one_of_each(session, posterior, lowest, count))[:, 0]
    if values and parameters.structure is not None:
        chosen = await _chosen_leaves(session, circuit, parameters.structure, values, chosen)

    log_cells = await matmul(session, parameters.log_leaves.transpose(), chosen)
    before = await draw_unary(session, log_cells, sizes, lowest, count)
    columns = value_columns(sizes)
    is_open = -group_sums(evidence.transpose(), columns) + 1
    return await mul(session, group_sums(before, columns), is_open)
