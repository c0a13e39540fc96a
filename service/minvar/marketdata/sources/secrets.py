"""Keeps keys out of messages, even where a server or a driver repeats them."""

import os
import re
from collections.abc import Iterator
from urllib.parse import unquote

from minvar.marketdata.sources.job import Job

_LEAST_KEY = 6
_LEAST_KEY_IN_PATH = 16


def without_secrets(message: str, job: Job) -> str:
    secrets = {form for secret in _secrets(job) for form in (secret, unquote(secret)) if form}
    for secret in sorted(secrets, key=len, reverse=True):
        # Messages cut long cells short, which may leave just the start of a key.
        starts = [f"{secret[:size]}..." for size in range(min(len(secret), 60), 2, -1)]
        edge = r"\b" if len(secret) < _LEAST_KEY and secret.isalnum() else ""
        pattern = "|".join([edge + re.escape(secret) + edge, *map(re.escape, starts)])
        message = re.sub(pattern, "***", message, flags=re.I)
    return message


def _secrets(job: Job) -> Iterator[str]:
    yield from (value.strip() for value in job.credentials.values())
    yield from (os.environ.get(f"APCA_API_{name}", "") for name in ("KEY_ID", "SECRET_KEY"))
    for header in job.settings.headers.values():
        yield from header.get_secret_value().split()[-1:]
    url = job.settings.url.get_secret_value() if job.settings.url else ""
    address, _, query = url.partition("?")
    for login in re.findall(r"://(.*)@", address):
        yield login.partition(":")[2] or login
    yield from re.findall(rf"(?<!/)/([^/]{{{_LEAST_KEY_IN_PATH},}})", address)
    yield from re.findall(rf"=([^&]{{{_LEAST_KEY},}})", query)
