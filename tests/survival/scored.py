"""Synthetic patients with censored follow-up, and a model's cumulative hazards for them."""

from dataclasses import dataclass

import numpy as np

from spn.survival.follow_up import FollowUp


@dataclass
class Cohort:
    follow_up: FollowUp
    log_rates: np.ndarray
    """The model's, for each unit of time."""
    event_times: np.ndarray
    """The true ones, which censoring hides."""

    def risks(self, time):
        return -np.expm1(-time * np.exp(self.log_rates))


def cohort(rows, seed, *, mean=-2.0, spread=0.9, followed=9.0, whole=False, latest_entry=0.0):
    """The model's rates are too extreme. With `whole`, times are whole numbers, so many tie.

    With a `latest_entry`, those whose follow-up had ended before their entry are not seen.
    """
    rng = np.random.default_rng(seed)
    log_rates = rng.normal(mean, spread, rows)
    events = rng.exponential(np.exp(-mean - 0.8 * (log_rates - mean)))
    entries = rng.uniform(-latest_entry / 2, latest_entry, rows).clip(0)
    ends = entries + rng.uniform(0, followed, rows)
    if whole:
        events, entries, ends = np.ceil(events), np.floor(entries), np.ceil(ends)
    seen, cause = events > entries, (events <= ends).astype(np.int64)
    follow_up = FollowUp(entries, np.minimum(events, ends), cause)
    return Cohort(follow_up[seen], log_rates[seen], events[seen])
