"""A party's side of an export: its shares of a differentially private model, sealed to a client."""

import time
from collections.abc import Mapping

import numpy as np

from fedspn.base.errors import FedSpnError, InputError, RefusedError, UnavailableError
from fedspn.base.trust import sealing
from fedspn.base.trust.identity import QUERYING_ROLES, listed
from fedspn.base.trust.signing import sign, verify_request
from fedspn.base.wire.manifests import check_model_name, digest, export_objection, reference_text
from fedspn.v1.common_pb2 import Signed
from fedspn.v1.query_pb2 import ExportedShares, ExportHeader
from services.party.context import Site
from services.party.model_access import require_audience
from services.party.state.query_budgets import FRESH_SECONDS


def release_shares(site: Site, signed: Signed, failures: Mapping[str, FedSpnError]) -> Signed:
    """`failures` is from the exchange of policies that was made for this request. It blocks."""
    who, facts, policy = "gateway", dict[str, object](), site.config.policy
    try:
        client, header = verify_request(
            site.runtime.trust.verify, signed, ExportHeader, QUERYING_ROLES
        )
        who, holdings = str(client), site.shares.inventory(check_model_name(header.model)).holdings
        found = [h.manifest for h in holdings if digest(h.manifest) == header.manifest_digest]
        if not found or (loaded := site.shares.load(manifest := found[0])) is None:
            raise UnavailableError(f"site {site.name} has no intact shares of that sharing")
        facts["model"] = reference_text(manifest)
        if not listed(client, policy.queriers):
            raise RefusedError(f"its policy does not let {client} query")
        require_audience(site, client, manifest)
        if reason := export_objection(manifest):
            raise RefusedError(reason)
        if not policy.privacy.export:
            raise RefusedError("its policy forbids exports")
        site.policies.require_export(manifest, failures)
        if header.party != site.name or abs(header.created_at - time.time()) > FRESH_SECONDS:
            raise RefusedError("the request is for another site or time; check the client's clock")
        parts = loaded.parameters.log_leaves, loaded.parameters.log_weights
        elements = np.concatenate([part.single().ravel() for part in parts])
        wanted = elements[header.offset :][: sealing.EXPORTED_AT_ONCE].tobytes()
        sealed = sealing.seal(wanted, header.answer_key, sealing.export_context(signed.payload))
    except (InputError, RefusedError) as error:
        site.ledger.record(who, "export", "refused", **facts, reason=str(error))
        raise RefusedError(f"site {site.name} refuses the export: {error}") from None
    site.ledger.record(who, "export", "accepted", **facts)
    return sign(site.runtime.trust.credential.current(), ExportedShares(shares=sealed))
