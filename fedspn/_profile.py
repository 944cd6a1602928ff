"""A client's profile: where its roster and its certificate are."""

import os
from pathlib import Path

from pydantic import field_validator

from fedspn._errors import InputError
from fedspn._files import RelativePath, Settings, load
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


def load_profile(path: str | os.PathLike[str] | None) -> Profile:
    if not (path := path or os.environ.get(PROFILE_VARIABLE)):
        raise InputError(f"no profile is given: pass --profile FILE, or set {PROFILE_VARIABLE}")
    return load(Profile, Path(path))
