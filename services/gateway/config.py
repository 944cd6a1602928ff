"""The gateway's settings."""

from pydantic import Field

from fedspn.base.document_kinds import Kind
from fedspn.base.files import RelativePath
from services.common.config import ServiceConfig


class GatewayConfig(ServiceConfig):
    file_kind = Kind.GATEWAY
    max_queries: int = Field(default=32, ge=1)
    """Requests in progress at once. Each holds up to 4 MB for every party of its quorum."""
    plaintext_profile: RelativePath | None = None
    """Turns on plaintext queries, which this gateway then makes as the client of that profile."""
