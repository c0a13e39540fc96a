"""Checking the chain of events, and every row of history against the event that sealed it."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from math import inf
from typing import Any

from sqlalchemy import Connection, Table

from minvar.formats import printable
from minvar.store.audit.checks import HISTORY, look_up, observations_outside
from minvar.store.audit.rows import UNREADABLE, Stored, digests_of, hash_of, key_of, sealed_rows
from minvar.store.market_seal import check_observations
from minvar.store.seals import GENESIS
from minvar.store.tables import decisions, events, observations, orders, portfolios
from minvar.workflows.audit.problems import Place, Problem, shown

# An event can carry the seals of thousands of rows.
_EVENTS_PER_PAGE = 50
_NOUNS = {
    "actions": "The corporate action in batch",
    "batches": "Batch",
    "decisions": "Decision",
    "events": "Event",
    "fills": "Fill",
    "ledger": "Ledger entry",
    "observations": "The observation in batch",
    "orders": "Order",
    "outbox": "Message",
    "portfolios": "Portfolio",
    "weights": "The weight in decision",
}
_UNSEALED = "was inserted: no event vouches for it"


class _Unclaimed:
    """A table's rows that no event has claimed yet. Events seal them in the order of their ids."""

    def __init__(self, table: Table, rows: Iterator[Stored]) -> None:
        self.table, self._rows = table, rows
        self._id = table.primary_key.columns[0].name
        self._next = next(rows, None)

    def through(self, last_id: float) -> Iterator[Stored]:
        while (row := self._next) is not None:
            # SQLite sorts text after all numbers.
            if (row[self._id] if isinstance(row[self._id], int | float) else inf) > last_id:
                return
            self._next = next(self._rows, None)
            yield row


class HistoryCheck:
    """One pass over the events and, in step with it, one over each table."""

    def __init__(self, connection: Connection, reached: Callable[[int], None]) -> None:
        self._connection, self._reached = connection, reached
        self._tables: dict[str, _Unclaimed] = {}
        self._batches: set[int] = set()

    def problems(self) -> Iterator[Problem]:
        """Oldest first."""
        with ExitStack() as streams:
            for table in HISTORY:
                if table not in (events, observations):
                    rows = streams.enter_context(closing(sealed_rows(self._connection, table)))
                    self._tables[table.name] = _Unclaimed(table, rows)
            chain = sealed_rows(self._connection, events, _EVENTS_PER_PAGE)
            yield from self._check_chain(streams.enter_context(closing(chain)))
            for unclaimed in self._tables.values():
                for row in unclaimed.through(inf):
                    yield self._problem(unclaimed.table, row, _UNSEALED)
        for row in observations_outside(self._connection, self._batches):
            yield self._problem(observations, row, _UNSEALED)

    def _check_chain(self, chain: Iterator[Stored]) -> Iterator[Problem]:
        expected_id, previous = 1, [GENESIS]
        for event in chain:
            hashes = [hash_of(each, event) for each in previous]
            if event["id"] > expected_id:
                last = event["id"] - 1
                gone = f"Events {expected_id} to {last} were" if last > expected_id else None
                yield Problem("events", f"{gone or f'Event {last} was'} removed.")
            elif event["hash"] not in hashes:
                fault = "does not match its hash: it or the one before was changed or inserted"
                yield self._problem(events, event, fault)
            # If only the hash was altered, the next event follows from the one recomputed.
            previous = list({event["hash"], hashes[0] or GENESIS})
            expected_id = max(expected_id, event["id"] + 1)
            try:
                yield from self._check_seal(event)
            except UNREADABLE:
                yield self._problem(events, event, "has a seal that cannot be read")
            self._reached(event["id"])

    def _check_seal(self, event: Stored) -> Iterator[Problem]:
        for name, seal in json.loads(event["seal"]).items():
            if name != observations.name:
                yield from self._check_rows(self._tables[name], seal, event)
                continue
            self._batches.add(seal["batch"])
            if fault := check_observations(self._connection, seal):
                yield Problem(name, printable(fault))

    def _check_rows(
        self, unclaimed: _Unclaimed, sealed: Mapping[str, str], event: Stored
    ) -> Iterator[Problem]:
        table = unclaimed.table
        last_id = int(list(sealed)[-1].partition("|")[0])
        rows = list(unclaimed.through(last_id))
        found = digests_of(table, rows)
        if found == sealed:
            return
        since = f"after event {event['id']} sealed it"
        for key in sealed:
            if key not in found:
                known = {name: event[name] for name in ("portfolio_id", "decision_id")}
                yield self._problem(table, known | _key_parts(table, key), f"was removed {since}")
        for row in rows:
            key = key_of(table, row)
            if key not in sealed:
                yield self._problem(table, row, _UNSEALED)
            elif found[key] != sealed[key]:
                yield self._problem(table, row, f"was changed {since}")

    def _problem(self, table: Table, row: Stored, fault: str) -> Problem:
        what = f"{_NOUNS[table.name]} {shown(row[table.primary_key.columns[0].name])}"
        kind = f", {shown(row['kind'])}," if table is events else ""
        return self._place(row).problem(table.name, what + kind, fault)

    def _place(self, row: Stored) -> Place:
        """What the row does not say itself comes from its order and its decision."""
        known = {"day": row.get("trade_date")} | row
        for parent, link, names in (
            (orders, "order_id", ("decision_id", "symbol")),
            (decisions, "decision_id", ("portfolio_id", "day")),
            (portfolios, "portfolio_id", ("name",)),
        ):
            for name in names:
                if known.get(name) is None:
                    known[name] = look_up(self._connection, parent.c[name], known.get(link))
        return Place(known["name"], known["day"], known["symbol"])


def _key_parts(table: Table, key: str) -> dict[str, Any]:
    """Only a symbol can hold the separator, and it is always the second part."""
    first, *others = (column.name for column in table.primary_key)
    number, _, rest = key.partition("|")
    parts = rest.rsplit("|", len(others) - 1) if others else []
    return {first: int(number), **dict(zip(others, parts, strict=True))}
