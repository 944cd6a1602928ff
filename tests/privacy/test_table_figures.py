"""Every figure of Table 1, in every format, against the rows of random small synthetic tables."""

import io
import json
import re
from collections import Counter
from dataclasses import asdict
from html import unescape
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from fedspn import FedSpnError, Tabulation
from fedspn.base.table1.display import lines
from fedspn.base.table1.wording import footnote
from fedspn.base.tabulation import tabulation_record
from fedspn.base.wire.manifests import checked_table
from fedspn.v1 import job_pb2
from services.cli.showing import write_result
from services.cli.terminal import print_table
from spn.encoding import MISSING
from spn.schema import Schema

CELL = re.compile(r"(\d+)(?: \[(\d+) to (\d+)\])?(?: \(([\d.]+)(?: to (\d+))?%\))?")


def random_rows(rng):
    """Uneven columns c0, c1 and so on, with rare values and empty cells, and their sizes."""
    sizes = rng.integers(2, 9, rng.integers(2, 7))
    count = int(10 ** rng.uniform(0.5, 3.6))
    columns = [rng.choice(size, count, p=rng.dirichlet(np.full(size, 0.6))) for size in sizes]
    codes = np.column_stack(columns)
    codes[rng.random(codes.shape) < rng.choice([0, 0, 0.05, 0.6], len(sizes))] = MISSING
    return codes, sizes


def opening(codes, sizes, by, deviation=0, rng=None, exact=False):
    """A job that has opened the counts of these rows: rounded, with noise, or exactly."""
    fields = [
        {"name": f"c{place}", "categories": [f"v{code}" for code in range(size)]}
        for place, size in enumerate(sizes)
    ]
    schema = Schema(fields=fields)
    counts = checked_table(schema, by).counts(codes)
    if deviation:
        opened, options = np.rint(counts + rng.normal(0, deviation, len(counts))), {"epsilon": 1}
    elif exact:
        opened, options = counts, {"exact": True}
    else:
        opened, options = np.where(counts > 7, 5 * np.rint(counts / 5), 0), {}
    return job_pb2.Job(
        request={"job_id": "j", "by": by, "options": options},
        counts={
            "counts": opened.astype(int),
            "deviation": deviation,
            "schema_json": schema.to_json(),
        },
    )


def random_tables(count, noisy):
    rng = np.random.default_rng(int(noisy))
    for _ in range(count):
        codes, sizes = random_rows(rng)
        deviation = 10 ** rng.uniform(-0.7, 2.3) if noisy else 0
        job = opening(codes, sizes, str(rng.choice(["", "c0"])), deviation, rng)
        yield codes, tabulation_record(job)


def rows_of(codes, group):
    return codes if group is None else codes[codes[:, 0] == int(group[1:])]


def truth(codes, entry):
    """The count, and its percentage of the known cells if there are any."""
    cells = rows_of(codes, entry["group"])[:, int(entry["column"][1:])]
    count = int((cells == (int(entry["value"][1:]) if "value" in entry else MISSING)).sum())
    known = int((cells != MISSING).sum())
    return count, 100 * count / known if known else None


def test_without_noise_every_figure_is_near_the_truth_or_a_range_that_holds_it_or_absent():
    seen = Counter()
    for codes, table in random_tables(400, noisy=False):
        groups = {group["group"]: group for group in table.groups}
        for name, group in groups.items():
            size = len(rows_of(codes, name))
            assert group["low"] <= size <= group["high"]
            assert group["patients"] is None or abs(group["patients"] - size) <= size / 10
            seen["size", group["patients"] is None] += 1
        for entry in table.counts:
            (count, percent), group = truth(codes, entry), groups[entry["group"]]
            if entry["count"] is None:
                assert count <= 7
                assert entry["percent"] is entry["percent_low"] is entry["percent_high"] is None
                continue
            assert entry["count"] <= (group["patients"] or group["high"])
            assert entry["percent_low"] <= percent <= entry["percent_high"]
            assert entry["percent"] is None or abs(entry["percent"] - percent) <= 5
            seen["percent", entry["percent"] is None] += 1
        if table.by:
            low, high = table.ungrouped_range
            assert low <= (codes[:, 0] == MISSING).sum() <= high
    assert len(seen) == 4 and min(seen.values()) > 200


def test_with_noise_intervals_hold_the_truth_and_single_figures_are_near_it():
    held = {"size": [], "count": [], "percent": []}
    errors = []
    for codes, table in random_tables(400, noisy=True):
        groups = {group["group"]: group for group in table.groups}
        for name, group in groups.items():
            size = len(rows_of(codes, name))
            held["size"].append(group["low"] <= size <= group["high"])
            assert group["patients"] is None or abs(group["patients"] - size) <= size / 5
        for entry in (*table.counts, *table.missing):
            (count, percent), group = truth(codes, entry), groups[entry["group"]]
            assert 0 <= entry["low"] <= entry["count"] <= entry["high"] <= group["high"]
            assert entry["low"] < entry["high"]
            assert entry["count"] <= (group["patients"] or group["high"])
            held["count"].append(entry["low"] <= count <= entry["high"])
            if "value" in entry and percent is not None:
                held["percent"].append(entry["percent_low"] <= percent <= entry["percent_high"])
                if entry["percent"] is not None:
                    errors.append(abs(entry["percent"] - percent))
        if table.by and not (codes[:, 0] == MISSING).any():
            assert table.ungrouped is None
            assert "patients have no" not in footnote(table)
    assert min(map(np.mean, held.values())) >= 0.95
    assert len(errors) > 1000
    assert max(errors) < 10 and np.quantile(errors, 0.95) < 5


