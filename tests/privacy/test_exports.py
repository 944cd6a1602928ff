"""A model with noise on real processes, and the file that it leaves in."""

import io
import json
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fedspn
from fedspn import InputError, RefusedError
from fedspn.base.model_file import checksum
from fedspn.base.trust.sealing import OpeningKey
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import digest
from fedspn.v1.gateway_pb2 import ExportSharesRequest, ExportSharesResponse
from fedspn.v1.query_pb2 import ExportHeader
from tests.federation import assert_close, binary_rows, cli, cli_json
from tests.security import wire


def test_the_model_shows_its_guarantee_and_its_noisy_validation(noisy):
    shown, fresh = noisy.json("models", "show", "dp"), binary_rows(5000, 8, 1)
    assert (shown["privacy"]["epsilon"], shown["privacy"]["delta"]) == (2, 1e-6)
    assert noisy.json("models", "show", "plain")["privacy"] is None
    scores = fedspn.load(noisy.file).evaluate(fresh, "x8")
    assert shown["validation"]["auc"] == pytest.approx(scores.auc, abs=0.1)
    assert shown["holdout_log_density"] == pytest.approx(scores.mean_log_density, abs=0.3)
    assert scores.mean_log_density > noisy.reference("plain@1")(fresh).mean()
    report = cli_json("site", "report", "dp", "--config", noisy.folder.config("b"))
    assert report["warning"] is None
    assert report["rows"] == pytest.approx(750, abs=140)


def test_the_file_answers_every_question_as_the_federation_does(noisy):
    noisy.client.refresh_model("dp")
    noisy.client.export_model("dp", again := noisy.file.with_name("again.json"))
    assert again.read_text() == noisy.file.read_text()
    served, offline = noisy.client.model("dp"), fedspn.load(noisy.file)
    rows = np.where(np.eye(8), np.nan, binary_rows(8, 8, 2))
    for ask in (
        lambda m: m.log_density(rows),
        lambda m: m.conditional_log_density(rows, ["x1", "x2"]),
        lambda m: m.predict_proba(rows, "x8"),
        lambda m: m.marginal(["x1", "x8"], given={"x2": [0, 1], "x3": 1}),
        lambda m: m.impute(rows).astype(float),
        lambda m: np.sort(m.explain(rows, "x8")["effect"]),
    ):
        assert_close(ask(offline), ask(served))
    for key in ("name", "version", "created", "trained_by", "options", "privacy", "validation"):
        assert getattr(offline.info, key) == getattr(served.info, key)


def test_samples_follow_the_model_and_commands_take_the_file(noisy):
    model = fedspn.load(noisy.file)
    printed = cli("sample", noisy.file, "--rows", 50_000, "--given", "x2=1", "--seed", 1).stdout
    drawn = pd.read_csv(io.StringIO(printed))
    assert drawn.equals(model.sample(50_000, {"x2": 1}, seed=1))
    expected = 50_000 * model.marginal(["x1", "x3", "x8"], {"x2": 1})
    assert stats.chisquare(drawn.groupby(["x1", "x3", "x8"]).size(), expected).pvalue > 1e-7
    card, served = model.info.presentation().facts, noisy.client.model_info("dp").presentation()
    assert "this file" in card["May query"]
    assert "Holders" in served.facts.keys() - card.keys()
    table = noisy.file.with_name("b.csv")
    assert cli_json("evaluate", noisy.file, table, "--target", "x8")["rows"] == 3000
    assert cli_json("models", "show", "dp.json", cwd=table.parent)["privacy"]["epsilon"] == 2


def test_a_model_without_noise_is_never_exported(noisy):
    result = noisy.cli(
        "models", "export", "plain", "--out", out := noisy.file.with_name("p.json"), expect=1
    )
    assert "without noise" in result.stderr
    assert not out.exists()
    header = ExportHeader(
        created_at=int(time.time()),
        model="plain",
        manifest_digest=digest(wire.describe(noisy, "plain").manifest),
        party="a",
        answer_key=OpeningKey().public,
    )
    request = ExportSharesRequest(header=sign(wire.credential(noisy, "operator"), header))
    with pytest.raises(RefusedError, match=r"site a refuses the export: .* without noise"):
        wire.call(noisy, "gateway", "operator", ExportSharesResponse, request)


def resealed(change):
    def spoil(text):
        change(document := json.loads(text))
        return json.dumps(document | {"sha256": checksum(document)})

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "", "not JSON"),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: "[1]", "not a file of"),
        (lambda text: text.replace('"epsilon": 2.0', '"epsilon": 1.0'), "checksum"),
        (resealed(lambda d: d.update(version=2)), "upgrade"),
        (resealed(lambda d: d.pop("privacy")), "privacy"),
        (resealed(lambda d: d["log_weights"].pop()), "do not fit"),
        (resealed(lambda d: d["log_probabilities"][1].pop()), "do not fit"),
        (resealed(lambda d: d.update(log_weights=[-1.0] * 24)), "do not add up"),
        (resealed(lambda d: d.update(log_weights=[float("nan")] * 24)), "log_weights"),
        (resealed(lambda d: d.update(log_weights=["-1"] * 24)), "log_weights"),
        (resealed(lambda d: d["provenance"].update(sites=["\x1b[2J"])), "sites"),
        (resealed(lambda d: d["schema"].update(fields=[])), "schema"),
    ],
)
def test_a_damaged_or_hostile_file_is_refused(noisy, tmp_path, spoil, message):
    (file := tmp_path / "spoiled.json").write_text(spoil(noisy.file.read_text()))
    with pytest.raises(InputError, match=message):
        fedspn.load(file)
