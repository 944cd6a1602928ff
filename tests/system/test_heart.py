"""Four real centres' files, untouched (UCI Heart Disease)."""

import numpy as np
import pandas as pd
import pytest

from fedspn.base.scoring import auc
from tests.federation import Federation, real_data

CENTRES = ("budapest", "cleveland", "long-beach", "switzerland")


@pytest.fixture(scope="module")
def heart(tmp_path_factory):
    files = [real_data(f"heart/{centre}.csv") for centre in CENTRES]
    with Federation(tmp_path_factory.mktemp("heart"), files, real_data("heart/schema.yaml")) as f:
        yield f


def test_quality_on_the_holdout_file(heart):
    heart.cli("train", "heart")
    result = heart.json("evaluate", "heart", real_data("heart/holdout.csv"), "--target", "num")
    assert result["rows"] == 228
    assert result["mean_log_density"] >= -11.3
    assert result["auc"] >= 0.89


def test_densities_hardly_tell_training_rows_from_others(heart):
    heart.client.train("wide", components=600)
    model = heart.client.model("wide")
    members, others = (
        model.log_density(pd.concat(pd.read_csv(real_data(f"heart/{n}.csv")) for n in names))
        for names in (CENTRES, ["holdout"])
    )
    scores = np.concatenate([members, others])
    separation = auc(scores, np.arange(len(scores)) < len(members))
    assert separation <= 0.60
