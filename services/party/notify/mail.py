"""A notification as an e-mail. It goes straight to the server, as HTTP proxies carry no mail."""

import smtplib
import socket
import ssl
from contextlib import closing, suppress
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Any

from fedspn.base.errors import InputError, UnavailableError
from fedspn.base.files import read_bytes
from fedspn.base.trust.roster import host_and_port
from fedspn.base.wire.logins import LOGINS
from services.party.config import Mail, PartyConfig
from services.party.notify.failures import SECONDS, PartlySentError, network_failure, tls_context
from services.party.notify.message import Message

_LOGIN_NEEDED = 530


def _own_name(connection: socket.socket) -> str:
    """A full host name, or else an address in brackets: RFC 5321 allows no other greeting."""
    if "." in (name := socket.getfqdn()) and not name.startswith("localhost"):
        return name
    address = connection.getsockname()[0]
    return f"[IPv6:{address}]" if ":" in address else f"[{address}]"


def _reply(code: int, text: bytes | str) -> str:
    words = text.decode(errors="replace") if isinstance(text, bytes) else text
    return f"{code} {''.join(filter(str.isprintable, ' '.join(words.split())))[:200]}"


def _refusals(refused: dict[str, tuple[int, bytes]], server: str) -> str:
    return (
        f"{server} refuses mail to {', '.join(refused)} ({_reply(*next(iter(refused.values())))})"
    )


def _login(mail: Mail) -> tuple[str, str, str] | None:
    if not (mail.username and mail.password_file):
        return None
    password = read_bytes(mail.password_file).decode(errors="replace").strip()
    if not (mail.username + password).isascii():
        raise InputError("the mail server's user name and password must be ASCII")
    return mail.server, mail.username, password


def _log_in(session: smtplib.SMTP, login: tuple[str, str, str], server: str) -> None:
    """By one mechanism, as `SMTP.login` tries a wrong password with each in turn."""
    offered = session.esmtp_features.get("auth", "").upper().split()
    ours: dict[str, Any] = {
        "PLAIN": session.auth_plain,
        "LOGIN": session.auth_login,
        "CRAM-MD5": session.auth_cram_md5,
    }
    if not (mechanism := next((name for name in ours if name in offered), None)):
        kinds = f"only {', '.join(offered)} logins" if offered else "no login"
        raise UnavailableError(
            f"{server} takes {kinds}; ask for a relay that takes a password or none"
        )
    _, session.user, session.password = login
    try:
        session.auth(mechanism, ours[mechanism])
    except smtplib.SMTPAuthenticationError as error:
        reply = _reply(error.smtp_code, error.smtp_error)
        raise LOGINS.refused(
            login, f"{server} does not accept the user name and password ({reply})"
        ) from None
    LOGINS.accepted(login)


def _failure(error: OSError, mail: Mail, server: str) -> str:
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return _refusals(error.recipients, server)
    if isinstance(error, smtplib.SMTPHeloError):
        return (
            f"{server} refuses the greeting ({_reply(error.smtp_code, error.smtp_error)}); set helo"
        )
    if isinstance(error, smtplib.SMTPResponseException):
        reply = _reply(error.smtp_code, error.smtp_error)
        if error.smtp_code == _LOGIN_NEEDED:
            return (
                f"{server} wants TLS or a login ({reply}); see starttls, username and password_file"
            )
        sender = isinstance(error, smtplib.SMTPSenderRefused)
        return f"{server} refuses {f'mail from {mail.sender}' if sender else 'the mail'} ({reply})"
    if isinstance(error, smtplib.SMTPNotSupportedError):
        return (
            f"{server} does not offer what this mail needs ({error}); check its port, and starttls"
        )
    if isinstance(error, smtplib.SMTPServerDisconnected) and not mail.encrypted_from_start:
        return f"{server} is silent or hangs up; if its port starts with TLS, set implicit_tls"
    return network_failure(error, server)


def _connect(mail: Mail, tls: ssl.SSLContext) -> smtplib.SMTP:
    host, port = host_and_port(mail.server)
    if mail.encrypted_from_start:
        return smtplib.SMTP_SSL(host, port, "unset", timeout=SECONDS, context=tls)
    return smtplib.SMTP(host, port, "unset", SECONDS)


def send(config: PartyConfig, message: Message) -> str:
    """Send it, and return who got it. It blocks, and raises FedSpnError with the cause."""
    mail, letter = config.notify.email, EmailMessage()
    assert mail
    letter["Subject"], letter["From"], letter["To"] = (
        message.subject,
        mail.sender,
        ", ".join(mail.to),
    )
    letter["Date"], letter["Message-ID"] = formatdate(), make_msgid(domain="fedspn.invalid")
    letter.set_content(message.text)
    server, login, tls = f"the mail server {mail.server}", _login(mail), tls_context(config)
    LOGINS.check(login)
    try:
        with closing(_connect(mail, tls)) as session:
            assert session.sock
            session.local_hostname = mail.helo or _own_name(session.sock)
            if mail.starttls and not mail.encrypted_from_start:
                session.starttls(context=tls)
            session.ehlo_or_helo_if_needed()
            if login:
                _log_in(session, login, server)
            refused = session.send_message(letter)
            with suppress(OSError):  # it has been sent
                session.quit()
    except OSError as error:
        raise UnavailableError(_failure(error, mail, server)) from None
    if refused:
        raise PartlySentError(f"{_refusals(refused, server)}; the others got it")
    return ", ".join(mail.to)
