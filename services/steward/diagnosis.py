"""Gathers every service's diagnosis, and turns them into findings."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import version
from itertools import chain
from pathlib import Path

from fedspn.base.errors import FedSpnError
from fedspn.base.files import load
from fedspn.base.profile import Profile, links_of
from fedspn.base.trust import expiry
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.identity import QUERYING_ROLES, Identity
from fedspn.base.trust.roster import Roster, load_roster
from fedspn.base.trust.signing import decode
from fedspn.base.wire.dialling import Dialler
from fedspn.base.wire.manifests import reference_text
from fedspn.v1.coordinator_pb2 import ListModelsRequest, ListModelsResponse
from fedspn.v1.diagnostic_pb2 import (
    DiagnoseRequest,
    DiagnoseResponse,
    LinkReport,
    ReachRequest,
    ReachResponse,
)
from services.common.diagnostics import DIAGNOSIS_SECONDS, probe
from services.common.rpc_client import Remote, outcome
from services.common.storage_errors import problem_text
from services.common.storage_health import write_problem
from services.common.tasks import Background
from services.party.config import PartyConfig
from services.party.state import ledger_status
from services.party.state.database import DATABASE_FILE
from services.steward.party_handle import open_party

_CALL_SECONDS = 60
_CLOCK_SECONDS = 60
Finding = tuple[str, str]
"""`error` or `warning`, and what it is about."""


async def _relay_links(
    dialler: Dialler, profile: Profile
) -> tuple[list[LinkReport], list[Finding]]:
    """Who does not come in by the relays is still warned of their certificates, if they answer."""
    reports, warnings = [], list[str]()
    for relay, owner in dialler.roster().relays.items():
        report, name = LinkReport(source="you", target=f"relay {relay}"), f"the relay {relay}"
        started = time.perf_counter()
        result = await outcome(asyncio.wrap_future(dialler.tunnel.check(relay)))
        report.round_trip_seconds = time.perf_counter() - started
        if isinstance(result, FedSpnError):
            report.error, report.round_trip_seconds = str(result), 0
        else:
            answer, shown = result
            warnings += answer.warnings
            if answer.certificate_expiry:
                warnings += expiry.certificate_warnings(name, answer.certificate_expiry, owner)
            # An inspecting proxy shows one of its own, which may be short-lived.
            if shown and shown != answer.certificate_expiry and not profile.proxy_ca:
                warnings += expiry.expiring(f"the certificate shown for {name}", shown)
        if dialler.outbound_only:
            reports.append(report)
    return reports, [("warning", each) for each in warnings]


async def _ask(remote: Remote, me: Identity, report: DiagnoseResponse) -> list[Finding]:
    findings: list[Finding] = []
    if me.role != "client":
        report.MergeFrom(
            await remote.call(DiagnoseRequest(), DiagnoseResponse, 2 * DIAGNOSIS_SECONDS)
        )
    elif remote.link.role == "gateway":
        failures = (await remote.call(ReachRequest(), ReachResponse, _CALL_SECONDS)).failures
        findings += (("error", f"from the gateway: {failures[name]}") for name in sorted(failures))
    return findings


async def _leavers(remote: Remote, roster: Roster) -> list[Finding]:
    parts = await remote.parts(ListModelsRequest(), _CALL_SECONDS)
    manifests = (decode(ListModelsResponse, part).manifest for part in parts)
    gone = (
        (reference_text(m), sorted({*m.sharing.holders} - {*roster.holders})) for m in manifests
    )
    text = "{} left, and still has shares of {name}; run `fedspn models refresh {name}`"
    return [("warning", text.format(", ".join(left), name=name)) for name, left in gone if left]


async def examine(profile: Profile) -> tuple[DiagnoseResponse, list[Finding]]:
    roster, credential = load_roster(profile.roster), RenewingCredential(profile.identity)
    me, certificate = roster.verify(credential.current().der)
    dialler = Dialler(lambda: roster, credential, profile, outbound_only=profile.relay)
    links, findings = await _relay_links(dialler, profile)
    report, background = DiagnoseResponse(links=links), Background()
    warnings = chain(
        expiry.certificate_warnings(f"you ({me})", certificate.not_valid_after_utc.timestamp()),
        expiry.file_warnings(f"you ({me})", profile.certificate_files),
        *map(expiry.root_warnings, roster.members),
    )
    findings += (("warning", each) for each in warnings)
    cut_off = report.links and all(link.error for link in report.links)
    for link in () if cut_off else chain(*links_of(profile, roster).values()):
        remote = Remote(dialler, link, background)
        report.links.append(await probe("you", remote))
        try:
            if not report.links[-1].error:
                findings += await _ask(remote, me, report)
                if link.role == "coordinator" and me.role in QUERYING_ROLES:
                    findings += await _leavers(remote, roster)
        except FedSpnError as error:
            findings.append(("error", str(error)))
        await remote.close()
    await background.stop()
    dialler.close()
    if me.role == "client":
        findings.append(("warning", "a client sees only its own links; an operator sees them all"))
    findings += [*_link_findings(report, roster, me), *_data_findings(report)]
    findings += [("error", problem) for problem in report.problems]
    for ledger in report.ledgers:
        findings += ledger_status.findings(ledger)
    return report, list(dict.fromkeys(findings))


def own_ledger_findings(config: Path) -> list[Finding]:
    """From the site's own disk, for when its party cannot be asked through the coordinator."""
    if not (load(PartyConfig, config).state / DATABASE_FILE).exists():
        return []
    try:
        with open_party(config) as handle:
            database = handle.state.database
            database.check()
            if problem := write_problem(database):
                return [("error", problem_text(f"site {handle.name}", problem))]
            if not handle.config.datasets:
                return []
            return ledger_status.findings(ledger_status.report(database, handle.name))
    except FedSpnError as error:
        return [("error", str(error))]


