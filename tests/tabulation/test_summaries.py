"""The reference against pandas on pooled rows, and the protocol against the reference."""

import numpy as np
import pandas as pd
import pytest

from smpc.algebra import field
from smpc.functions.wide_comparison import is_nonnegative
from smpc.in_process import run_parties
from smpc.protocols.opening import open_value
from smpc.shares import Shared
from spn.summaries import reference
from spn.summaries.plan import Scale
from tests.tabulation.synthetic import SCHEMA, on_shares, patients, plan_of, sites_of

AGE = Scale.of(SCHEMA.fields[0])


def rounded(count):
    return 5 * round(count / 5) if count > 7 else 0


def cells_and_truths(seed, *, exact):
    rng, plan = np.random.default_rng(seed), plan_of(exact=exact)
    tables = [patients(rng, count) for count in rng.integers(0, rng.choice([4, 25, 400]), 3)]
    pooled, opened = pd.concat(tables), reference.summarise(sites_of(plan, tables))
    for cell, summary in zip(plan.cells, opened.cells, strict=True):
        rows = pooled if cell.group is None else pooled[pooled["arm"] == cell.group]
        numbers = rows[SCHEMA.names[cell.column]]
        counts = numbers.count(), (numbers.isna() & rows["censored"]).sum()
        truths = numbers.mean(), numbers.std(), *numbers.quantile([0.25, 0.5, 0.75])
        yield (
            summary,
            counts,
            zip((summary.mean, summary.sd, *summary.quartiles), truths, strict=True),
        )


SEEDS = [range(5), pytest.param(range(5, 100), marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", SEEDS)
def test_exact_summaries_are_those_of_pandas(seeds):
    for seed in seeds:
        for summary, counts, figures in cells_and_truths(seed, exact=True):
            assert (summary.count, summary.censored) == counts
            for figure, truth in figures:
                value = figure.value if figure else np.nan
                assert value == pytest.approx(truth, rel=1e-9, abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("seeds", SEEDS)
def test_a_rounded_summarys_ranges_hold_the_figures_of_pandas(seeds):
    for seed in seeds:
        for summary, counts, figures in cells_and_truths(seed, exact=False):
            assert (summary.count, summary.censored) == tuple(map(rounded, counts))
            for (figure, truth), fewest in zip(figures, (8, 8, 33, 18, 33), strict=True):
                assert (figure is not None) == (counts[0] >= fewest)
                if figure:
                    assert figure.low <= truth <= figure.high
                    assert figure.low <= figure.value <= figure.high


def test_rounding_leaves_a_large_cohorts_ages_as_a_journal_prints_them():
    ages = np.sort(np.random.default_rng(0).normal(71.7, 11.6, 3000).round())
    summary = reference.summary_of(AGE, ages, exact=False)
    assert summary.mean.value == round(ages.mean(), 1)
    assert summary.sd.value == round(ages.std(ddof=1), 1)
    assert [each.value for each in summary.quartiles] == list(np.percentile(ages, [25, 50, 75]))


@pytest.mark.parametrize("exact", [False, True])
def test_the_protocol_opens_the_reference_in_messages_of_fixed_sizes(exact):
    rng, plan, sizes = np.random.default_rng(1), plan_of(exact=exact), []
    for counts in ((300, 0, 2, 40), (1, 9, 0, 12)):
        tables = [patients(rng, count) for count in counts]
        tables[0].loc[0, "excess"] = -1e300  # out of every window's reach
        sites = sites_of(plan, tables)
        opened, sent = on_shares(sites)
        assert opened == reference.summarise(sites)
        assert opened.cells[6].mean is None
        sizes.append(sent)
    assert sizes[0] == sizes[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_protocol_opens_the_reference_for_random_tables_and_holders(seed):
    rng, plan = np.random.default_rng(seed), plan_of(exact=seed % 4 == 0)
    sites = sites_of(plan, [patients(rng, count) for count in rng.integers(0, 3**seed + 2, 5)])
    holders = 5 if seed % 3 == 0 else 3
    assert on_shares(sites, holders, holders // 2)[0] == reference.summarise(sites)


@pytest.mark.parametrize(("parties", "threshold"), [(3, 1), (7, 3)])
def test_the_wide_comparison_is_exact_at_every_magnitude(parties, threshold):
    numbers = [s * 2**bits + d for bits in range(124) for s in (1, -1) for d in (-1, 0, 1)]

    async def program(session):
        x = Shared.constant(np.array(numbers, object))
        return await open_value(session, await is_nonnegative(session, x))

    signs = field.to_integers(run_parties(parties, threshold, program)[0])
    assert signs.tolist() == [int(number >= 0) for number in numbers]
