"""`doctor --roster-wait`, which `helm test` uses."""

import asyncio

import pytest

from fedspn.base.profile import Profile
from fedspn.base.trust.roster import load_roster
from fedspn.v1.diagnostic_pb2 import DiagnoseResponse
from services.steward import roster_wait
from tests.resilience.store_federation import STORED

ROSTER = STORED / "format-3/roster.yaml"


@pytest.mark.parametrize(
    ("answers", "seconds", "tries"),
    [(["old", "old", "new", "new"], 600, 3), (["old", "new"], 0, 1), (["down", "new"], 600, 1)],
)
def test_only_another_roster_is_waited_for(monkeypatch, answers, seconds, tries):
    links = {
        "old": {"facts": {"roster": "another"}},
        "new": {"facts": {"roster": load_roster(ROSTER).fingerprint}},
        "down": {"error": "the proxy refuses the password"},
    }
    left = list(answers)

    async def examine(profile):
        return DiagnoseResponse(links=[links[left.pop(0)]]), []

    monkeypatch.setattr(roster_wait, "examine", examine)
    monkeypatch.setattr(roster_wait, "_PAUSE_SECONDS", 0)
    profile = Profile(roster=ROSTER, identity=".")
    asyncio.run(roster_wait.examine_once_rosters_agree(profile, seconds))
    assert len(answers) - len(left) == tries
