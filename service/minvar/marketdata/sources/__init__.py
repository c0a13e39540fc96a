"""Places that the daemon polls for market data. `fetch` is the way in, and hides their secrets.

`web`, `sql`, `yahoo` and `alpaca` each have `fetch(poll)` and the names of their own `OPTIONS`;
`polling` has the deadline and the retries, and `watchlist` says which symbols and days to ask for.
All pass their prices through the file readers.

It may import the rest of `marketdata` and the layers below it. It stores nothing.
"""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from urllib.parse import unquote

import numpy as np

from minvar.clock import Clock
from minvar.errors import DataError, SettingsError
from minvar.marketdata.sources import alpaca, sql, web, yahoo
from minvar.marketdata.sources.polling import Poll
from minvar.marketdata.sources.watchlist import Watchlist
from minvar.marketdata.table import MarketTable
from minvar.network import ALPACA_KEY_VARIABLES
from minvar.settings import SourceSettings

__all__ = ["Watchlist", "fetch"]

_TYPES = {"http": web, "sql": sql, "yahoo": yahoo, "alpaca": alpaca}
_COMMON_OPTIONS = ("total_seconds", "retry_wait_seconds")
# The shortest text that is taken for a key, in a query and in a path.
_LEAST_KEY = 6
_LEAST_KEY_IN_PATH = 16


def fetch(
    name: str,
    source: SourceSettings,
    *,
    since: date | None,
    credentials: Mapping[str, str],
    clock: Clock,
    optional: frozenset[str] = frozenset(),
    known_units: frozenset[str] = frozenset(),
) -> MarketTable:
    """The source's data from `since` on; without that, from its `start` or its first day.

    The poll goes on if the source refuses one of the `optional` symbols. It need not ask for the
    currency of those in `known_units`.
    """
    first = max(filter(None, (since, source.start)), default=None)
    poll = Poll(name, source, first, clock(), credentials, optional, known_units)
    try:
        table = _fetch(poll)
    except (DataError, SettingsError) as error:
        raise DataError(_without_secrets(str(error), poll)) from None
    notes = tuple(_without_secrets(note, poll) for note in table.notes)
    return replace(table, digest=_digest(table), notes=notes)


def _fetch(poll: Poll) -> MarketTable:
    module = _TYPES[poll.settings.type]
    known = (*_COMMON_OPTIONS, *module.OPTIONS)
    if unknown := sorted(poll.settings.options.keys() - known):
        raise SettingsError(
            f"Source {poll.name} has unknown options: {', '.join(unknown)}. "
            f"Known: {', '.join(known)}."
        )
    table: MarketTable = poll.within_total_time(module.fetch).between(poll.since, None)
    if not table.dated_actions and all(np.isnan(part).all() for part in table.matrices.values()):
        span = f" from {poll.since} on" if poll.since else ""
        raise DataError(
            f"{poll.label} has no values{span}. Check that it is being kept up to date."
        )
    return table


def _digest(table: MarketTable) -> str:
    """Of the values, so that neither row order nor a time stamp in the reply changes it."""
    disputes = [(item.symbol, item.day, item.field, item.values) for item in table.conflicts]
    digest = hashlib.sha256(repr((table.symbols, list(table.matrices), disputes)).encode())
    if table.dated_actions:
        digest.update(repr(table.dated_actions).encode())
    digest.update(table.days.astype("<i8").tobytes())
    for matrix in table.matrices.values():
        digest.update(np.where(np.isnan(matrix), np.nan, matrix).astype("<f8").tobytes())
    return digest.hexdigest()


def _without_secrets(message: str, poll: Poll) -> str:
    secrets = {form for secret in _secrets(poll) for form in (secret, unquote(secret)) if form}
    for secret in sorted(secrets, key=len, reverse=True):
        # Messages cut long cells short, which may leave just the start of a key.
        starts = [f"{secret[:size]}..." for size in range(min(len(secret), 60), 2, -1)]
        edge = r"\b" if len(secret) < _LEAST_KEY and secret.isalnum() else ""
        pattern = "|".join([edge + re.escape(secret) + edge, *map(re.escape, starts)])
        message = re.sub(pattern, "***", message, flags=re.I)
    return message


def _secrets(poll: Poll) -> Iterator[str]:
    yield from (value.strip() for value in poll.credentials.values())
    yield from (os.environ.get(variable, "") for variable in ALPACA_KEY_VARIABLES.values())
    for header in poll.settings.headers.values():
        yield from header.get_secret_value().split()[-1:]
    url = poll.settings.url.get_secret_value() if poll.settings.url else ""
    address, _, query = url.partition("?")
    for login in re.findall(r"://(.*)@", address):
        yield login.partition(":")[2] or login
    yield from re.findall(rf"(?<!/)/([^/]{{{_LEAST_KEY_IN_PATH},}})", address)
    yield from re.findall(rf"=([^&]{{{_LEAST_KEY},}})", query)
