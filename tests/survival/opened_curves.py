"""Synthetic follow-up, and what a job would open of it, worked out in the clear."""

import numpy as np
import pandas as pd

from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.survival.follow_up import FollowUpSpec
from spn.survival.interval_risks import group_counts, interval_risks
from spn.survival.life_table import LifeTablePlan

EDGES = (0, 182, 365, 730, 1095, 1825, 2555)


def cohort(seed, size=4000, *, shape=1.0, ratio=1.0, rival=0.0, late=0.0, visits=False):
    """Weibull times. `ratio` is group 1's hazard ratio, and `late` the part who enter late."""
    rng = np.random.default_rng(seed)
    group = rng.integers(2, size=size)
    event = 2500 * (rng.exponential(size=size) / ratio**group) ** (1 / shape)
    other = rng.exponential(2500 / rival, size) if rival else np.full(size, np.inf)
    lost = rng.choice([380, 1110, 1825, 3000], size) if visits else rng.uniform(0, 5000, size)
    entry = rng.uniform(0, 1000, size) * (rng.random(size) < late)
    ends = np.stack([entry + lost, event, other])
    frame = pd.DataFrame({"status": ends.argmin(0), "group": group, "days": ends.min(0)})
    return frame.assign(entry=entry).query("entry < days")


def planned(frame, edges=EDGES, *, by=False):
    """The plan, the codes and the numbers."""
    has_entry = "entry" in frame and frame["entry"].any()
    causes = tuple(range(1, max(frame["status"].max(), 1) + 1))
    spec = FollowUpSpec(0, 2, 3 if has_entry else None, tuple(edges), 0, causes)
    plan = LifeTablePlan(spec, 1, frame["group"].max() + 1) if by else LifeTablePlan(spec)
    codes = np.zeros((len(frame), 4), np.int16)
    codes[:, 0], codes[:, 1] = frame["status"], frame.get("group", 0)
    numbers = {2: frame["days"].to_numpy(float)}
    if has_entry:
        numbers[3] = frame["entry"].to_numpy(float)
    return plan, codes, numbers


def opened(frame, edges=EDGES, *, by=False, exact=False, deviation=0.0, seed=0, sites=3):
    """Each group's risks. The noise here is seeded, unlike the product's."""
    plan, codes, numbers = planned(frame, edges, by=by)
    coded = plan.coded(codes, numbers)
    if deviation:
        noise = np.random.default_rng(seed).normal(0, deviation, plan.tally_size)
        table = plan.from_tally(plan.tally(coded) + noise)
    else:
        flat = sum(plan.counts(part) for part in np.array_split(coded, sites))
        if not exact:
            flat = np.rint(flat / ROUNDED_TO) * ROUNDED_TO * (flat > WITHHELD_UP_TO)
        table = plan.from_flat(flat)
    return list(map(interval_risks, group_counts(plan, table, exact=exact, deviation=deviation)))
