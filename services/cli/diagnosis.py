"""Gathers every service's diagnosis, and turns them into findings."""

import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from fedspn.base.errors import FedSpnError
from fedspn.base.files import load
from fedspn.base.profile import links_of, load_profile
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.roster import Roster
from fedspn.v1.diagnostic_pb2 import DiagnoseRequest, DiagnoseResponse
from services.common.diagnostics import DIAGNOSIS_SECONDS, probe
from services.common.outbound import Remote
from services.common.tasks import Background

_CLOCK_SECONDS = 60
_EXPIRY_WARNING_SECONDS = 21 * 86_400
Finding = tuple[str, str]
"""`error` or `warning`, and what it is about."""


async def examine(profile_path: Path | None) -> tuple[DiagnoseResponse, list[Finding]]:
    profile = load_profile(profile_path)
    roster, credential = load(Roster, profile.roster), RenewingCredential(profile.identity)
    me, certificate = roster.verify(credential.current().der)
    report, background = DiagnoseResponse(), Background()
    findings = list(_expiry(f"you ({me})", certificate.not_valid_after_utc.timestamp()))
    for link in (link for links in links_of(profile, roster).values() for link in links):
        remote = Remote(credential, link, background)
        report.links.append(await probe("you", remote))
        if me.role != "client" and not report.links[-1].error:
            try:
                seconds = 2 * DIAGNOSIS_SECONDS
                report.MergeFrom(await remote.call(DiagnoseRequest(), DiagnoseResponse, seconds))
            except FedSpnError as error:
                findings.append(("error", str(error)))
        await remote.close()
    await background.stop()
    if me.role == "client":
        findings.append(("warning", "a client sees only its own links; an operator sees them all"))
    findings += [*_link_findings(report, roster), *_data_findings(report)]
    return report, list(dict.fromkeys(findings))


def _expiry(who: str, expiry: float) -> Iterator[Finding]:
    if expiry - time.time() < _EXPIRY_WARNING_SECONDS:
        day = datetime.fromtimestamp(expiry, UTC)
        yield "warning", f"the certificate of {who} expires on {day:%F}; renew it"


def _link_findings(report: DiagnoseResponse, roster: Roster) -> Iterator[Finding]:
    ours = version("fedspn")
    for link in report.links:
        target, facts = link.target, link.facts
        if link.error:
            yield "error", f"from {link.source}: {link.error}"
        if not link.HasField("facts"):
            continue
        if facts.roster != roster.fingerprint:
            yield "error", f"{target} has roster {facts.roster}, and yours is {roster.fingerprint}"
        if facts.version != ours:
            yield "warning", f"{target} runs fedspn {facts.version}, and you run {ours}"
        if abs(offset := link.clock_offset_seconds) > _CLOCK_SECONDS:
            yield (
                "error",
                f"the clocks of {link.source} and {target} are {abs(offset):.0f} s apart; use NTP",
            )
        yield from _expiry(target, facts.certificate_expiry)


def _data_findings(report: DiagnoseResponse) -> Iterator[Finding]:
    schemas: defaultdict[str, defaultdict[bytes, list[str]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for dataset in report.datasets:
        schemas[dataset.name][dataset.schema_digest].append(dataset.party)
        if not dataset.passes:
            yield (
                "error",
                f"data set {dataset.name} fails at {dataset.party}; run `fedspn site check` there",
            )
    diagnosed = {link.source for link in report.links if "/" not in link.source} - {"you"}
    for name, groups in schemas.items():
        if len(groups) > 1:
            sides = " against ".join(", ".join(parties) for parties in groups.values())
            yield "error", f"the schema of data set {name} differs: {sides}"
        if lacking := diagnosed.difference(*groups.values()):
            yield "warning", f"data set {name} is not offered by {', '.join(sorted(lacking))}"
