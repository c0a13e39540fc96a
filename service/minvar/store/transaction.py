"""One atomic change: its rows, and the events that explain and seal them."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import Any

from sqlalchemy import Connection, Executable, Table, func, select

from minvar.formats import to_json
from minvar.store.bulk import insert_rows
from minvar.store.seals import GENESIS, event_hash, seal_rows
from minvar.store.tables import events

_HEAD = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)


@cache
def _newest_id(table: Table) -> Executable:
    return select(func.max(table.c.id))


class Transaction:
    """Made by `Database.write`, which holds the one write lock for as long as this lives."""

    def __init__(self, connection: Connection, now: datetime, actor: str) -> None:
        self.connection = connection
        self.now = now
        self.actor = actor
        self._unrecorded: dict[str, dict[str, Any]] = {}
        self._head: tuple[int, str] | None = None

    def append(self, table: Table, rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """Insert rows of history, numbered if the table has ids. The next event seals them."""
        if not rows:
            return []
        stored = [dict(row) for row in rows]
        if "id" in table.columns:
            newest = self.connection.scalar(_newest_id(table)) or 0
            for number, row in enumerate(stored, start=newest + 1):
                row["id"] = number
        insert_rows(self.connection, table, stored)
        self.seal(table, seal_rows(table, stored))
        return stored

    def seal(self, table: Table, digests: Mapping[str, Any]) -> None:
        """Have the next event vouch for rows that the caller has inserted."""
        self._unrecorded.setdefault(table.name, {}).update(digests)

    def record(
        self,
        kind: str,
        payload: Mapping[str, Any],
        *,
        portfolio_id: int | None = None,
        decision_id: int | None = None,
    ) -> int:
        """Add an event, named in the past tense, to the chain. Returns its id."""
        newest, previous = self._head or self.connection.execute(_HEAD).first() or (0, GENESIS)
        event = {
            "id": newest + 1,
            "at": self.now,
            "kind": kind,
            "actor": self.actor,
            "portfolio_id": portfolio_id,
            "decision_id": decision_id,
            "payload": to_json(payload),
            "seal": to_json(self._unrecorded),
        }
        digest = event_hash(previous, event)
        insert_rows(self.connection, events, [event | {"hash": digest}])
        self._head = newest + 1, digest
        self._unrecorded = {}
        return int(newest) + 1

    def check_recorded(self) -> None:
        if self._unrecorded:
            raise RuntimeError(f"rows of {', '.join(self._unrecorded)} have no event")
