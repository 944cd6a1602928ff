"""The check of a model before it is stored: its shares agree, and it is a probability distribution.

Every log-parameter must lie in its range, each leaf's probabilities must add up to 1 in each of its
columns, and so must each sum node's weights, to within 1 part in 4,000. A learned structure must
consist of bits, each of its products must cover every column once, and a leaf must be zero outside
its scope.

Rounds: about 35. Opens: masked values, and the number of failed tests times a secret random factor.
That is zero for any sound model, and otherwise uniform, so it tells one bit.
"""

import numpy as np

from smpc.algebra import field
from smpc.errors import CorruptionError
from smpc.functions.exp import unreduced_exp
from smpc.functions.range_check import failed_windows
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import is_negative
from smpc.protocols.consistency import are_consistent, random_combination
from smpc.protocols.dealing import random_shared
from smpc.protocols.multiplication import local_matmul, mul, reduce_degree
from smpc.protocols.opening import open_result
from smpc.protocols.share_conversion import from_bits
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.limits import (
    LOWEST_LOG_LEAF,
    LOWEST_LOG_PARAMETER,
    LOWEST_LOG_ROOT_WEIGHT,
    NORMALISED_BITS,
)
from spn.model.circuit import Circuit, Indices
from spn.secure.grouping import group_sums
from spn.secure.model.evaluation import SharedParameters

_ONE = 1 << FRACTION_BITS
_TOTAL_BITS = 60
"""All parameters together, in fixed point, are smaller than 2 to this power."""
_KEPT_BITS, _SUM_BITS, _WINDOW_BITS = 30, 15, 40
_AT_ONCE = 2**17


def _weights_by_node(circuit: Circuit, log_weights: Shared) -> tuple[Shared, Indices]:
    """The weights in the order of their sum nodes, and the node of each. The root is the last."""
    nodes = np.where(circuit.is_root_edge, circuit.edges, circuit.edge_parent)
    order = np.argsort(nodes, kind="stable")
    return log_weights[order], np.unique(nodes[order], return_inverse=True)[1]


def _scopes(circuit: Circuit, parameters: SharedParameters) -> Shared:
    """Leaves by columns."""
    if circuit.frame is None or parameters.structure is None:
        return Shared.constant(circuit.scopes.astype(np.int64))
    plain = circuit.scopes[: circuit.plain_components].astype(np.int64)
    nodes = np.repeat(np.arange(circuit.frame.sums), circuit.frame.width)
    return Shared.concatenate(
        [Shared.constant(plain), parameters.structure[nodes, : len(circuit.sizes)]]
    )


async def _structure_defect(
    session: Session, circuit: Circuit, structure: Shared, log_leaves: Shared
) -> Shared:
    """Zero if the structure is that of a valid network, and otherwise random."""
    scopes, wiring = structure[:, : len(circuit.sizes)], structure[:, len(circuit.sizes) :]
    is_outside = (-scopes + 1)[:, None, value_columns(circuit.sizes)]
    leaves = log_leaves[circuit.plain_components :].reshape(len(scopes), -1, sum(circuit.sizes))
    must_be_zero = (
        structure * structure - structure,
        await local_matmul(wiring.transpose(), scopes) - 1,
        (leaves * is_outside).reshape(len(scopes), -1),
    )
    combined = Shared.stack([random_combination(session, each) for each in must_be_zero])
    return await reduce_degree(session, combined.sum())


async def _failures(
    session: Session, circuit: Circuit, parameters: SharedParameters, scopes: Shared, leaves: slice
) -> Shared:
    """How many tests these leaves fail. The weights are tested with the first of them."""
    by_value = parameters.log_leaves[leaves].transpose()
    weights, nodes = _weights_by_node(circuit, parameters.log_weights)
    with_weights = leaves.start == 0
    logs = by_value.reshape(-1)
    lowest = np.full(len(logs), LOWEST_LOG_LEAF)
    if with_weights:
        logs = Shared.concatenate([logs, weights])
        at_root = nodes == nodes[-1]
        lowest = np.r_[lowest, np.where(at_root, LOWEST_LOG_ROOT_WEIGHT, LOWEST_LOG_LEAF)]

    terms, bits = await unreduced_exp(session, logs, LOWEST_LOG_PARAMETER, _KEPT_BITS, _SUM_BITS)
    count = by_value.elements.size
    sums = group_sums(terms[:count].reshape(*by_value.shape), value_columns(circuit.sizes))
    # Outside its scope a leaf's logs are all zero, so there its terms add up to the column's size.
    sizes = np.array(circuit.sizes)
    wanted = Shared.constant(sizes) - scopes[leaves].scale(sizes - 1)
    errors = (sums - wanted.transpose().scale(1 << bits)).reshape(-1)
    if with_weights:
        errors = Shared.concatenate([errors, group_sums(terms[count:], nodes) - (1 << bits)])
    errors, tolerance = await reduce_degree(session, errors), 1 << (bits - NORMALISED_BITS)

    # One comparison serves all tests, once the logs are lifted to the sums' scale.
    top_bits = bits + _SUM_BITS + 1
    in_range = Shared.concatenate([logs - Shared.fixed(lowest), -logs + _ONE])
    must_be_positive = Shared.concatenate(
        [in_range.scale(1 << (top_bits - _TOTAL_BITS - 2)), errors + tolerance, -errors + tolerance]
    )
    signs = await is_negative(session, must_be_positive, top_bits, top_bits - _WINDOW_BITS)
    return (await from_bits(session, signs, len(must_be_positive))).sum()[None]


async def check_model(session: Session, circuit: Circuit, parameters: SharedParameters) -> None:
    """Raises CorruptionError at every party unless the model is sound."""
    leaves, weights = parameters.log_leaves, parameters.log_weights
    if not all(await are_consistent(session, parameters.matrices)):
        raise CorruptionError("the shares of the new model do not agree")
    # The other tests read only the low bits. A value that is far too large shows in the total.
    total = (leaves.reshape(-1).sum() + weights.sum())[None]
    limit = Shared.constant([1 << _TOTAL_BITS])
    failures = await failed_windows(session, -total + _ONE, limit, _TOTAL_BITS)
    if parameters.structure is not None:
        failures += await _structure_defect(session, circuit, parameters.structure, leaves)
    step, scopes = max(1, _AT_ONCE // sum(circuit.sizes)), _scopes(circuit, parameters)
    for start in range(0, circuit.leaves, step):
        failures += await _failures(
            session, circuit, parameters, scopes, slice(start, start + step)
        )
    hidden = await mul(session, failures, await random_shared(session, (1,)))
    failed = await open_result(session, hidden, "model check")
    if any(field.to_integers(failed)):
        raise CorruptionError(
            "the new model is no probability distribution, so a share or a site's fit was damaged, "
            "or else no site has enough rows to fit components, and --method joint is needed"
        )
