"""`spn.model.evaluation` on shares, with secret parameters and rows, in the log domain.

Range: log-values down to the circuit's `lowest_term`. Opens: masked values only.
Rounds: one multiplication for the leaves, and one log-sum-exp for each layer of sums.
A frame takes one more multiplication, for its products.
"""

from dataclasses import dataclass

import numpy as np

from smpc.functions.logsumexp import logsumexp
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.multiplication import local_matmul, reduce_degree, to_leaders
from smpc.session import Session
from smpc.shares import Shared
from spn.model.circuit import Circuit, SumLayer


@dataclass(frozen=True)
class SharedParameters:
    """`Parameters` in fixed point."""

    log_leaves: Shared
    log_weights: Shared
    structure: Shared | None = None
    """Bits, not in fixed point."""

    @property
    def matrices(self) -> list[Shared]:
        """All of the model's shares."""
        structure = [] if self.structure is None else [self.structure]
        return [self.log_leaves, self.log_weights[None], *structure]


@dataclass(frozen=True)
class FrameValues:
    """The log-values in a circuit with a frame. Only the leaders' shares of terms may be used."""

    leaf_terms: Shared
    """The sum nodes' weighted children, as leaves by sum nodes by rows."""
    sums: Shared
    root_terms: Shared


async def frame_values(
    session: Session, circuit: Circuit, parameters: SharedParameters, indicators: Shared
) -> FrameValues:
    """Evaluate a circuit with a frame, up to the children of its root."""
    frame, plain, rows = circuit.frame, circuit.plain_components, len(indicators)
    assert frame is not None
    assert parameters.structure is not None
    reduce = to_leaders if session.protocol >= ProtocolVersion.V2 else reduce_degree
    leaves = await reduce(
        session, await local_matmul(parameters.log_leaves, indicators.transpose())
    )
    weights = parameters.log_weights[:, None]
    terms = (leaves[plain:] + weights[circuit.components :]).reshape(frame.sums, frame.width, rows)
    terms = terms.transpose(1, 0, 2)
    sums = await logsumexp(session, terms.reshape(frame.width, -1), circuit.lowest_term)
    sums, wiring = sums.reshape(frame.sums, rows), parameters.structure[:, len(circuit.sizes) :]
    products = await reduce(session, await local_matmul(wiring.transpose(), sums))
    components = Shared.concatenate([leaves[:plain], products])
    return FrameValues(terms, sums, components + weights[: circuit.components])


def _by_block(terms: Shared, blocks: int) -> Shared:
    rows = terms.shape[1]
    return terms.reshape(blocks, -1, rows).transpose(1, 0, 2).reshape(-1, blocks * rows)


async def root_terms(
    session: Session,
    circuit: Circuit,
    parameters: SharedParameters,
    indicators: Shared,
    blocks: int = 1,
) -> Shared:
    """The root's weighted children by rows, for `indicators` whose cells are one-hot or empty.

    Only the leaders' shares of the result may be used. The components of a flat mixture, or of
    a circuit with a frame, may be split into `blocks` that are summed apart: the result then has
    each block's rows in turn.
    """
    if circuit.frame:
        terms = (await frame_values(session, circuit, parameters, indicators)).root_terms
        kinds = terms[: circuit.plain_components], terms[circuit.plain_components :]
        return Shared.concatenate([_by_block(each, blocks) for each in kinds])
    rows, lowest = len(indicators), circuit.lowest_term
    only_leaders = session.protocol >= ProtocolVersion.V2 and circuit.is_flat
    reduce = to_leaders if only_leaders else reduce_degree
    leaves = await reduce(
        session, await local_matmul(parameters.log_leaves, indicators.transpose())
    )
    if circuit.is_flat:
        return _by_block(leaves + parameters.log_weights[:, None], blocks)
    log_weights = Shared.concatenate([parameters.log_weights, Shared.fixed([lowest])])
    values = Shared.concatenate([Shared.fixed(np.zeros((1, rows))), leaves])
    del leaves

    def children(layer: SumLayer) -> Shared:
        terms = values[layer.left] + log_weights[layer.edge][..., None]
        if layer.right.any():
            terms += values[layer.right]
        return terms.reshape(len(terms), -1)

    for layer in circuit.layers[:-1]:
        sums = await logsumexp(session, children(layer), lowest)
        values = Shared.concatenate([values, sums.reshape(-1, rows)])
    return children(circuit.layers[-1])


async def log_density(
    session: Session,
    circuit: Circuit,
    parameters: SharedParameters,
    indicators: Shared,
    blocks: int = 1,
) -> Shared:
    """Return each row's log-density in fixed point, with its empty cells marginalised."""
    terms = await root_terms(session, circuit, parameters, indicators, blocks)
    return await logsumexp(session, terms, circuit.lowest_term)
