"""A study file's keys reach the right steps, and its mistakes are named."""

import pytest
import yaml

from fedspn import InputError
from fedspn.base.study.file import read_study
from tests.documents import blocks


def steps_of(tmp_path, text):
    (path := tmp_path / "study.yaml").write_text(text)
    return [step.values for step in read_study(path).steps]


def test_the_documented_file_validates_on_rows_that_its_training_keeps_back():
    study = read_study(yaml.safe_load(blocks("docs/study.md", "yaml")[0]))
    table, training, validation, regression = (step.values for step in study.steps)
    assert all(step.values["where"] == ["age >= 65"] for step in study.steps)
    assert (table["by"], regression["strata"], training["holdout"]) == ("dead", "site", 0.25)
    assert (validation["model"], validation["held_out"]) == ("stroke-risk", True)


def test_no_rows_are_kept_back_for_a_validation_at_other_sites():
    steps = [{"train": {"sites": "a,b"}}, {"validate": {"sites": ["c"]}}]
    training, validation = read_study({"name": "s", "outcome": "y", "steps": steps}).steps
    assert "holdout" not in training.values
    assert not validation.values["held_out"]


def test_a_steps_conditions_add_to_the_studys_and_null_takes_a_key_away(tmp_path):
    text = """
        {name: 2024, where: a > 1, epsilon: 1, outcome: y, event: no,
         steps: [tabulate: {where: [b = 2], by: null}, regress: {epsilon: null}]}"""
    table, regression = steps_of(tmp_path, text)
    assert (table["where"], table["by"], table["epsilon"]) == (["a > 1", "b = 2"], None, 1)
    assert (regression["epsilon"], regression["event"]) == (None, "no")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("colums: [a]\nsteps: [train]", "no key 'colums'; the nearest is 'columns'"),
        ("steps: [train, tabulat]", "step 2: there is no kind of step 'tabulat'"),
        ("steps: [train: {strata: site}]", r"step 1 \(train\): there is no key 'strata'"),
        ("steps: [train: {components: 0}]", r"step 1 \(train\): components"),
        ("steps: [train: {dataset: x}]", "'dataset' is the same for all steps"),
        ("steps: [train: {model: a b}]", r"step 1 \(train\): model: "),
        ("model: m\nsteps: [validate]", "give 'model' within a step"),
        ("steps: [train: 3]", "step 1: write a step as"),
        ("steps: [validate]", "put a `train` step before it"),
        ("steps: [train, validate]", "its model has no 'outcome'"),
        ("steps: [regress]", r"step 1 \(regress\).*an outcome is needed"),
        ("steps: []", "'steps' must list"),
        ("strata: site\nsteps: [train]", "none of its steps takes the key 'strata'"),
        ("where: a > 1\nwhere: b > 1\nsteps: [train]", "'where' is given again at line 3"),
        ("where: []\nsteps: [train: {where: a}]", r"step 1 \(train\)"),
        ("epsilon: 1\noutcome: y\nsteps: [train, validate]", "step 2 .*cannot add noise"),
        ("outcome: y\nsteps: [train: {holdout: null}, validate]", "no rows are kept back"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        steps_of(tmp_path, f"name: s\n{text}")


def test_with_a_time_a_table_has_curves_and_is_not_grouped_by_the_outcome():
    shared = {"name": "s", "outcome": "dead", "event": "yes", "time": "days", "entry": "since"}
    steps = read_study(shared | {"steps": ["tabulate", {"tabulate": {"time": None}}]}).steps
    given = [{key: value for key, value in step.values.items() if value} for step in steps]
    assert given == [{key: shared[key] for key in shared if key != "name"}, {"by": "dead"}]


def test_a_training_cannot_take_another_event_than_the_steps_that_know_what_is_censored():
    study = {"name": "s", "outcome": "CNSR", "time": "days", "censored": 1}
    with pytest.raises(InputError, match=r"step 2 \(train\).*give the 'event' too"):
        read_study(study | {"steps": ["tabulate", "train"]})
    assert (
        read_study(study | {"event": 0, "steps": ["tabulate", "train"]}).steps[1].values["event"]
        == 0
    )


def test_the_documented_survival_study_gives_every_step_its_time(tmp_path):
    (path := tmp_path / "study.yaml").write_text(blocks("docs/survival.md", "yaml")[1])
    table, regression, training, validation = (step.values for step in read_study(path).steps)
    assert table["time"] == regression["time"] == training["time"] == "rfstime"
    assert (table["by"], validation["at"], validation["held_out"]) == ("size", [1825], True)
