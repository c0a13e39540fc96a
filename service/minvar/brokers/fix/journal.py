"""What a FIX session keeps on disk: its sequence numbers, and every message about an order.

It is a SQLite file. The numbers commit together with the messages that moved them, so no report
counts as received before it is stored, and no order leaves before that is on record.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from minvar.brokers.base import BrokerError
from minvar.brokers.fix_messages import Message, read_messages

_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
CREATE TABLE IF NOT EXISTS numbering (
    id INTEGER PRIMARY KEY CHECK (id = 1), next_out, next_in, started, breaks, unbroken_since
);
CREATE TABLE IF NOT EXISTS messages (
    id INTEGER PRIMARY KEY, order_id, request, at, breaks, unread, frame
);
CREATE INDEX IF NOT EXISTS messages_by_order ON messages (order_id);
CREATE INDEX IF NOT EXISTS unread_messages ON messages (at) WHERE unread;
CREATE TABLE IF NOT EXISTS aliases (tag, value, order_id, request, PRIMARY KEY (tag, value));
"""
_REQUESTS = ("D", "F", "H")
_REJECTS = ("3", "j")
_ANSWERS = ("8", "9", *_REJECTS)


@dataclass(frozen=True)
class Numbering:
    """How far a session has come."""

    next_out: int
    next_in: int
    started: datetime
    """When the numbers last began at 1."""
    breaks: int
    """Counts resets and the broker's gap fills: at each, a report may have been lost for good."""
    unbroken_since: datetime

    def broken(self, now: datetime) -> Self:
        return replace(self, breaks=self.breaks + 1, unbroken_since=now)


@dataclass(frozen=True, eq=False)
class Entry:
    """A message about an order, sent or received."""

    message: Message
    request: str | None
    """For a reject, the type of the message that it rejects."""
    at: datetime
    breaks: int

    @property
    def kind(self) -> str:
        return self.message.text(35)


class Journal:
    """Opens on first use. It is for one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "journal.db"
        self._database: sqlite3.Connection | None = None

    def numbering(self, now: datetime) -> Numbering:
        """As last committed, or else that of a session which begins now."""
        with self._transaction() as database:
            row = database.execute("SELECT * FROM numbering").fetchone()
        if row is None:
            return Numbering(1, 1, now, 0, now)
        return Numbering(row[1], row[2], _moment(row[3]), row[4], _moment(row[5]))

    def commit(self, numbering: Numbering, messages: Sequence[Message], now: datetime) -> None:
        """Messages that concern no order, such as a Logon with its password, are left out."""
        started, since = numbering.started.timestamp(), numbering.unbroken_since.timestamp()
        row = (numbering.next_out, numbering.next_in, started, numbering.breaks, since)
        with self._transaction() as database:
            database.execute("REPLACE INTO numbering VALUES (1, ?, ?, ?, ?, ?)", row)
            for message in messages:
                if (kind := message.text(35)) in (*_REQUESTS, *_ANSWERS):
                    order_id, request = _trace(database, message)
                    database.execute(
                        "INSERT INTO messages VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                        (order_id, request, now.timestamp(), row[3], kind == "8", message.frame),
                    )

    def forget_numbers(self) -> None:
        """After a reset, the number that a reject names no longer tells which request it means."""
        with self._transaction() as database:
            database.execute("DELETE FROM aliases WHERE tag = 45")

    def history(self, order_id: str) -> list[Entry]:
        """Oldest first."""
        query = "SELECT frame, request, at, breaks FROM messages WHERE order_id = ? ORDER BY id"
        with self._transaction() as database:
            rows = database.execute(query, (order_id,)).fetchall()
        return [
            Entry(next(read_messages(frame, "the broker's report")), request, _moment(at), breaks)
            for frame, request, at, breaks in rows
        ]

    def last_used(self) -> datetime | None:
        """When an order was last spoken of."""
        with self._transaction() as database:
            row = database.execute("SELECT at FROM messages ORDER BY id DESC LIMIT 1").fetchone()
        return _moment(row[0]) if row else None

    def unread(self, since: datetime) -> dict[str, int]:
        """The orders with reports that are not marked as read, each with the id of its last."""
        query = "SELECT order_id, id FROM messages WHERE unread AND at > ?"
        with self._transaction() as database:
            rows = database.execute(query, (since.timestamp(),)).fetchall()
        return dict(sorted(rows))

    def mark_read(self, last_ids: Sequence[tuple[str, int]]) -> None:
        query = "UPDATE messages SET unread = 0 WHERE order_id = ? AND id <= ? AND unread"
        with self._transaction() as database:
            database.executemany(query, last_ids)

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._database is None:
                self._database = sqlite3.connect(self.path, check_same_thread=False)
                self._database.executescript(_SCHEMA)
            with self._database:
                yield self._database
        except sqlite3.Error as error:
            self.close()
            raise BrokerError(
                f"The FIX journal {self.path} cannot be used: {error}. Make sure that its disk is "
                "writable and has free space. If the file is damaged, move its folder away."
            ) from None


def _trace(database: sqlite3.Connection, message: Message) -> tuple[str, str | None]:
    """The order that a message concerns, or "", and the request that it rejects.

    Notes each id by which a later message may name the order.
    """
    kind = message.text(35)
    ids = {tag: message.fields.get(tag, [""])[0] for tag in (11, 34, 37, 41, 45, 372, 379)}
    ids = {tag: text for tag, text in ids.items() if text.upper() not in ("", "NONE")}
    named = ids.get(41) or ids.get(11) or ids.get(379)
    key = (11, named) if named else (45, ids.get(45)) if kind in _REJECTS else (37, ids.get(37))
    query = "SELECT order_id, request FROM aliases WHERE tag = ? AND value = ?"
    order_id, request = database.execute(query, key).fetchone() or (named or "", None)
    if kind in _REJECTS:
        return order_id, ids.get(372) or (None if named else request)
    aliases = {11: ids.get(11), 37: ids.get(37), 45: ids.get(34) if kind in _REQUESTS else None}
    database.executemany(
        "REPLACE INTO aliases VALUES (?, ?, ?, ?)",
        [(tag, value, order_id, kind) for tag, value in aliases.items() if value and order_id],
    )
    return order_id, None


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
