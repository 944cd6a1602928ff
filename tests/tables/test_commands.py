"""The commands that work on one local table."""

import numpy as np
import pandas as pd
import pytest
import yaml

from benchmarks.datasets import write_table
from tests.federation import binary_rows, cli, cli_json


@pytest.fixture
def table(tmp_path):
    rng, count = np.random.default_rng(0), 200
    frame = pd.DataFrame(
        {
            "PatientID": rng.permutation(count) + 100,
            "chart": rng.permutation(10**6)[:count] + 10**7,
            "seen": pd.date_range("2020-01-01", periods=count),
            "Body weight": rng.normal(77, 13, count).round(1),
            "ward": ["east", "West ", "west", "east"] * 49 + ["Dr Rare's room"] + ["east"] * 3,
            "smoker": rng.choice(["yes", "no", ""], count),
            "stage": rng.integers(1, 5, count),
            "remarks": [f"felt better on day {i}" for i in range(count)],
        }
    )
    frame.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def test_draft_then_check(table, tmp_path):
    drafted = cli("schema", "draft", table, "--out", schema := tmp_path / "schema.yaml")
    fields = {field["name"]: field for field in yaml.safe_load(schema.read_text())["fields"]}
    assert list(fields) == ["body_weight", "ward", "smoker", "stage"]
    assert all(edge % 5 == 0 for edge in fields["body_weight"]["bins"])
    assert "Rare" not in schema.read_text()
    assert all(
        f"{name}: left out" in drafted.stderr for name in ("patient_id", "chart", "seen", "remarks")
    )
    assert "already exists" in cli("schema", "draft", table, "--out", schema, expect=2).stderr

    refused = cli("data", "check", table, "--schema", schema, expect=2)
    assert "row 198, column 'ward': \"Dr Rare's room\"" in refused.stderr
    summary = cli_json("data", "check", table, "--schema", schema, "--invalid", "missing")
    assert summary["rows"] == 200
    assert sorted(summary["columns"]["ward"]["counts"].values()) == [98, 101]
    assert summary["columns"]["ward"]["missing"] == 1


def test_splits_keep_every_row_and_differ_in_skew(tmp_path):
    rows, skews = binary_rows(1200, 20, 0), []
    source = write_table(tmp_path / "all.csv", rows)
    for name, beta in (("iid", 1), ("dirichlet", 10), ("dirichlet", 0.5), ("clustered", 1)):
        out = tmp_path / f"{name}{beta}"
        result = cli_json(
            "data", "split", source, "--out", out, "--partition", name, "--beta", beta
        )
        parts = [pd.read_csv(site["file"]).to_numpy() for site in result["sites"]]
        assert sorted(np.concatenate(parts).tolist()) == sorted(rows.tolist())
        skews.append(np.std([part.mean(axis=0) for part in parts], axis=0).mean())
    assert skews == sorted(skews)
    assert "already holds" in cli("data", "split", source, "--out", out, expect=2).stderr
