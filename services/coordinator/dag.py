"""A job as a graph of stages, run with independent stages side by side."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeAlias

from fedspn.v1 import job_pb2 as pb

Stage: TypeAlias = pb.Stage.ValueType
Graph = Mapping[Stage, tuple[Stage, ...]]
"""Each stage with those that it needs, and after them."""


def graph_of(request: pb.JobRequest) -> Graph:
    graph: dict[Stage, tuple[Stage, ...]] = {pb.STAGE_CHECK: ()}
    results: tuple[Stage, ...]
    if request.kind == pb.JOB_KIND_RESHARE:
        graph[pb.STAGE_RESHARE], results = (pb.STAGE_CHECK,), (pb.STAGE_RESHARE,)
    else:
        graph[pb.STAGE_FIT], results = (pb.STAGE_CHECK,), (pb.STAGE_LEAVES, pb.STAGE_WEIGHTS)
        graph |= dict.fromkeys(results, (pb.STAGE_FIT,))
        if request.options.HasField("holdout"):
            graph[pb.STAGE_HOLDOUT], results = results, (pb.STAGE_HOLDOUT,)
    return graph | {pb.STAGE_STORE: results, pb.STAGE_PUBLISH: (pb.STAGE_STORE,)}


async def run_graph(graph: Graph, run: Callable[[Stage], Awaitable[None]]) -> None:
    """The first failure stops all stages, and is raised."""
    finished = {stage: asyncio.Event() for stage in graph}

    async def when_ready(stage: Stage) -> None:
        for needed in graph[stage]:
            await finished[needed].wait()
        await run(stage)
        finished[stage].set()

    # Not a TaskGroup: in Python 3.11 a failed one leaves its parent marked as cancelled, and the
    # job's deadline would then look like a cancellation.
    tasks = [asyncio.create_task(when_ready(stage)) for stage in graph]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def longest_path(graph: Graph, lengths: Mapping[Stage, int]) -> int:
    ends: dict[Stage, int] = {}
    for stage, needs in graph.items():
        ends[stage] = lengths[stage] + max((ends[needed] for needed in needs), default=0)
    return max(ends.values())
