"""A party's state and identity, opened from outside its process."""

import asyncio
import getpass
import os
import sqlite3
import tempfile
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.files import load, write, yaml_text
from fedspn.base.profile import Profile
from fedspn.base.trust.credential import Credential
from services.common.storage_errors import problem_of, problem_text
from services.party.config import PartyConfig
from services.party.state.applied_settings import applied
from services.party.state.database import DATABASE_FILE, PartyState

if TYPE_CHECKING:
    from services.common.runtime import Runtime
    from services.party.state.share_store import ShareStore

T = TypeVar("T")


@cache
def _loop() -> asyncio.AbstractEventLoop:
    """`grpc.aio` allows one in a process, and pages are served by many threads."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop


def on_loop(work: Callable[[], Awaitable[T]]) -> T:
    async def run() -> T:
        return await work()

    return asyncio.run_coroutine_threadsafe(run(), _loop()).result()


def administrator() -> str:
    try:
        return f"site administrator {getpass.getuser()}"
    except (KeyError, OSError):  # a container's user may have no name
        return f"site administrator uid {os.getuid()}"


def own_profile(config: PartyConfig) -> Profile:
    return Profile(
        **{key: getattr(config, key) for key in Profile.model_fields.keys() & vars(config)}
    )


@contextmanager
def own_profile_file(config: PartyConfig) -> Iterator[Path]:
    """Yield a temporary profile file, with which the SDK can query in the party's own name."""
    with tempfile.TemporaryDirectory() as folder:
        document = own_profile(config).model_dump(mode="json", exclude_none=True)
        path = Path(folder, "profile.yaml")
        write(path, yaml_text(document), private=True)
        yield path


@dataclass
class PartyHandle:
    config: PartyConfig
    """With the policy and the data sets that the party applies, whatever its file says now."""
    state: PartyState
    settings_warning: str | None = None
    """How the config file differs from those, if it does."""

    @cached_property
    def name(self) -> str:
        return Credential.read(self.config.identity).identity.member

    @cached_property
    def shares(self) -> "ShareStore":
        from services.party.state.share_store import ShareStore

        return ShareStore(self.config.state, self.name)

    def calling(self, work: "Callable[[Runtime], Awaitable[T]]") -> T:
        """With links to the other services, in the party's name. The party need not be running."""
        from services.common.runtime import running

        async def run() -> T:
            async with running("party", self.config, gossiping=False) as runtime:
                return await work(runtime)

        return on_loop(run)


@contextmanager
def open_party(path: Path) -> Iterator[PartyHandle]:
    config = load(PartyConfig, path)
    if not (config.state / DATABASE_FILE).exists():
        raise InputError(f"{config.state} holds no party's state; run this where the party has run")
    state, settings = PartyState(config.state, brief=True), applied(config)
    with closing(state.database):
        try:
            yield PartyHandle(settings.config, state, settings.warning)
        except sqlite3.Error as error:
            if problem := problem_of(error):
                raise FedSpnError(
                    f"{problem_text('this site', problem)} ({config.state})"
                ) from None
            raise