def _link_findings(report: DiagnoseResponse, roster: Roster, me: Identity) -> Iterator[Finding]:
    may_be_off = {*roster.parties} - {*roster.holders, me.member}
    ours = version("fedspn")
    for link in report.links:
        target, facts = link.target, link.facts
        if link.error and target in may_be_off:
            yield "warning", f"{link.error} (it holds no shares, so only jobs need it)"
        elif link.error:
            yield "error", f"from {link.source}: {link.error}"
        if not link.HasField("facts"):
            continue
        if facts.storage_problem:
            yield "error", facts.storage_problem
        if facts.roster != roster.fingerprint:
            yield "error", f"{target} has roster {facts.roster}, and yours is {roster.fingerprint}"
        if facts.version != ours:
            yield "warning", f"{target} runs fedspn {facts.version}, and you run {ours}"
        offset = link.clock_offset_seconds
        if abs(offset) > _CLOCK_SECONDS:
            yield (
                "error",
                f"the clocks of {link.source} and {target} are {abs(offset):.0f} s apart; use NTP",
            )
        name = target.partition("/")[0]
        member = roster.member(name) if name in roster.names else None
        expiring = expiry.certificate_warnings(target, facts.certificate_expiry, member)
        yield from (("warning", each) for each in (*expiring, *facts.warnings))


def _data_findings(report: DiagnoseResponse) -> Iterator[Finding]:
    schemas: defaultdict[str, defaultdict[bytes, list[str]]] = defaultdict(
        lambda: defaultdict(list)
    )
    all_new = all(dataset.layout_digest for dataset in report.datasets)
    for dataset in report.datasets:
        schemas[dataset.name][dataset.layout_digest if all_new else dataset.schema_digest].append(
            dataset.party
        )
        if not dataset.passes:
            yield (
                "error",
                f"data set {dataset.name} fails at {dataset.party}; run `fedspn site check` there",
            )
    diagnosed = {dataset.party for dataset in report.datasets}
    for name, groups in schemas.items():
        if len(groups) > 1:
            sides = " against ".join(", ".join(parties) for parties in groups.values())
            yield (
                "error",
                f"the schema of data set {name} differs: {sides}; try `fedspn schema diff`",
            )
        if lacking := diagnosed.difference(*groups.values()):
            yield "warning", f"data set {name} is not offered by {', '.join(sorted(lacking))}"


def untested_parties(report: DiagnoseResponse, roster: Roster) -> list[str]:
    """Those that no probe was sent to. A site is not told about the sites that only give data."""
    return sorted(set(roster.parties) - {link.target for link in report.links})
