import numpy as np
import pytest

import fedspn
from fedspn.base.model_file import model_text
from fedspn.base.wire import manifests
from fedspn.v1 import model_pb2
from spn.learning.options import Options
from spn.model.circuit import Parameters
from spn.model.rat_spn import mixtures
from spn.schema import Schema

SEXES = [{"value": 1, "label": "male"}, {"value": 2, "label": "female"}]
STATES = [{"value": 0, "label": "well"}, {"value": 1, "label": "ill"}]
FIELDS = [
    {"name": "age", "type": "number", "bins": [45, 55, 65], "missingValues": ["", "999"]},
    {"name": "sex", "type": "integer", "categories": SEXES},
    {"name": "diabetes", "type": "boolean", "trueValues": ["Y"], "falseValues": ["N"]},
    {"name": "grade", "type": "integer", "categories": [0, 1, 2]},
    {"name": "gene", "type": "boolean", "withheld": True},
    {"name": "ventilated", "type": "boolean", "predictor": False},
    {"name": "state", "type": "integer", "categories": STATES},
]
YOUNG = [[0.6, 0.39, 0.0099, 0.0001], [0.5, 0.5], [0.9, 0.1], [0.9989, 0.0001, 0.001]]
OLD = [[0.0001, 0.0099, 0.39, 0.6], [0.3, 0.7], [0.6, 0.4], [0.0001, 0.9989, 0.001]]


def exported(folder, **options):
    """A synthetic model of two kinds of patient, whose every column but `gene` tells them apart."""
    manifest = model_pb2.Manifest(
        name="ward",
        version=1,
        schema_json=Schema.model_validate({"fields": FIELDS}).to_json(),
        options=manifests.options_message(Options(epsilon=2, **options)),
        structures=map(manifests.structure_message, mixtures(2, 1)),
        privacy=model_pb2.Privacy(epsilon=2, delta=1e-6, threshold=1),
        trained_by=["a", "b", "c"],
        created_at=1_700_000_000,
    )
    leaves = [
        np.concatenate([*YOUNG, [0.5, 0.5], [0.9, 0.1], [0.9, 0.1]]),
        np.concatenate([*OLD, [0.5, 0.5], [0.2, 0.8], [0.4, 0.6]]),
    ]
    path = folder / "ward.json"
    path.write_text(model_text(manifest, Parameters(np.log(leaves), np.log([0.5, 0.5]))))
    return path


@pytest.fixture
def model(tmp_path):
    return fedspn.load(exported(tmp_path))


@pytest.fixture
def outcome_model(tmp_path):
    return fedspn.load(exported(tmp_path, outcome="state"))
