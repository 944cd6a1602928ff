"""Mutual-TLS channels to the services on a roster."""

from dataclasses import dataclass

import grpc

from fedspn.base.errors import InputError
from fedspn.base.trust.credential import Credential, key_pem
from fedspn.base.trust.identity import ServiceRole, default_server_name
from fedspn.base.trust.roster import RELAYED, Roster

ChannelOptions = list[tuple[str, int | str]]
KEEPALIVE_MS = 20_000

# Hospital proxies cut idle links, so ping even when there is no call and no data.
KEEPALIVE: ChannelOptions = [
    ("grpc.keepalive_time_ms", KEEPALIVE_MS),
    ("grpc.keepalive_timeout_ms", KEEPALIVE_MS),
    ("grpc.http2.ping_timeout_ms", KEEPALIVE_MS),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]


@dataclass(frozen=True)
class Link:
    """One service, and its member's roots, which alone may vouch for it."""

    member: str
    role: ServiceRole
    address: str
    server_name: str
    root: str

    @classmethod
    def to(cls, roster: Roster, member: str, role: ServiceRole) -> "Link":
        entry = roster.member(member)
        if role not in entry.services:
            raise InputError(f"{member} runs no {role} on the roster")
        endpoint = entry.services[role]
        name = endpoint.server_name or default_server_name(role)
        return cls(member, role, endpoint.address, name, entry.roots)

    def __str__(self) -> str:
        what = f"site {self.member}" if self.role == "party" else f"the {self.role}"
        return what if self.address == RELAYED else f"{what} at {self.address}"

    @property
    def target(self) -> str:
        return f"dns:///{self.address}"

    def credentials(self, credential: Credential) -> grpc.ChannelCredentials:
        root = self.root.encode()
        return grpc.ssl_channel_credentials(root, key_pem(credential.key), credential.pem)

    @property
    def options(self) -> ChannelOptions:
        return [
            *KEEPALIVE,
            ("grpc.ssl_target_name_override", self.server_name),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 1000),
            ("grpc.dns_min_time_between_resolutions_ms", 1000),
            ("grpc.enable_retries", 0),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_http_proxy", 0),
        ]
