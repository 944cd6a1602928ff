"""The SDK where researchers work: scikit-learn, R, notebooks, and systems other than Linux."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.calibration import CalibrationDisplay
from sklearn.inspection import permutation_importance
from sklearn.metrics import RocCurveDisplay, get_scorer, roc_auc_score

import fedspn
from services.local import cohort
from tests.documents import blocks
from tests.federation import Federation, assert_close, cli

pytestmark = pytest.mark.slow

OUTCOME = "heart_disease"


@pytest.fixture(scope="module")
def heart(tmp_path_factory):
    files, schema = cohort.write_cohort(path := tmp_path_factory.mktemp("heart"))
    with Federation(path, files, schema) as federation:
        purpose = "<script>alert(1)</script>"
        federation.job = federation.client.train(
            "heart", outcome=OUTCOME, components=6, purpose=purpose
        )
        federation.model, federation.table = federation.client.model("heart"), files[0]
        federation.rows = pd.read_csv(files[0]).dropna(subset=OUTCOME)[:300]
        yield federation


def test_scikit_learn_scores_plots_and_inspects_the_classifier(heart):
    X, classifier = (
        heart.rows.drop(columns=OUTCOME),
        fedspn.sklearn.Classifier(heart.model, OUTCOME),
    )
    y = heart.rows[OUTCOME].astype(str).str.lower().isin(["1", "yes", "true"])
    risks = heart.model.predict_proba(X, OUTCOME)[True]
    auc = pytest.approx(roc_auc_score(y, risks), abs=2e-3)
    assert get_scorer("roc_auc")(clone(classifier).fit(X, y), X, y) == auc
    assert RocCurveDisplay.from_estimator(classifier, X, y).roc_auc == auc
    assert_close(CalibrationDisplay.from_estimator(classifier, X, y).y_prob, risks)
    assert classifier.score(X, y) == np.mean((risks > 0.5) == y)
    features = [name for name in heart.model.info.columns if name != OUTCOME]
    assert_close(classifier.predict_proba(X[features].to_numpy())[:, 1], risks)
    found = permutation_importance(
        classifier, X.assign(noise=0), y, scoring="roc_auc", n_repeats=1, random_state=0
    )
    assert abs(found.importances_mean[-1]) < 0.002 < 0.01 < found.importances_mean.max()


def test_classes_are_sorted_and_the_probabilities_follow(heart):
    classifier, row = fedspn.sklearn.Classifier(heart.model, "chest_pain"), [{"age": 70}]
    assert list(classifier.classes_) != list(heart.model.info.columns["chest_pain"])
    expected = heart.model.predict_proba(row, "chest_pain")[classifier.classes_]
    assert_close(classifier.predict_proba(row), expected)


def test_results_show_as_tables_in_a_notebook(heart):
    table, scores = heart.client.tabulate("sex"), heart.model.evaluate(heart.rows, OUTCOME)
    shown = [each._repr_html_() for each in (heart.model, heart.job, table, scores)]
    for page, part in zip(
        shown, ("&lt;script&gt;", "succeeded", "Sex = female", "AUC"), strict=True
    ):
        assert part in page
        assert "<script" not in page


@pytest.mark.skipif(not shutil.which("Rscript"), reason="it needs R and reticulate")
def test_the_r_example_keeps_factors_and_every_kind_of_na(heart):
    def run(script):
        result = subprocess.run(
            ["Rscript", "-e", script + "write.csv(risks, row.names = FALSE)"],
            cwd=heart.folder.profile.parent,
            env=os.environ | {"RETICULATE_PYTHON": sys.executable},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return [
            float(line.split(",")[1]) for line in result.stdout.splitlines()[-2:]
        ], result.stderr

    (script,) = blocks("docs/usage.md", "r")
    known = {
        "age": 66,
        "sex": "male",
        "smoker": True,
        "systolic_bp": 150.5,
        "chest_pain": "typical",
    }
    risks, said = run(script)
    assert_close(risks, heart.model.predict_proba([known, {}], OUTCOME)[True])
    assert "logical NA" not in said
    assert "logical NA" in run(script.replace("as.integer", "identity"))[1]


WITHOUT_POSIX = """
import os, signal, socket, sys, asyncio, subprocess, platform, grpc, numpy, pandas, numba, psutil
for name in ("uvloop", "fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[name] = None
lacking = {signal: "SIGHUP SIGKILL", os: "getuid geteuid killpg", socket: "SO_PEERCRED"}
for owner, names in lacking.items():
    for name in names.split():
        delattr(owner, name)
import types, services.cli.options
from fedspn.base.relay import local_sockets, tunnel
for module in (services.cli.options, local_sockets, tunnel):
    module.sys = types.SimpleNamespace(platform="win32")
"""


def test_client_commands_need_nothing_that_windows_lacks(heart, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_POSIX)
    env = heart.environment | {"PYTHONPATH": str(tmp_path)}
    assert "P(heart" in cli("query", "heart", heart.table, "--target", OUTCOME, env=env).stdout
    assert "fields:" in cli("schema", "draft", heart.table, env=env).stdout
    assert "heart" in cli("models", "list", env=env).stdout
    assert "gateway" in cli("doctor", env=env).stdout
    for command in (["demo"], ["local", "status", tmp_path]):
        assert "use WSL" in cli(*command, env=env, expect=2).stderr
    console = "import services.console.research, services.console.serving"
    subprocess.run([sys.executable, "-c", console], env=env, check=True)


def test_samples_can_have_numbers_in_place_of_bins(heart):
    assert "--numbers" in heart.cli("sample", "heart", "--rows", 2).stderr
    drawn = heart.json("sample", "heart", "--rows", 50, "--numbers", "--given", "age=60")["answers"]
    assert {row["age"] for row in drawn} == {60}
    pressures = {row["systolic_bp"] for row in drawn}
    assert len(pressures) > 10 and all(isinstance(each, int | float) for each in pressures)
