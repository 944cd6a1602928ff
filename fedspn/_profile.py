"""A client's profile: where its roster and its certificate are."""

from pydantic import field_validator

from fedspn._files import RelativePath, Settings
from fedspn._trust.roster import check_address

PROFILE_VARIABLE = "FEDSPN_PROFILE"


class Profile(Settings):
    roster: RelativePath
    identity: RelativePath
    gateway: str | None = None
    """The member whose gateway to use. By default, any on the roster that answers."""
    gateway_address: str | None = None
    """Reaches that gateway somewhere other than the roster says, such as inside its network."""

    @field_validator("gateway_address")
    @classmethod
    def _is_address(cls, address: str | None) -> str | None:
        return address and check_address(address)
