"""Which protocols a run uses. All of its parties must use the same ones."""

from enum import IntEnum


class ProtocolVersion(IntEnum):
    V1 = 1
    """The protocols of release 0.1."""
    V2 = 2
    """Release 0.2 added protocols that send fewer bytes."""
    V3 = 3
    """Release 0.3 added checks: of a model's shares, of the sites' sums and of each opening."""
