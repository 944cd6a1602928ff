"""Reads the test vectors."""

import json
from contextlib import nullcontext
from pathlib import Path

import pytest

from fedspn.v1.common_pb2 import Signed
from fedspn.v1.model_pb2 import Manifest

FOLDER = Path(__file__).with_name("v1")


def vectors(topic):
    folder = FOLDER.with_name("v2") if topic == "compact" else FOLDER
    return json.loads((folder / f"{topic}.json").read_text(encoding="utf-8"))


def each_case(topic, section):
    cases = vectors(topic)[section]
    return pytest.mark.parametrize("case", cases, ids=[case["name"] for case in cases])


def refused_if_invalid(case, error, messages=None):
    """`messages` has a part of the expected message for each reason, if that is to be checked."""
    if "invalid" not in case:
        return nullcontext()
    return pytest.raises(error, match=messages[case["invalid"]] if messages else None)


def integers(texts):
    return [int(text) for text in texts]


def signed_of(case):
    fields = ("payload", "certificate", "signature")
    return Signed(**{name: bytes.fromhex(case[name]) for name in fields})


def manifest_of(case):
    return Manifest.FromString(bytes.fromhex(case["manifest"]))
