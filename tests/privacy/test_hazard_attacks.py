"""What a holder sees of a hazard regression, when a few synthetic patients are changed."""

import numpy as np
import pandas as pd
import pytest

from spn.effects import reference
from tests.effects.hazards import EDGES, patients, prepared, schema_with

TABLE = patients(500, seed=6)


def seen_by_a_holder(table, **options):
    history = reference.regress(*prepared(table, **options))[1]
    return [{name: x.tolist() for name, x in part.items()} for part in history]


def test_an_interval_with_few_events_has_no_hazard_of_its_own():
    """Seven patients died around day 1, which is an edge. Nothing shows how many died before it."""
    schema, others = schema_with([1, *EDGES]), TABLE[TABLE.days > 1]

    def seen(before, **options):
        few = TABLE[:7].assign(dead=True, days=np.where(np.arange(7) < before, 1, 1.001))
        return seen_by_a_holder(pd.concat([others, few]), schema=schema, **options)

    assert seen(0) == seen(1) == seen(7)
    assert seen(0, exact=True) != seen(1, exact=True)


@pytest.mark.parametrize("strata", [None, "site"])
def test_a_rare_value_shows_nothing_of_its_patients_time(strata):
    others = TABLE[TABLE.stage != "III"]
    views = [
        seen_by_a_holder(
            pd.concat([others, TABLE[:1].assign(stage="III", dead=dead, days=days)]), strata=strata
        )
        for dead, days in ((True, 3), (True, 1500), (False, 9000))
    ]
    assert views[0] == views[1] == views[2]


def test_a_stratified_fit_shows_nothing_of_a_time_but_its_order_and_its_interval():
    ends = np.array([0, *EDGES, 1e4])
    interval = np.searchsorted(EDGES, TABLE.days)
    squeezed = TABLE.assign(days=ends[interval] + (TABLE.days - ends[interval]) / 10)
    options = {"strata": "site", "exact": True}
    assert seen_by_a_holder(squeezed, **options) == seen_by_a_holder(TABLE, **options)
