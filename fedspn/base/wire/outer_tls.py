"""TLS to servers that are not on the roster, or that a proxy may stand in for."""

import ssl
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from fedspn.base.errors import InputError

# OpenSSL's X509_V_ERR_ codes.
_NOT_YET_VALID, _EXPIRED, _OTHER_HOST, _OTHER_ADDRESS = 9, 10, 62, 64


def client_context(ca_files: Mapping[str, Path | None], roots: str = "") -> ssl.SSLContext:
    """Trust the system's CAs, the PEM text `roots`, and `ca_files`, which are by setting.

    A file that has changed is read again. Raises InputError if one holds no certificate.
    """
    files = []
    for setting, path in ca_files.items():
        if path:
            try:
                files.append((setting, path, path.read_bytes()))
            except OSError as error:
                raise InputError(f"{setting}: cannot read {path}: {error.strerror}") from None
    return _context(tuple(files), roots)


@lru_cache(maxsize=8)
def _context(files: tuple[tuple[str, Path, bytes], ...], roots: str) -> ssl.SSLContext:
    context = ssl.create_default_context()
    # From Python 3.13 this is on, and refuses the CAs of common inspecting proxies, whose
    # basicConstraints are not marked critical. Signatures, dates and names are checked without it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if roots:
        context.load_verify_locations(cadata=roots)
    for setting, path, _ in files:
        try:
            context.load_verify_locations(path)
        except OSError:
            raise InputError(f"{setting}: {path} is not a file of PEM certificates") from None
    return context


def distrust(error: ssl.SSLCertVerificationError, server: str, if_unknown: str) -> str:
    """Say why `server`'s certificate was refused. `if_unknown` is the fix for an unknown CA."""
    shown = f"the certificate shown for {server}"
    if error.verify_code == _EXPIRED:
        return f"{shown} has expired; have it renewed, or check this machine's clock"
    if error.verify_code == _NOT_YET_VALID:
        return f"{shown} is not valid yet; check this machine's clock"
    if error.verify_code in (_OTHER_HOST, _OTHER_ADDRESS):
        return f"{shown} is for another name; check the address, and what stands in front of it"
    return f"{shown} is not trusted ({error.verify_message}); {if_unknown}"
