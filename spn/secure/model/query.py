"""The private query: check a client's shares, evaluate, and hand back fresh shares.

The parties open masked values, and the checks of `check_indicators`. They never open the answer:
each returns its share to the client, which alone reconstructs it.
"""

from smpc.algebra import field
from smpc.errors import CorruptionError
from smpc.functions.exact_sum_exp import wide_sum_of_exp
from smpc.functions.float_sum_exp import FloatSum, float_sum_of_exp
from smpc.functions.float_sum_layout import layout_for
from smpc.functions.logsumexp import log_of_float
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.consistency import are_consistent, random_combination
from smpc.protocols.lanes import PackedMatrix
from smpc.protocols.multiplication import reshare_with_noise
from smpc.protocols.opening import open_value
from smpc.protocols.share_conversion import additive_shares_mod_period
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.model.circuit import Circuit
from spn.secure.grouping import group_sums
from spn.secure.model.batching import wide_format
from spn.secure.model.evaluation import SharedParameters, log_density, root_terms
from spn.secure.model.sampling import draw

_NOISE_BITS = 11
"""About 3e-7. It covers rounding errors, whose pattern depends on values inside the circuit."""


class BadQueryError(ValueError):
    """The client's shares are not those of a table. All parties reach this verdict together."""


def _defect(session: Session, sizes: tuple[int, ...], indicators: Shared) -> Shared:
    """A random combination of b^2 - b, over the indicators and each column's sum of them."""
    if session.protocol < ProtocolVersion.V2:
        by_value = indicators.transpose()
        bits = Shared.concatenate([by_value, group_sums(by_value, value_columns(sizes))])
        return random_combination(session, bits * bits - bits)
    # The same weights as `random_combination` draws, in one pass over the rows.
    of_rows = field.random(session.public, (len(indicators), 1))
    of_bits = field.random(session.public, (sum(sizes) + len(sizes),))
    defects = field.one_hot_defects(indicators.require_degree_t(), sizes, of_bits)
    return Shared(field.matmul(defects[None], of_rows)[0], degree_2t=True)


async def check_indicators(
    session: Session, sizes: tuple[int, ...], indicators: Shared, parameters: SharedParameters
) -> None:
    """Refuse shares that are inconsistent, or whose cells are not one-hot or empty.

    Anything else would let a client read parameters out, or overflow a mask. From V3, the same
    rounds check that the model's shares are consistent, and raise CorruptionError if not.
    Three rounds. Opens uniform values, and one that is zero for any honest client.
    """
    matrices = [indicators]
    if session.protocol >= ProtocolVersion.V3:
        matrices += parameters.matrices
    query_is_consistent, *model_is_consistent = await are_consistent(session, matrices)
    if not all(model_is_consistent):
        raise CorruptionError("the model's shares do not agree (run `fedspn models refresh`)")
    if not query_is_consistent:
        raise BadQueryError("the query's shares are inconsistent")
    defect = await open_value(session, _defect(session, sizes, indicators))
    if any(field.to_integers(defect)):
        raise BadQueryError("a cell of the query is neither one-hot nor empty")


async def _checked_densities(
    session: Session,
    circuit: Circuit,
    parameters: SharedParameters,
    indicators: Shared,
    blocks: int,
) -> FloatSum:
    """Check the indicators, and return each row's density. It needs V3."""
    layout, rows = (
        layout_for(circuit.components // blocks, circuit.lowest_term, session.threshold),
        len(indicators),
    )
    packed = None
    # Dealing the model anew pays once the rows save as many bytes as it costs.
    if circuit.is_flat and 2 * rows >= sum(circuit.sizes):
        packed = PackedMatrix(session, parameters.log_leaves, layout.period)
    await check_indicators(session, circuit.sizes, indicators, parameters)
    if packed:
        angles = await packed.times(indicators.transpose())
        angles += additive_shares_mod_period(
            session, parameters.log_weights[:, None], layout.period
        )
        angles = angles.reshape(blocks, -1, rows).transpose(1, 0, 2).reshape(-1, blocks * rows)
    else:
        terms = await root_terms(session, circuit, parameters, indicators, blocks)
        angles = additive_shares_mod_period(session, terms, layout.period)
        del terms
    return await float_sum_of_exp(session, angles, layout)


async def answer_query(
    session: Session,
    circuit: Circuit,
    parameters: SharedParameters,
    indicators: Shared,
    blocks: int = 1,
) -> Shared:
    """Return a fresh sharing of each row's log-density. Raises as `check_indicators` does.

    With `blocks`, there is an answer for each block and row, as `root_terms` describes.
    """
    if session.protocol >= ProtocolVersion.V3:
        densities = await _checked_densities(session, circuit, parameters, indicators, blocks)
        answer = await log_of_float(session, densities)
    else:
        await check_indicators(session, circuit.sizes, indicators, parameters)
        answer = await log_density(session, circuit, parameters, indicators, blocks)
    # Resharing leaves a polynomial that says nothing but its value at 0.
    return await reshare_with_noise(session, answer, _NOISE_BITS)


async def answer_compact_query(
    session: Session,
    circuit: Circuit,
    parameters: SharedParameters,
    indicators: Shared,
    blocks: int = 1,
) -> Shared:
    """As `answer_query`, but a density of (1 + f) * 2^e is answered as e + f. It needs V3.

    With a whole e and 0 <= f < 1, that follows from the density alone, so it shows nothing more.
    The client takes the logarithm, which saves the rounds of a polynomial.
    """
    densities = await _checked_densities(session, circuit, parameters, indicators, blocks)
    # The logarithm's slope in f can be as low as a half, so the noise is twice as large.
    answer = densities.exponent() + densities.fraction()
    return await reshare_with_noise(session, answer, _NOISE_BITS + 1)


async def answer_small_query(
    session: Session,
    circuit: Circuit,
    parameters: SharedParameters,
    indicators: Shared,
    blocks: int = 1,
) -> bytes:
    """Return this party's encoded shares of each row's density, in `wide_format`.

    It takes fewer rounds than `answer_query`, and many more bytes for each row.
    """
    await check_indicators(session, circuit.sizes, indicators, parameters)
    terms = await root_terms(session, circuit, parameters, indicators, blocks)
    return await wide_sum_of_exp(session, terms, wide_format(circuit, session.threshold))


async def answer_sample(
    session: Session, circuit: Circuit, parameters: SharedParameters, evidence: Shared, count: int
) -> Shared:
    """Return shares of `count` rows drawn given `evidence`. Raises as `check_indicators` does."""
    await check_indicators(session, circuit.sizes, evidence, parameters)
    return await draw(session, circuit, parameters, evidence, count)
