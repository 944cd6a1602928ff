"""The one interface between the protocols and a network."""

from enum import Enum
from typing import Protocol


class MessageKind(Enum):
    """Why a message is sent. Messages of one kind between two parties arrive in order."""

    JOIN = "join"
    SHARE = "share"
    REDUCE = "reduce"
    OPEN = "open"


class Channel(Protocol):
    """Private, authenticated links to the other parties of one run, numbered from 0."""

    def send(self, peer: int, kind: MessageKind, payload: bytes) -> None:
        """Queue a message without waiting for it to arrive."""

    async def receive(self, peer: int, kind: MessageKind) -> bytes:
        """The next message of this kind from `peer`."""
