"""A synthetic cohort for the demo. It describes no real people, and no real medicine."""

import csv
from pathlib import Path

import numpy as np

from fedspn.base.files import write, yaml_text

_SCHEMA = {
    "fields": [
        {"name": "age", "title": "Age", "type": "number", "bins": [45, 60, 75]},
        {"name": "sex", "title": "Sex", "type": "string", "categories": ["female", "male"]},
        {"name": "smoker", "title": "Smoker", "type": "boolean"},
        {"name": "diabetes", "title": "Diabetes", "type": "boolean"},
        {
            "name": "systolic_bp",
            "title": "Systolic pressure",
            "type": "number",
            "bins": [120, 140, 160],
        },
        {
            "name": "chest_pain",
            "title": "Chest pain",
            "type": "string",
            "categories": ["none", "atypical", "typical"],
        },
        {"name": "heart_disease", "title": "Heart disease", "type": "boolean"},
    ]
}
_HOSPITALS = {"north": (1500, 50), "river": (1000, 60), "summit": (90, 70)}
"""Patients and their mean age."""


def _write_patients(path: Path, count: int, mean_age: int, rng: np.random.Generator) -> Path:
    age = rng.normal(mean_age, 13, count).clip(18, 95).round()
    male, smoker = rng.random(count) < 0.5, rng.random(count) < 0.25
    diabetes = rng.random(count) < age / 350
    pressure = (95 + 0.6 * age + 8 * diabetes + rng.normal(0, 13, count)).round()
    risk = 0.07 * (age - 60) + 0.5 * male + 1.1 * smoker + diabetes + 0.02 * (pressure - 135)
    disease = rng.random(count) < 1 / (1 + np.exp(1.9 - risk))
    pain = np.digitize(rng.normal(1.7 * disease, 1), [0.8, 1.7])
    columns = {
        "age": age,
        "sex": np.where(male, "male", "female"),
        "smoker": smoker,
        "diabetes": diabetes,
        "systolic_bp": np.where(rng.random(count) < 0.1, "", pressure.astype(str)),
        "chest_pain": np.array(["none", "atypical", "typical"])[pain],
        "heart_disease": disease,
    }
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def write_cohort(folder: Path) -> tuple[list[Path], Path]:
    """The hospitals' files, and their schema."""
    rng = np.random.default_rng(0)
    files = [_write_patients(folder / f"{n}.csv", *size, rng) for n, size in _HOSPITALS.items()]
    write(folder / "schema.yaml", yaml_text(_SCHEMA))
    return files, folder / "schema.yaml"


def write_later_patients(folder: Path, hospital: str, count: int) -> Path:
    """Write `count` more synthetic patients of one hospital, whom no model has seen."""
    path = folder / f"{hospital}-later.csv"
    return _write_patients(path, count, _HOSPITALS[hospital][1], np.random.default_rng(1))
