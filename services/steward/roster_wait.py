"""A diagnosis that gives a new roster time to reach the running services."""

import asyncio
import time

from fedspn.base.profile import Profile
from fedspn.base.trust.roster import load_roster
from fedspn.v1.diagnostic_pb2 import DiagnoseResponse
from services.steward.diagnosis import Finding, examine

_PAUSE_SECONDS = 10


async def examine_once_rosters_agree(
    profile: Profile, seconds: float
) -> tuple[DiagnoseResponse, list[Finding]]:
    """No other problem is tried again, so a wrong password does not lock an account."""
    deadline = time.monotonic() + seconds
    while True:
        report, findings = await examine(profile)
        seen = {link.facts.roster for link in report.links if link.HasField("facts")}
        left = deadline - time.monotonic()
        if seen <= {load_roster(profile.roster).fingerprint} or not left > 0:
            return report, findings
        await asyncio.sleep(min(left, _PAUSE_SECONDS))
