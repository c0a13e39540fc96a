"""One atomic change: its rows, and the events that explain and seal them."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Table, func, select

from minvar.formats import to_json
from minvar.store.seals import GENESIS, event_hash, seal_rows
from minvar.store.tables import events


class Transaction:
    """Made by `Database.write`, which holds the one write lock for as long as this lives."""

    def __init__(self, connection: Connection, now: datetime, actor: str) -> None:
        self.connection = connection
        self.now = now
        self.actor = actor
        self._unrecorded: dict[str, dict[str, Any]] = {}

    def append(self, table: Table, rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """Insert rows of history, numbered if the table has ids. The next event seals them."""
        if not rows:
            return []
        stored = [dict(row) for row in rows]
        if "id" in table.columns:
            newest = self.connection.scalar(select(func.max(table.c.id))) or 0
            for number, row in enumerate(stored, start=newest + 1):
                row["id"] = number
        self.connection.execute(table.insert(), stored)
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
        head = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)
        newest, previous = self.connection.execute(head).first() or (0, GENESIS)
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
        self.connection.execute(events.insert(), event | {"hash": event_hash(previous, event)})
        self._unrecorded = {}
        return int(newest) + 1

    def check_recorded(self) -> None:
        if self._unrecorded:
            raise RuntimeError(f"rows of {', '.join(self._unrecorded)} have no event")
