"""Who has queried which model, as this holder's audit log has it."""

from fedspn.base.wire.manifests import reference_text
from fedspn.v1.party_pb2 import GetUsageResponse
from services.common.database import Database
from services.party.state.database import PartyState
from services.party.state.share_store import ShareStore


def own_usage(database: Database) -> list[GetUsageResponse]:
    return [
        GetUsageResponse(
            model=model, client=client, rows=int(rows), last=last, exported=bool(exported)
        )
        for model, client, rows, last, exported in database.rows("SELECT * FROM query_totals")
    ]


def usage_for(state: PartyState, shares: ShareStore, site: str) -> list[GetUsageResponse]:
    """What another site may see: the queries of the models that used its data."""
    held = (holding.manifest for holding in shares.inventory().holdings)
    theirs = {reference_text(manifest) for manifest in held if site in manifest.trained_by}
    theirs |= {
        f"{entry.request.model}@{entry.spec.version}"
        for entry in state.jobs("stored")
        if entry.spec and (site in entry.spec.cast.sites or not entry.spec.HasField("cast"))
    }
    return [line for line in own_usage(state.database) if line.model in theirs]
