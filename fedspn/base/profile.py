"""A client's profile: where its roster and its certificate are."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import field_validator

from fedspn.base.document_kinds import Kind
from fedspn.base.errors import InputError
from fedspn.base.files import RelativePath, load
from fedspn.base.trust.roster import Roster, check_address
from fedspn.base.wire.links import Link
from fedspn.base.wire.routing import Routing

PROFILE_VARIABLE = "FEDSPN_PROFILE"
Target = Literal["coordinator", "gateway"]


class Profile(Routing):
    file_kind = Kind.PROFILE
    roster: RelativePath
    identity: RelativePath
    gateway: str | None = None
    """The member whose gateway to use. By default, any on the roster that answers."""
    gateway_address: str | None = None
    """Reaches that gateway somewhere other than the roster says, such as inside its network."""
    relay: bool = False
    """Come in through the relay, from a network that allows only outbound HTTPS."""

    @field_validator("gateway_address")
    @classmethod
    def _is_address(cls, address: str | None) -> str | None:
        return address and check_address(address)


def load_profile(path: str | os.PathLike[str] | None) -> Profile:
    if not (path := path or os.environ.get(PROFILE_VARIABLE)):
        raise InputError(f"no profile is given: pass --profile FILE, or set {PROFILE_VARIABLE}")
    return load(Profile, Path(path))


def links_of(profile: Profile, roster: Roster) -> dict[Target, list[Link]]:
    members = [profile.gateway] if profile.gateway else roster.running("gateway")
    gateways = [Link.to(roster, member, "gateway") for member in members]
    if profile.gateway_address:
        gateways = [replace(gateways[0], address=profile.gateway_address)]
    coordinator = Link.to(roster, roster.coordinator, "coordinator")
    return {"coordinator": [coordinator], "gateway": gateways}
