"""`spn.model.sampling` on shares: the evidence, the components and the cells all stay secret."""

from smpc.functions.categorical_sampling import draw_unary
from smpc.functions.logsumexp import logsumexp
from smpc.protocols.multiplication import matmul, mul
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.model.circuit import Circuit
from spn.secure.grouping import group_sums
from spn.secure.model.evaluation import SharedParameters, root_terms


async def draw(
    session: Session, circuit: Circuit, parameters: SharedParameters, evidence: Shared, count: int
) -> Shared:
    """Columns by rows of codes, from a flat mixture, for one row of indicators as `evidence`.

    A given column comes out as 0. A second draw of it would tell of the component.
    """
    lowest, sizes, components = circuit.lowest_term, circuit.sizes, circuit.components
    terms = await root_terms(session, circuit, parameters, evidence)
    posterior = (terms - await logsumexp(session, terms, lowest)).reshape(-1)
    before = await draw_unary(session, posterior, [components], lowest - 1, count)
    chosen = Shared.concatenate([Shared.constant([[1] * count]), before[:-1]]) - before

    log_cells = await matmul(session, parameters.log_leaves.transpose(), chosen)
    before = await draw_unary(session, log_cells, sizes, lowest, count)
    columns = value_columns(sizes)
    is_open = -group_sums(evidence.transpose(), columns) + 1
    return await mul(session, group_sums(before, columns), is_open)
