"""The client's half of an export: every holder that is up is asked, and their shares must agree."""

import time

import numpy as np

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.connection import Connection
from fedspn._sdk.envelopes import Description
from fedspn.base.errors import FedSpnError, RefusedError
from fedspn.base.trust.sealing import EXPORTED_AT_ONCE, OpeningKey, export_context
from fedspn.base.trust.signing import sign, verify
from fedspn.base.wire.manifests import circuit_of, digest, export_objection, points_of
from fedspn.v1.gateway_pb2 import ExportSharesRequest
from fedspn.v1.query_pb2 import ExportedShares, ExportHeader
from smpc.algebra import field, shamir
from smpc.errors import MalformedError
from smpc.limits import FRACTION_BITS
from spn.model.circuit import Parameters


def exported_parameters(
    connection: Connection, model: Description, context: CallContext
) -> Parameters:
    manifest, circuit, key = model.manifest, circuit_of(model.manifest), OpeningKey()
    if reason := export_objection(manifest):
        raise RefusedError(reason)

    def fetch(party: str, offset: int) -> bytes:
        header = ExportHeader(
            created_at=int(time.time()),
            model=manifest.name,
            manifest_digest=digest(manifest),
            party=party,
            offset=offset,
            answer_key=key.public,
            is_survival_model=bool(manifest.options.time),
        )
        request = ExportSharesRequest(header=sign(connection.credential.current(), header))
        signed = connection.call("gateway", "ExportShares", request, context).shares
        author, answer = verify(connection.roster.verify, signed, ExportedShares, ["party"])
        opened = key.open(answer.shares, export_context(request.header.payload))
        if author.member != party or opened is None:
            raise FedSpnError(f"the shares of site {party} were altered on their way")
        return opened

    leaves, shares = circuit.value_scopes.size, {}
    try:
        for party in model.sealing_keys:
            offsets = range(0, leaves + circuit.edges, EXPORTED_AT_ONCE)
            data = b"".join(fetch(party, offset) for offset in offsets)
            shares[points_of(manifest.sharing)[party]] = field.decode(
                data, (leaves + circuit.edges,)
            )
        values = field.to_floats(
            shamir.reconstruct(shares, manifest.sharing.threshold), FRACTION_BITS
        )
    except MalformedError:
        raise FedSpnError("the holders' shares disagree; run `fedspn models repair`") from None
    return Parameters(np.reshape(values[:leaves], circuit.value_scopes.shape), values[leaves:])
