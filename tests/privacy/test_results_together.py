"""What a study's results tell when they are read together. The patients are synthetic."""

import numpy as np
import pandas as pd
import pytest
import yaml

from services.steward.approval import Approvals
from services.steward.party_handle import open_party
from tests.federation import Federation

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")]
WARDS = ["medical", "surgical", "isolation", "burns"]
FIELDS = [
    {"name": "frail", "type": "boolean"},
    {"name": "ward", "categories": WARDS},
    {"name": "dead", "type": "boolean"},
]


def patients():
    """All six in isolation are at the first site, and died. Two had burns."""
    rng = np.random.default_rng(0)
    frail, ward = rng.random(603) < 0.4, rng.choice(WARDS[:2], 603).astype(object)
    dead = rng.random(603) < 0.1 + 0.3 * frail
    ward[:6], dead[:6], ward[300:302] = "isolation", True, "burns"
    return pd.DataFrame({"frail": frail, "ward": ward, "dead": dead})


def test_a_model_gives_away_what_a_table_and_a_regression_withhold(tmp_path):
    (schema := tmp_path / "schema.yaml").write_text(yaml.safe_dump({"fields": FIELDS}))
    files = [tmp_path / f"{name}.csv" for name in "abc"]
    for start, file in zip((0, 201, 402), files, strict=True):
        patients()[start : start + 201].to_csv(file, index=False)
    steps = ["tabulate", {"regress": {"outcome": "dead"}}, "train"]
    with Federation(tmp_path, files, schema) as federation:
        study = federation.client.run_study({"name": "m", "steps": steps})
        model = federation.client.model("m")
        in_isolation, died_there, with_burns = np.exp(
            model.log_density(
                [{"ward": "isolation"}, {"ward": "isolation", "dead": True}, {"ward": "burns"}]
            )
        )
        with open_party(federation.folder.config("a")) as site:
            (entry,) = (e for e in site.state.jobs() if e.request.HasField("study"))
            warnings = " ".join(Approvals(site).describe(entry)["warnings"])

    table, regression = (step.result for step in study.steps[:2])
    counts = {each["value"]: each["count"] for each in table.counts if each["column"] == "ward"}
    assert counts["isolation"] is counts["burns"] is None
    assert {each["value"] for each in regression.effects if each["status"] == "rare"} == {
        "isolation",
        "burns",
    }
    # Without any query, the model's card splits the table's "up to 7" at five.
    assert model.info.rare_values == {"ward": ("burns",)}
    patients_in_all = table.groups[0]["patients"]
    assert round(in_isolation * patients_in_all) == 6
    assert died_there / in_isolation > 2 * patients()["dead"].mean()
    assert with_burns * patients_in_all < 0.5  # the floor for rare values holds
    assert "withheld counts, often exactly" in warnings
