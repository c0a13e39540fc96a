"""Carrying out a request once, however often and on whichever replica it arrives.

The request's key is a mark that commits with the first event that the request records. So after a
crash there is either the change and its key, or neither. Keys are never forgotten.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any
from uuid import uuid4

import structlog

from minvar.errors import MinvarError, SettingsError, StoreError
from minvar.store.events import add_mark, get_mark, set_mark
from minvar.store.transaction import Transaction
from minvar.workflows.service import Service

LONGEST_KEY = 255

_log = structlog.get_logger()


@dataclass(frozen=True)
class Done:
    """A request that has been carried out, now or before."""

    answer: Any
    """What the work returned. None for a repeat if the first is still at work, or crashed."""
    repeat: bool


class _OvertakenError(StoreError):
    """Another attempt has the key. A run lets a StoreError pass, and records no failure."""


def once(service: Service, key: str, request: bytes, work: Callable[[Service], Any]) -> Done:
    """Call `work` unless `key` is taken. `request` is all that tells this request from others.

    `work` must write through the service that it is given, and return something that JSON can
    hold. If it fails before it has recorded an event, the key stays free. A dry run takes no key.
    """
    if not (0 < len(key) <= LONGEST_KEY and key.isascii() and key.isprintable()):
        raise SettingsError(
            f"A request's key is 1 to {LONGEST_KEY} printable ASCII characters, such as a UUID."
        )
    attempt = _Attempt(service, f"request:{key}", sha256(request).hexdigest())
    if done := attempt.earlier():
        return done
    try:
        answer = work(replace(service, database=service.database.along_with_events(attempt.take)))
        attempt.keep(answer)
    except MinvarError:
        # An attempt that ran at the same time may be the cause, as when a name is now taken.
        if done := attempt.earlier():
            return done
        raise
    return Done(answer, repeat=False)


def answer_to(service: Service, key: str) -> Done | None:
    """What came of the request with this key, if there was one."""
    with service.database.read() as connection:
        first = get_mark(connection, f"request:{key}")
    return first and Done(first.get("answer"), repeat=False)


class _Attempt:
    def __init__(self, service: Service, mark: str, digest: str) -> None:
        self._service, self._mark = service, mark
        self._ours = {"digest": digest, "attempt": uuid4().hex}
        self._changed_something = False

    def earlier(self) -> Done | None:
        """The outcome of the other attempt that has the key, if one has."""
        with self._service.database.read() as connection:
            first = get_mark(connection, self._mark)
        if first is None or first["attempt"] == self._ours["attempt"]:
            return None
        if first["digest"] != self._ours["digest"]:
            raise SettingsError(
                "This key was used for another request, so nothing was changed. Send a new key "
                "with each new request; on a page, reload it first."
            )
        return Done(first.get("answer"), repeat=True)

    def take(self, transaction: Transaction) -> None:
        if add_mark(transaction, self._mark, self._ours)["attempt"] != self._ours["attempt"]:
            raise _OvertakenError("The request has been carried out meanwhile.")
        self._changed_something |= transaction.has_events

    def keep(self, answer: Any) -> None:
        """Takes the key even if nothing had to change, as for a late repeat something might."""
        try:
            with self._service.database.write(self._service.actor) as transaction:
                self.take(transaction)
                set_mark(transaction, self._mark, self._ours | {"answer": answer})
        except StoreError as error:
            if not self._changed_something:
                raise
            # The change stands, and to call it a failure would invite a second one.
            _log.warning("answer not kept for repeats", reason=str(error))
