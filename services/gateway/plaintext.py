"""Queries for clients that cannot share and seal. Here the gateway sees rows and answers."""

from pathlib import Path

from fedspn import AsyncClient
from fedspn.base.errors import InputError
from fedspn.base.wire.manifests import reference_text
from fedspn.v1.gateway_pb2 import QueryPlaintextRequest, QueryPlaintextResponse

_MOST_ROWS = 10_000


class PlaintextQueries:
    """An ordinary SDK client, so the parties check and charge it like any other."""

    def __init__(self, profile: Path) -> None:
        self.client = AsyncClient.from_profile(profile)

    async def answer(self, request: QueryPlaintextRequest) -> QueryPlaintextResponse:
        if len(request.rows) > _MOST_ROWS:
            raise InputError(f"a plaintext query has at most {_MOST_ROWS:,} rows")
        model = await self.client.model(reference_text(request.model))
        rows, info = [dict(row.cells) for row in request.rows], model.info
        # This caller would never see a warning, and a misspelt column must not count as unknown.
        if unknown := {name for row in rows for name in row} - set(info.columns):
            raise InputError(f"the model has no column {min(unknown)[:63]!r}")
        log_densities = await model.log_density(rows)
        return QueryPlaintextResponse(log_densities=log_densities.tolist(), version=info.version)
