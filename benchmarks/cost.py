"""The paper's experiments that run on real processes."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any

from benchmarks.datasets import deal, load
from benchmarks.federation import running, timed
from benchmarks.quality import Case, score

LATENCY_MS = 10
_QUERY_ROWS = 10


def headline(case: Case) -> dict[str, Any]:
    """The private score on all `valid` rows, beside the same case in floats."""
    with running(deal(case.dataset, case.sites, case.partition, case.seed)) as (client, _):
        client.train("model", **case.options.model_dump())
        private = client.model("model").log_density(load(case.dataset, "valid")).mean()
    return score(case) | {"private": float(private)}


def costs(parties: int, component_counts: Collection[int]) -> list[dict[str, Any]]:
    """`average` on nltcs. Nothing is warmed up: the first run also opens every link."""
    results, rows = [], load("nltcs", "valid")[:_QUERY_ROWS]
    with running(deal("nltcs", parties, "iid", 0), LATENCY_MS) as (client, _):
        for components in component_counts:
            job, seconds = timed(client.train, "model", method="average", components=components)
            model, opening = timed(client.model, "model")
            _, answering = timed(model.log_density, rows)
            results.append(
                {
                    "parties": parties,
                    "components": components,
                    "train": {"seconds": seconds, **asdict(job.traffic)},
                    "stages": {stage.name: stage.seconds for stage in job.stages},
                    "query": {"seconds": opening + answering, **asdict(model.traffic)},
                }
            )
    return results
