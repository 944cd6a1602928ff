"""A party's side of an export: its shares of a differentially private model, sealed to a client."""

import time
from collections.abc import Mapping

import numpy as np

from fedspn.base.errors import FedSpnError, InputError, RefusedError, UnavailableError
from fedspn.base.trust import sealing
from fedspn.base.trust.identity import QUERYING_ROLES, listed
from fedspn.base.trust.signing import sign, verify_request
from fedspn.base.wire.manifests import check_model_name, digest, export_objection, reference_text
from fedspn.base.wire.query_kinds import NEEDS_NEWER_CLIENT
from fedspn.v1.common_pb2 import Signed
from fedspn.v1.query_pb2 import ExportedShares, ExportHeader
from services.common.clocks import stale_request
from services.party.context import PartyContext
from services.party.model_access import require_audience
from services.party.state.query_budgets import FRESH_SECONDS


def release_shares(
    party: PartyContext, signed: Signed, failures: Mapping[str, FedSpnError]
) -> Signed:
    """`failures` is from the exchange of policies that was made for this request. It blocks."""
    who, facts, policy = "gateway", dict[str, object](), party.config.policy
    try:
        client, header = verify_request(
            party.runtime.trust.verify, signed, ExportHeader, QUERYING_ROLES
        )
        who, holdings = str(client), party.shares.inventory(check_model_name(header.model)).holdings
        found = [h.manifest for h in holdings if digest(h.manifest) == header.manifest_digest]
        if not found or (loaded := party.shares.load(manifest := found[0])) is None:
            raise UnavailableError(f"site {party.name} has no intact shares of that sharing")
        facts["model"] = reference_text(manifest)
        if not listed(client, policy.queriers):
            raise RefusedError(f"its policy does not let {client} query")
        require_audience(party, client, manifest)
        if reason := export_objection(manifest):
            raise RefusedError(reason)
        if manifest.options.time and not header.is_survival_model:
            raise RefusedError(NEEDS_NEWER_CLIENT)
        if not policy.privacy.export:
            raise RefusedError("its policy forbids exports")
        party.policies.require_export(manifest, failures)
        if header.party != party.name:
            raise RefusedError("the request is for another site")
        if abs(header.created_at - time.time()) > FRESH_SECONDS:
            raise stale_request(header.created_at, time.time())
        parts = loaded.parameters.log_leaves, loaded.parameters.log_weights
        elements = np.concatenate([part.require_degree_t().ravel() for part in parts])
        wanted = elements[header.offset :][: sealing.EXPORTED_AT_ONCE].tobytes()
        sealed = sealing.seal(wanted, header.answer_key, sealing.export_context(signed.payload))
    except (InputError, RefusedError) as error:
        party.state.record(who, "export", "refused", **facts, reason=str(error))
        raise RefusedError(f"site {party.name} refuses the export: {error}") from None
    party.state.record(who, "export", "accepted", **facts)
    return sign(party.runtime.trust.credential.current(), ExportedShares(shares=sealed))
