"""What every service is built on."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from fedspn.base.trust.identity import ServiceRole
from fedspn.base.wire.dialling import Dialler
from services.common.config import ServiceConfig
from services.common.gossip import Gossip
from services.common.rpc_client import Remotes
from services.common.storage_health import StorageHealth
from services.common.tasks import Background
from services.common.trust import Trust


@dataclass(frozen=True)
class Runtime:
    trust: Trust
    remotes: Remotes
    background: Background
    gossip: Gossip
    storage: StorageHealth
    before_ready: list[Callable[[], Awaitable[None]]] = field(default_factory=list)
    """These run once the service can be called, and before it reports that it is ready."""


@asynccontextmanager
async def running(
    role: ServiceRole, config: ServiceConfig, *, gossiping: bool = True
) -> AsyncIterator[Runtime]:
    trust, background = Trust(config, role), Background()
    remotes = Remotes(Dialler(lambda: trust.roster, trust.credential, config), background)
    runtime = Runtime(
        trust, remotes, background, Gossip(trust, remotes), StorageHealth(trust.label, background)
    )
    if gossiping:
        background.keep("gossip", runtime.gossip.run)
    try:
        yield runtime
    finally:
        await background.stop()
        await remotes.close()
