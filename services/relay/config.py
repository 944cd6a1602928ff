"""The relay's settings."""

from pathlib import Path

from pydantic import Field, field_validator

from fedspn.base.document_kinds import Kind
from fedspn.base.files import RelativePath
from fedspn.base.trust.credential import CERTIFICATE_FILE
from fedspn.base.trust.roster import check_address
from services.common.config import ServiceConfig


class RelayConfig(ServiceConfig):
    file_kind = Kind.RELAY
    plain_listen: str | None = None
    """A port without TLS, for a reverse proxy that ends it."""
    web_certificate: RelativePath | None = None
    """A folder with a tls.crt and tls.key from a public CA, to show in place of the identity's."""
    member_connections: int = Field(default=1200, ge=1)
    """For one member's services, and as many again for its clients. The coordinator needs one for
    each relayed party."""
    member_megabytes_per_second: float = Field(default=250, ge=0.5)

    @field_validator("plain_listen")
    @classmethod
    def _is_address(cls, address: str | None) -> str | None:
        return address and check_address(address)

    @property
    def certificate_files(self) -> dict[str, Path | None]:
        web = self.web_certificate and self.web_certificate / CERTIFICATE_FILE
        return super().certificate_files | {"web_certificate": web}
