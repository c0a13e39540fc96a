"""Slowing down whoever guesses tokens, without shutting out those who have one.

An address that has sent too many different wrong secrets is refused for a while, right or wrong,
or the refusal would tell it which. A token that has worked from that address before still does.
"""

from collections import OrderedDict
from datetime import datetime, timedelta
from ipaddress import IPv4Address, IPv6Address
from math import ceil
from threading import Lock
from typing import TypeVar

import structlog

from minvar.clock import Clock

MOST_GUESSES = 10
WINDOW = timedelta(minutes=1)
MOST_ADDRESSES = 4_096

_K = TypeVar("_K")
_V = TypeVar("_V")
_log = structlog.get_logger()


class Throttle:
    """One for each process. It forgets the addresses that it has heard from least recently."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._lock = clock, Lock()
        self._guesses: OrderedDict[int, dict[int, datetime]] = OrderedDict()
        self._proven: OrderedDict[tuple[int, str], None] = OrderedDict()

    def seconds_to_wait(
        self, address: IPv4Address | IPv6Address | None, secret: bytes, token_name: str | None
    ) -> int:
        """Note an attempt; 0 if it may be answered. `token_name` is None for a wrong secret."""
        client, now = _client(address), self._clock()
        with self._lock:
            # With abs(), a clock that is set back does not prolong the wait.
            earlier = self._guesses.get(client, {}).items()
            guesses = {guess: at for guess, at in earlier if abs(now - at) < WINDOW}
            if len(guesses) >= MOST_GUESSES and (client, token_name) not in self._proven:
                self._guesses.move_to_end(client)
                return ceil((min(guesses.values()) + WINDOW - now).total_seconds())
            if token_name is not None:
                _remember(self._proven, (client, token_name), None)
                return 0
            # A client that repeats an outdated secret is not guessing.
            guesses.setdefault(hash(secret), now)
            _remember(self._guesses, client, guesses)
        if len(guesses) == MOST_GUESSES:
            _log.warning("too many wrong tokens", address=str(address))
        return 0


def _client(address: IPv4Address | IPv6Address | None) -> int:
    """One machine commonly has a whole /64 of IPv6. Those are negative, to differ from IPv4."""
    if isinstance(address, IPv6Address):
        return -1 - (int(address) >> 64)
    return int(address or 0)


def _remember(recent: OrderedDict[_K, _V], key: _K, value: _V) -> None:
    recent[key] = value
    recent.move_to_end(key)
    if len(recent) > MOST_ADDRESSES:
        recent.popitem(last=False)
