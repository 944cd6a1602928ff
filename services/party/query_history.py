"""Who has queried a site's models, from a holder's audit log."""

from contextlib import closing
from pathlib import Path

from fedspn.base.wire.manifests import reference_text
from fedspn.v1.party_pb2 import GetUsageResponse
from services.party.state.database import PartyState
from services.party.state.share_store import ShareStore

_QUERY = """
    SELECT json_extract(entry, '$.model') AS model, json_extract(entry, '$.who') AS client,
        total(json_extract(entry, '$.rows')) AS rows, max(json_extract(entry, '$.time')) AS last,
        max(json_extract(entry, '$.action') = 'export') AS exported
    FROM audit
    WHERE json_extract(entry, '$.decision') = 'accepted'
    GROUP BY 1, 2"""


def usage(state: Path, shares: ShareStore, site: str) -> list[GetUsageResponse]:
    """It blocks, on a connection of its own, as a long log must not hold up queries."""
    ledger = PartyState(state)
    with closing(ledger.database):
        held = (holding.manifest for holding in shares.inventory().holdings)
        theirs = {reference_text(manifest) for manifest in held if site in manifest.trained_by}
        theirs |= {
            f"{entry.request.model}@{entry.spec.version}"
            for entry in ledger.jobs("stored")
            if entry.spec and site in entry.spec.cast.sites
        }
        return [
            GetUsageResponse(
                model=model, client=client, rows=int(rows), last=last, exported=bool(out)
            )
            for model, client, rows, last, out in ledger.database.rows(_QUERY)
            if model in theirs
        ]
