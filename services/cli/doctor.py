"""`fedspn doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from fedspn.base.errors import FedSpnError
from services.cli import options as o
from services.cli.terminal import print_json, print_table


def doctor(
    profile: o.Profile = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Check as this party, in place of a profile."),
    ] = None,
    as_json: o.Json = False,
    roster_wait: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            min=0,
            envvar="FEDSPN_ROSTER_WAIT",
            help="While a service has another roster than yours, check again for this long.",
        ),
    ] = 0,
) -> None:
    """Check every link, roster, version, clock, certificate, data set and privacy ledger.

    \b
    Example: fedspn doctor --profile fed/profile.yaml
    """
    import asyncio

    from fedspn.base.files import load
    from fedspn.base.profile import load_profile
    from services.party.config import PartyConfig
    from services.steward.diagnosis import own_ledger_findings
    from services.steward.party_handle import own_profile
    from services.steward.roster_wait import examine_once_rosters_agree

    who = own_profile(load(PartyConfig, config)) if config else load_profile(profile)
    report, findings = asyncio.run(examine_once_rosters_agree(who, roster_wait))
    if config:
        findings += [each for each in own_ledger_findings(config) if each not in findings]
    errors = sum(level == "error" for level, _ in findings)
    links = [
        {
            "from": link.source,
            "to": link.target,
            "ok": not link.error,
            "round_trip_ms": round(link.round_trip_seconds * 1000, 1),
            "megabytes_per_second": None
            if link.target.startswith("relay ")
            else round(link.bytes_per_second / 1e6, 1),
        }
        for link in report.links
    ]
    datasets = [{"site": d.party, "name": d.name, "ok": d.passes} for d in report.datasets]
    if as_json:
        listed = [{"level": level, "message": message} for level, message in findings]
        print_json({"ok": not errors, "links": links, "datasets": datasets, "findings": listed})
    else:
        for header, entries in (
            (["FROM", "TO", "LINK", "ROUND TRIP (ms)", "MB/s"], links),
            (["SITE", "DATA SET", "CHECK"], datasets),
        ):
            rows = [
                [
                    ("ok" if v else "FAILED") if k == "ok" else "" if v is None else v
                    for k, v in e.items()
                ]
                for e in entries
            ]
            if rows:
                print_table(header, rows)
                print()
        for level, message in findings:
            print(f"{level}: {message}")
        if not errors:
            print("Links, rosters, clocks, certificates and data are in order.")
    if errors:
        raise FedSpnError(f"problems found: {errors}")
