"""Many parties in one process, each with its own keys, state and links: `crowd CONFIG...`."""

import asyncio
import gc
import sys
from contextlib import AsyncExitStack
from pathlib import Path

import uvloop

from fedspn.base.files import load
from services.common import server
from services.common.logs import log, start_logging
from services.party.config import PartyConfig
from services.party.service import build


async def _serve(configs: list[str]) -> None:
    async with AsyncExitStack() as stack:
        for path in configs:
            await stack.enter_async_context(
                server.serving("party", load(PartyConfig, Path(path)), build)
            )
        gc.freeze()
        print("ready", flush=True)
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    start_logging("crowd")
    log.setLevel("WARNING")
    server.allow_many_sockets()
    uvloop.run(_serve(sys.argv[1:]))
