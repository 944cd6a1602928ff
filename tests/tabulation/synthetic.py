"""Random synthetic tables, and their summaries in the clear and on shares."""

import asyncio
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import yaml

from smpc.in_process import ANY_RESULT, MemoryChannel
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import InputParty, Inputs
from smpc.randomness import Stream, fresh_key
from smpc.session import Session
from spn.encoding import MISSING
from spn.schema import Schema
from spn.secure.summaries.pooling import summarise
from spn.secure.summaries.questions import Answers, Sites
from spn.summaries.plan import SummaryPlan
from spn.summaries.site import SiteNumbers

NUMBERS = {
    "age": ("integer", [50, 65, 80], lambda rng, n: rng.normal(70, 12, n).round()),
    "ties": ("integer", [1, 2], lambda rng, n: rng.integers(0, 3, n)),
    "excess": ("number", [-2, 0, 2], lambda rng, n: rng.normal(-3, 4, n)),
    "ph": ("number", [7.35, 7.45], lambda rng, n: rng.normal(7.4, 0.06, n).round(2)),
    "year": ("integer", [2015], lambda rng, n: rng.integers(2010, 2022, n)),
    "copies": ("number", [50, 200, 1000], lambda rng, n: rng.lognormal(6, 5, n)),
    "far": ("number", [0], lambda rng, n: rng.normal(-3e13, 1e9, n)),
    "constant": ("number", [36, 38], lambda rng, n: np.full(n, 37.2)),
}
SCHEMA = Schema.model_validate(
    {
        "fields": [
            *({"name": name, "type": own[0], "bins": own[1]} for name, own in NUMBERS.items()),
            {"name": "arm", "categories": ["a", "b"]},
        ]
    }
)


def patients(rng, count):
    """Some numbers are missing, and `censored` marks the rows in which those still have a bin."""
    rows = pd.DataFrame({name: own[2](rng, count) for name, own in NUMBERS.items()}, dtype=float)
    rows = rows.mask(rng.random(rows.shape) < 0.1)
    arm = rng.choice([0, 1, MISSING], count, p=[0.75, 0.2, 0.05])
    return rows.assign(arm=arm, censored=rng.random(count) < 0.5)


def binary_schema_with_a_number(folder):
    """For `small_sites`. Its last column holds the integers 0 and 1, so that it has a mean.

    `x7` has a bin edge between them, so that it can be a time. So can `x6`, whose 1 lies
    beyond its last edge.
    """
    fields = [{"name": f"x{number}", "type": "boolean"} for number in range(1, 6)]
    fields.append({"name": "x6", "type": "number", "bins": [0.5]})
    fields.append({"name": "x7", "type": "number", "bins": [1]})
    fields.append({"name": "x8", "type": "integer", "categories": [0, 1]})
    (folder / "schema.yaml").write_text(yaml.safe_dump({"fields": fields}))
    return folder / "schema.yaml"


def plan_of(*, exact, columns=NUMBERS):
    return SummaryPlan(SCHEMA, tuple(map(SCHEMA.position, columns)), len(NUMBERS), 1, exact)


def sites_of(plan, tables):
    sites = []
    for rows in tables:
        numbers = {place: rows[name].to_numpy() for place, name in enumerate(NUMBERS)}
        codes = [np.where(rows[name].isna() & ~rows["censored"], MISSING, 0) for name in NUMBERS]
        codes = np.column_stack([*codes, rows["arm"]]).astype(np.int16)
        sites.append(SiteNumbers(plan, codes, numbers, [2 * len(rows), len(rows)]))
    return sites


class _RecordingChannel(MemoryChannel):
    def send(self, peer, kind, payload):
        self.sizes.append((peer, kind, len(payload)))
        super().send(peer, kind, payload)


def on_shares(sites, holders=3, threshold=1):
    """What is opened, and the sizes of each party's messages. The first holder is no site."""
    queues, points = defaultdict(asyncio.Queue), tuple(range(1, holders + 1))
    places = range(1, len(sites) + 1)
    channels = [_RecordingChannel(me, queues) for me in range(max(holders, len(sites) + 1))]

    async def party(me):
        channel = channels[me]
        channel.sizes = []
        own = Answers(sites[me - 1], ProtocolVersion.V3) if me in places else None
        if me >= holders:
            giver = InputParty(channel, me, points, threshold, Stream(fresh_key()))
            return await own.give_all(giver)
        session = await Session.start(channel, me, points, threshold)
        session = replace(session, declared=ANY_RESULT, protocol=ProtocolVersion.V3)
        inputs = Inputs(session, own.prepared() if own else (), places)
        return await summarise(Sites(session, inputs, own), sites[0].plan)

    async def everyone():
        return await asyncio.gather(*map(party, range(len(channels))))

    (opened,) = set(asyncio.run(everyone())[:holders])
    return opened, [channel.sizes for channel in channels]