def test_an_exact_table_has_the_true_counts_and_percentages():
    rng = np.random.default_rng(2)
    for _ in range(40):
        codes, sizes = random_rows(rng)
        table = tabulation_record(opening(codes, sizes, "c0", exact=True))
        assert [(e["count"], e["percent"]) for e in table.counts] == [
            truth(codes, entry) for entry in table.counts
        ]
        assert [e["count"] for e in table.missing] == [truth(codes, e)[0] for e in table.missing]
        assert table.ungrouped == (codes[:, 0] == MISSING).sum()
        _, (patients, *body) = lines(table)
        sizes = [f"{len(rows_of(codes, group['group'])):,}" for group in table.groups]
        assert patients[2:][: len(sizes)] == sizes
        assert not re.search(r"<=7|about| to ", str(body))


def assert_text_shows_the_differences(texts, table):
    for text, entry in zip(texts, table.differences, strict=True):
        figures = [entry[key] for key in ("smd", "low", "high") if entry[key] is not None]
        assert list(map(float, re.findall(r"[\d.]+", text))) == pytest.approx(figures, abs=0.01)


def assert_text_shows_the_records(body, table):
    """`body` has the cells of each line, less the header and the two leading cells."""
    if table.differences:
        assert_text_shows_the_differences([line[-1] for line in body if line[-1]], table)
        body = [line[:-1] for line in body]
    sizes, *rest = [[cell.replace(",", "") for cell in line] for line in body]
    for text, group in zip(sizes, table.groups, strict=True):
        ranged = f"{group['low']} to {group['high']}"
        assert text == (f"about {group['patients']}" if group["patients"] else ranged)
    for place, group in enumerate(table.groups):
        entries = [e for e in (*table.counts, *table.missing) if e["group"] == group["group"]]
        entries.sort(key=lambda entry: entry["column"])
        for line, entry in zip(rest, entries, strict=True):
            if entry["count"] is None:
                assert line[place] == "<=7"
                continue
            *counts, first, last = (x and float(x) for x in CELL.fullmatch(line[place]).groups())
            assert counts == [entry.get(key) for key in ("count", "low", "high")]
            if last is not None:
                assert first <= entry["percent_low"] < first + 1
                assert last - 1 < entry["percent_high"] <= last
            elif "value" in entry:
                assert 0 < first < 100 and abs(first - entry["percent"]) <= 0.5


def html_body(page):
    found = [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in page.split("<tr")[2:]]
    return [list(map(unescape, line[2:])) for line in found]


@pytest.mark.parametrize("noisy", [False, True])
def test_every_format_shows_the_same_figures(noisy, tmp_path, capsys):
    for _, table in random_tables(25, noisy):
        written = {}
        for suffix in ("csv", "json", "html"):
            write_result(table, tmp_path / f"table.{suffix}")
            written[suffix] = (tmp_path / f"table.{suffix}").read_text()
        document = json.loads(written["json"])
        assert document.pop("about")["notes"][0] == footnote(table)
        assert document == json.loads(json.dumps(asdict(table)))
        numbers = ["count", "percent", "percent_low", "percent_high"]
        numbers += ["low", "high"] if noisy else []
        np.testing.assert_array_equal(
            pd.read_csv(io.StringIO(written["csv"]))[numbers].astype(float),
            pd.DataFrame([*table.counts, *table.missing])[numbers].astype(float),
        )
        for page in (written["html"], table._repr_html_()):
            assert_text_shows_the_records(html_body(page), table)
            assert footnote(table) in unescape(page)
        print_table(*lines(table))
        header, *printed = capsys.readouterr().out.splitlines()
        starts = [gap.end() for gap in re.finditer(r"  +", header.rstrip())][1:]
        cells = [[line[a:b].strip() for a, b in pairwise([*starts, None])] for line in printed]
        assert_text_shows_the_records(cells, table)


def eight_of_twenty_six():
    values = np.repeat([0, 1, 2, 3, MISSING], [8, 7, 6, 5, 5])
    return opening(np.column_stack([values, np.arange(31) % 2]), [4, 2], "")


def test_withheld_counts_stay_in_the_denominator():
    """The share is at least 8 of 8 + 3 * 7, and at most 12 of 26 - 7."""
    _, body = lines(tabulation_record(eight_of_twenty_six()))
    assert body[:2] == [["Patients", "", "26 to 40"], ["c0", "v0", "10 (27 to 64%)"]]


def test_columns_that_count_different_patients_are_an_error():
    job = eight_of_twenty_six()
    job.counts.counts[0] += 640
    with pytest.raises(FedSpnError, match="the table is damaged"):
        tabulation_record(job)


def test_records_that_release_0_2_wrote_still_show():
    entry = {"column": "c", "value": "v", "label": "v", "group": None, "count": 10, "percent": 100}
    group = {"group": None, "label": None, "patients": None}
    table = Tabulation("j", None, None, (group,), (entry,), (), None)
    assert html_body(table._repr_html_()) == [["too few"], ["10"]]
