"""The settings that every service takes."""

from pydantic import Field, field_validator

from fedspn.base.files import RelativePath
from fedspn.base.trust.roster import check_address
from fedspn.base.wire.routing import Routing


class ServiceConfig(Routing):
    roster: RelativePath
    identity: RelativePath
    listen: str = "[::]:7400"
    metrics_listen: str = "127.0.0.1:9400"
    """Plain HTTP: /metrics, /healthz and /readyz."""
    revocations: RelativePath | None = None
    """A folder of members' revocation lists, which is read again whenever it changes."""
    peer_timeout_seconds: float = Field(default=30, gt=0)
    drain_seconds: float = Field(default=20, ge=0)
    simulated_latency_ms: float = Field(default=0, ge=0, le=5000)

    _check_addresses = field_validator("listen", "metrics_listen")(check_address)
