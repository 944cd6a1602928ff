"""The warnings that come before a certificate expires, in the same words wherever they show."""

import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from fedspn.base.trust.roster import Member

DAY_SECONDS = 86_400
_WARNING_DAYS = 21
_ROOT_WARNING_DAYS = 90
"""Longer, as every member must install two rosters."""


def expiring(
    what: str, end: float, fix: str = "renew it", days: int = _WARNING_DAYS
) -> Iterator[str]:
    """Yield a warning if `end`, in Unix seconds, is near or past."""
    if (left := end - time.time()) < days * DAY_SECONDS:
        verb = "expires" if left > 0 else "expired"
        yield f"{what} {verb} on {datetime.fromtimestamp(end, UTC):%F}; {fix}"


def root_warnings(member: Member) -> Iterator[str]:
    fix = "finish replacing it" if member.next_root else "see `fedspn identity replace-root --help`"
    end = member.root_certificate.not_valid_after_utc.timestamp()
    return expiring(f"the root of {member.name}", end, fix, _ROOT_WARNING_DAYS)


def certificate_warnings(who: str, end: float, member: Member | None = None) -> Iterator[str]:
    """If `end` is that of `member`'s root, no renewal would help, and `root_warnings` tells."""
    roots = member.root_certificates if member else ()
    if all(root.not_valid_after_utc.timestamp() != end for root in roots):
        yield from expiring(f"the certificate of {who}", end)


def file_expiries(files: Mapping[str, Path | None]) -> dict[str, float]:
    """When each setting's PEM file runs out. A file that cannot be read fails where it is used.

    A server's chain ends with its own certificate. A bundle of CAs lasts as long as the last one.
    """
    ends = {}
    for setting, path in files.items():
        try:
            found = x509.load_pem_x509_certificates(path.read_bytes()) if path else []
        except (OSError, ValueError, x509.InvalidVersion):
            continue
        if dates := [each.not_valid_after_utc.timestamp() for each in found]:
            ends[setting] = max(dates) if setting.endswith("ca") else dates[0]
    return ends


def file_warnings(who: str, files: Mapping[str, Path | None]) -> Iterator[str]:
    for setting, end in file_expiries(files).items():
        yield from expiring(f"the {setting} of {who}", end, "get a new one")
