"""Where a FIX session goes, and how it logs on: from a portfolio's options and credentials."""

import hashlib
import re
import ssl
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import Self
from zoneinfo import ZoneInfo

from minvar.brokers.base import BrokerConfig, BrokerUnreachedError
from minvar.brokers.fix_messages import Fields, read_text
from minvar.brokers.options import read_flag, read_folder, read_timeout
from minvar.clock import Clock
from minvar.errors import SettingsError
from minvar.network import fits_header

_REQUIRED = ("host", "port", "sender_comp_id", "target_comp_id")
OPTION_NAMES = (
    *_REQUIRED,
    *("sender_sub_id", "target_sub_id", "tls", "ca_file", "heartbeat", "reset", "timeout"),
    "folder",
)
_CREDENTIALS = ("username", "password", "certificate", "private_key", "private_key_password")
_HOST = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?|[0-9a-f]*(:[0-9a-f.]*){2,7}")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_RESET = re.compile(rf"(?:({'|'.join(_WEEKDAYS)})[a-z]* )?(\d\d?):(\d\d) (\S+)", re.IGNORECASE)


@dataclass(frozen=True)
class ResetTime:
    """When both sides begin again at sequence number 1: each day, or on one day of the week."""

    at: time
    zone: ZoneInfo
    weekday: int | None

    def latest(self, now: datetime) -> datetime:
        today = now.astimezone(self.zone).date()
        days = (today - timedelta(days=back) for back in range(8))
        moments = (
            datetime.combine(day, self.at, self.zone).astimezone(UTC)
            for day in days
            if self.weekday in (None, day.weekday())
        )
        return next(moment for moment in moments if moment <= now)


@dataclass(frozen=True)
class SessionSettings:
    host: str
    port: int
    sender: str
    target: str
    sub_ids: Fields
    """For the header of each message."""
    tls: bool
    ca_file: str | None
    heartbeat: int
    reset_on_logon: bool
    reset_time: ResetTime | None
    timeout: float
    folder: Path
    """The session's own."""
    clock: Clock
    credentials: Mapping[str, str] = field(repr=False)

    @classmethod
    def read(cls, config: BrokerConfig) -> Self:
        options = config.options
        if missing := [name for name in _REQUIRED if not options.get(name)]:
            flags = " ".join(f"--broker-option {name}=..." for name in missing)
            raise SettingsError(f"The fix broker needs {flags}, as your broker has given them.")
        host, port = _host(options["host"]), _whole(options, "port", 65535)
        sender, target = read_text(options, "sender_comp_id"), read_text(options, "target_comp_id")
        tls, reset = read_flag(options, "tls") is not False, options.get("reset", "never").strip()
        if not tls and ("ca_file" in options or "certificate" in config.credentials):
            raise SettingsError("With tls=false no certificate is used. Leave out one of them.")
        # A test system often has the same CompIDs as the real one.
        digest = hashlib.sha256(f"{sender}\n{target}\n{host}\n{port}".encode()).hexdigest()
        name = "-".join([*re.findall(r"[a-z0-9]+", f"{sender} {target}".lower()), digest[:8]])
        root = read_folder(options, config.outbox / ".minvar" / "fix")
        return cls(
            host,
            port,
            sender,
            target,
            {50: read_text(options, "sender_sub_id"), 57: read_text(options, "target_sub_id")},
            tls,
            options.get("ca_file"),
            heartbeat=_whole({"heartbeat": "30", **options}, "heartbeat", 3600),
            reset_on_logon=reset == "logon",
            reset_time=None if reset in ("never", "logon") else _reset_time(reset),
            timeout=read_timeout(options),
            folder=root.absolute() / name[-80:],
            clock=config.clock,
            credentials=_checked(config.credentials),
        )

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def tls_context(self) -> ssl.SSLContext:
        """It verifies the server's certificate and name, and shows ours if there is one."""
        files, subject = self.credentials, f"The ca_file {self.ca_file}"
        try:
            context = ssl.create_default_context(cafile=_expanded(self.ca_file))
            if certificate := _expanded(files.get("certificate")):
                subject = "The certificate or private_key in the credentials"
                # Without a password, OpenSSL would ask for one on the terminal.
                password = files.get("private_key_password", "")
                context.load_cert_chain(certificate, _expanded(files.get("private_key")), password)
        except (OSError, ValueError):
            raise BrokerUnreachedError(
                f"{subject} cannot be read. Give the path of a file in PEM, and for an encrypted "
                "key the credential private_key_password."
            ) from None
        return context


def _expanded(path: str | None) -> Path | None:
    return Path(path).expanduser() if path else None


def _host(text: str) -> str:
    host = text.strip().strip("[]").lower()
    if not _HOST.fullmatch(host):
        raise SettingsError(
            "The broker option 'host' must be a name or an address alone, such as "
            "fix.example.com. The port has an option of its own."
        )
    return host


def _whole(options: Mapping[str, str], name: str, most: int) -> int:
    text = options[name].strip()
    if not (re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= most):
        raise SettingsError(f"The broker option {name!r} must be a whole number from 1 to {most}.")
    return int(text)


def _reset_time(text: str) -> ResetTime:
    with suppress(ValueError, KeyError, OSError):
        if found := _RESET.fullmatch(text):
            weekday = _WEEKDAYS.index(found[1].lower()) if found[1] else None
            return ResetTime(time(int(found[2]), int(found[3])), ZoneInfo(found[4]), weekday)
    raise SettingsError(
        "The broker option 'reset' must be never, logon, or a time and its zone, as in "
        "'17:00 America/New_York' or 'Sunday 12:00 UTC'."
    )


def _checked(credentials: Mapping[str, str]) -> Mapping[str, str]:
    if unknown := sorted(credentials.keys() - _CREDENTIALS):
        raise SettingsError(
            f"The fix broker has no use for the credential {unknown[0]!r}. "
            f"It takes {', '.join(_CREDENTIALS)}."
        )
    for name in ("username", "password"):
        if not fits_header(credentials.get(name, "")):
            raise SettingsError(f"The fix broker's {name} must be plain ASCII, on one line.")
    return credentials
