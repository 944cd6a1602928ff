"""Nobody takes an older version of a model for the latest without being told."""

import warnings

import pytest

from fedspn import FedSpnWarning


def test_a_name_that_falls_back_after_a_withdrawal_warns(small):
    client, file = small.client, small.folder.path.parent / "a.csv"
    for _ in range(2):
        client.train("falling", components=3)
    card = small.json("models", "show", "falling@1")
    assert card["about"]["warnings"] == ["there is a newer version, falling@2"]
    small.site("c", "withdraw", "falling@2", "--reason", "Consent was revoked")
    told = (
        "falling now means the older falling@1, as falling@2 is gone: "
        "site c withdrew from it: Consent was revoked"
    )
    with pytest.warns(FedSpnWarning, match=told):
        assert client.model("falling").info.warnings == (told,)
    assert client.model_info("falling").warnings == (told,)
    assert client.model_info("falling@1").warnings == ()
    printed = small.cli("query", "falling", file, "--annotate")
    assert (printed.stderr.count(told), printed.stdout.count(told)) == (1, 1)
    with warnings.catch_warnings(action="error", category=FedSpnWarning):
        client.model("falling@1")
        client.train("falling", components=3)
        assert client.model("falling").info.version == 3
