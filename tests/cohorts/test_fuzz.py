"""Seeded random conditions. Each is refused, or has one spelling that parses back."""

import random
import resource
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from fedspn import InputError
from fedspn.base.cohorts import Cohort, cohort_words, ruled_out_values
from spn.schema import Schema

ROOT = Path(__file__).parents[2]
AWKWARD = ["a, b", 'the "old" one', "<5", "'q'", "x = y", "-", "1+", "ü", "a", "b", "a,b", "'a'"]
SCHEMA = Schema.model_validate(
    {
        "fields": [
            {"name": "age", "type": "number", "bins": [50, 70], "title": "Age (years)"},
            {"name": "grade", "type": "integer", "categories": [-1, {"value": 2, "label": "1"}, 0]},
            {"name": "ill", "type": "boolean"},
            {"name": 'a<"b"', "categories": AWKWARD},
        ],
        "rules": {"dates": [{"name": "seen"}]},
    }
)
NUMBERS = ["65", "-1", "2", "1", "0", "-0", "1e308", "1e999", "1e-320", "nan", ".5", "٦٥"]
VALUES = {
    "age": NUMBERS,
    '"Age (years)"': NUMBERS,
    "GRADE": ["-1", "2", "1", "0", "2.0", "NA"],
    "ill": ["yes", "0", "1", "false", "maybe"],
    '"a<""b"""': AWKWARD + ['"' + text.replace('"', '""') + '"' for text in AWKWARD],
    "seen": ["2020-02-29", "2021-02-29", "0001-01-01", "9999-12-31", "0000-00-00"],
    "": NUMBERS,
}
OPERATORS = ["=", "=", "=", "==", "!=", "<>", "<", "<=", ">", ">=", "≥", "≠", "=>", " in "]
NOISE = [*"\"',=<>! \t\n\0\\()[]{}%*.-+e9", "\u2028", "\ud800", "\xa0", " and ", " or ", '="', "''"]


def condition(rng):
    column, other = rng.choices(list(VALUES), k=2)
    pool = VALUES[column if rng.random() < 0.9 else other]
    values = rng.choice([",", ", "]).join(rng.choices(pool, k=rng.choice([1, 1, 2, 3])))
    text = rng.choice(["", " "]).join([column, rng.choice(OPERATORS), values])
    for _ in range(rng.choice([0, 0, 1, 3])):
        place = rng.randrange(len(text) + 1)
        noise = rng.choice(NOISE) * rng.choice([1, 1, 1, 2, 450, 980, 10**5])
        text = text[:place] + noise + text[place + rng.randrange(3) :]
    return text


def fuzz(seed, rounds):
    rng, outcomes = random.Random(seed), Counter()
    codes = np.array([[0, 1, 1, 2], [-1] * 4], np.int16)
    for _ in range(rounds):
        text = condition(rng)
        try:
            cohort = Cohort.of(SCHEMA, [text])
        except InputError as error:
            outcomes["refused", len(str(error)) < 2000] += 1
            continue
        assert Cohort.of(SCHEMA, cohort.texts) == cohort, text
        assert not cohort.members(codes, {"seen": np.full((2, 2), np.nan)})[1], text
        assert cohort_words(SCHEMA, [text]) == cohort.words
        ruled_out_values(SCHEMA, [text])
        outcomes["read", True] += 1
    assert outcomes.keys() == {("read", True), ("refused", True)}
    return outcomes


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("grade = 2,0", (1, 2)),
        ("ill = 1,0", (0, 1)),
        ('"a<""b""" = a,b', (10,)),
        ('"a<""b""" = b,a', (8, 9)),
    ],
)
def test_a_comma_parts_values_unless_one_value_is_spelled_so(text, codes):
    cohort = Cohort.of(SCHEMA, [text])
    assert cohort.conditions[0].values == codes
    assert Cohort.of(SCHEMA, cohort.texts) == cohort


def test_any_condition_is_read_or_refused_within_a_cap_on_time_and_memory():
    def cap():
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))

    command = [sys.executable, "-c", f"import {__name__} as t; t.fuzz(0, 2000)"]
    result = subprocess.run(command, cwd=ROOT, preexec_fn=cap, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]
