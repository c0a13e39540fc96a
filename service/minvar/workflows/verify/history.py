"""Events against their hashes, rows against their seals, and rows that no event has sealed."""

import json
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import islice
from typing import Any

from sqlalchemy import Connection, Table

from minvar.formats import printable
from minvar.store import audit
from minvar.store.audit import HISTORY, UNREADABLE, SealedRows, Stored, hash_of, look_up
from minvar.store.market_seal import check_observations
from minvar.store.tables import decisions, events, observations, orders, outbox, portfolios, reviews
from minvar.store.transaction import GENESIS
from minvar.workflows.verify.problems import MOST_PROBLEMS, Place, Problem, shown

_NOUNS = {
    "actions": "The corporate action in batch",
    "batches": "Batch",
    "decisions": "Decision",
    "events": "Event",
    "fills": "Fill",
    "instruments": "The instrument in batch",
    "ledger": "Ledger entry",
    "observations": "The observation in batch",
    "orders": "Order",
    "outbox": "Message",
    "portfolios": "Portfolio",
    "reviews": "Review",
    "weights": "The weight in decision",
}
_UNSEALED = "was inserted: no event vouches for it"
_SEALED = {table.name: table for table in HISTORY if table is not events}
_SEALED_SINGLY = (decisions, outbox, reviews)
_READ_AHEAD = 32
_reader = cache(SealedRows)
_Run = tuple[int, int]
"""The first and last of consecutive ids. A row's id is the first column of its key."""


@dataclass
class Findings:
    """Of some events: their problems, and by table the ids that they seal and the rows found."""

    problems: list[Problem] = field(default_factory=list)
    sealed: dict[str, list[_Run]] = field(default_factory=partial(defaultdict, list))
    rows: Counter[str] = field(default_factory=Counter)

    def add(self, later: "Findings") -> None:
        self.problems += later.problems
        self.rows.update(later.rows)
        for name, runs in later.sealed.items():
            self.note(name, runs)

    def note(self, table: str, runs: Iterable[_Run]) -> None:
        kept = self.sealed[table]
        for first, last in runs:
            joins = kept and kept[-1][1] + 1 == first
            kept.append((kept.pop()[0] if joins else first, last))


def check_events(connection: Connection, first: int, last: int) -> Findings:
    """The events with these ids and those between, and the rows that they seal.

    History only grows, so the answer is the same in any later transaction.
    """

    def findings() -> Findings:
        check = _Check(connection)
        check.found.problems += islice(check.chain(first, last), MOST_PROBLEMS)
        return check.found

    return audit.reading_fast(connection, findings)


def unsealed_rows(connection: Connection, found: Findings) -> Iterator[Problem]:
    """After all events were checked. Only a table with more rows than they saw is searched."""
    for name, table in _SEALED.items():
        sealed = _Ids(found.sealed[name])
        # Observations are many to count, and their batches few to go through.
        unknown = table is observations or sealed.overlap
        if unknown or audit.count_rows(connection, table) != found.rows[name]:
            ids = (each for each in audit.ids_from_newest(connection, table) if each not in sealed)
            yield from _inserted(connection, table, list(islice(ids, MOST_PROBLEMS)))


def unsealed_rows_since(connection: Connection, found: Findings, trusted: int) -> Iterator[Problem]:
    """After the events that follow `trusted` were checked: the rows newer than its last sealed.

    Ids can commit out of order, so such a row is looked for in the earlier seals too.
    """
    for name, table in _SEALED.items():
        sealed, strays = _Ids(found.sealed[name]), set[Any]()
        earlier = _earlier_ids(connection, table, trusted)
        newest = next(earlier, set())
        floor = min(newest, default=None)
        for each in audit.ids_from_newest(connection, table):
            if floor is not None and isinstance(each, int | float) and each <= floor:
                break
            if each not in sealed and each not in newest:
                strays.add(each)
        while strays and (ids := next(earlier, None)) is not None:
            strays -= ids
        yield from _inserted(connection, table, sorted(strays, key=str)[:MOST_PROBLEMS])


class _Ids:
    """Runs that can be asked whether they hold a value of any kind."""

    def __init__(self, runs: Iterable[_Run]) -> None:
        self.overlap = False
        self._firsts: list[int] = []
        self._lasts: list[int] = []
        for first, last in sorted(runs):
            reach = self._lasts[-1] if self._lasts else first - 1
            self.overlap |= first <= reach
            self._firsts.append(first)
            self._lasts.append(max(last, reach))

    def __contains__(self, value: Any) -> bool:
        place = bisect_right(self._firsts, value) if type(value) is int else 0
        return bool(place and value <= self._lasts[place - 1])


class _Check:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._ahead: dict[Table, dict[Any, str | None]] = defaultdict(dict)
        self.found = Findings()

    def chain(self, first: int, last: int) -> Iterator[Problem]:
        """Oldest first."""
        expected_id, previous = 1, [GENESIS]
        # The two before only say what the first must follow from.
        for event in audit.events_between(self._connection, first, last, and_before=2):
            hashes = [hash_of(each, event) for each in previous]
            if event["id"] >= first:
                yield from self._check_event(event, expected_id, hashes)
            # If only the hash was altered, the next event follows from the one recomputed.
            previous = [*dict.fromkeys([event["hash"], hashes[0] or GENESIS])]
            expected_id = max(expected_id, event["id"] + 1)

    def _check_event(
        self, event: Stored, expected_id: int, hashes: list[str | None]
    ) -> Iterator[Problem]:
        if event["id"] > expected_id:
            last = event["id"] - 1
            gone = f"Events {expected_id} to {last} were" if last > expected_id else None
            yield Problem("events", f"{gone or f'Event {last} was'} removed.")
        elif event["hash"] not in hashes:
            fault = "does not match its hash: it or the one before was changed or inserted"
            yield _problem(self._connection, events, event, fault)
        try:
            for name, seal in json.loads(event["seal"]).items():
                yield from self._check_seal(_SEALED[name], seal, event)
        except UNREADABLE:
            yield _problem(self._connection, events, event, "has a seal that cannot be read")

    def _check_seal(
        self, table: Table, seal: Mapping[str, Any], event: Stored
    ) -> Iterator[Problem]:
        ids = _ids_in(table, seal)
        first, last = ids[0], ids[-1]
        gapless = len(ids) == last - first + 1
        self.found.note(table.name, [(first, last)] if gapless else [(i, i) for i in ids])
        if table is observations:
            if fault := check_observations(self._connection, seal):
                yield Problem(table.name, printable(fault))
            return
        reader, sealed = _reader(table), list(seal.values())
        # A digest covers its row's key.
        if gapless and self._quick_digests(table, first, last) == sealed:
            self.found.rows[table.name] += len(sealed)
            return
        rows = reader.between(self._connection, first, last)
        if not gapless:
            own = set(ids)
            rows = [row for row in rows if row[reader.id_place] in own]
        self.found.rows[table.name] += len(rows)
        digests = reader.digests(rows)
        if digests != sealed and Counter(digests) != Counter(sealed):
            yield from self._differences(
                table, seal, event, zip(map(reader.named, rows), digests, strict=True)
            )

    def _quick_digests(self, table: Table, first: int, last: int) -> list[str] | None:
        """None if there is no quick way to them."""
        reader = _reader(table)
        if table not in _SEALED_SINGLY or first != last:
            return reader.quick_digests(self._connection, first, last)
        if first not in self._ahead[table]:
            # Reading the next few too takes hardly longer than reading one.
            rows = reader.between(self._connection, first, min(first + _READ_AHEAD, audit.LAST_ID))
            ids = (row[reader.id_place] for row in rows)
            digests = dict(zip(ids, reader.digests(rows), strict=True))
            # Ids repeat only if someone has removed the primary key.
            self._ahead[table] = digests if len(digests) == len(rows) else {}
        digest = self._ahead[table].get(first)
        return None if digest is None else [digest]

    def _differences(
        self,
        table: Table,
        seal: Mapping[str, str],
        event: Stored,
        found: Iterable[tuple[Stored, str | None]],
    ) -> Iterator[Problem]:
        connection, since = self._connection, f"after event {event['id']} sealed it"
        by_key = [(audit.key_of(table, row), row, digest) for row, digest in found]
        present = {key for key, _, _ in by_key}
        for key in seal:
            if key not in present:
                known = {name: event[name] for name in ("portfolio_id", "decision_id")}
                yield _problem(
                    connection, table, known | _key_parts(table, key), f"was removed {since}"
                )
        for key, row, digest in by_key:
            if key not in seal:
                yield _problem(connection, table, row, _UNSEALED)
            elif digest is None or digest != seal[key]:
                yield _problem(connection, table, row, f"was changed {since}")


def _ids_in(table: Table, seal: Mapping[str, Any]) -> Sequence[int]:
    """Rising, as a seal lists them. Mostly its first and last key tell them all."""
    keys = [str(seal["batch"])] if table is observations else list(seal)
    first, last = (int(key.partition("|")[0]) for key in (keys[0], keys[-1]))
    ids: Sequence[int] = range(first, last + 1)
    if first != last and (len(table.primary_key) > 1 or last - first + 1 != len(keys)):
        ids = sorted({int(key.partition("|")[0]) for key in keys})
    if not 0 < ids[0] <= ids[-1] < 2**31:
        raise ValueError("an id is out of range")
    return ids


def _earlier_ids(connection: Connection, table: Table, through: int) -> Iterator[set[int]]:
    """Those in each seal of the table up to that event, newest first."""
    for seal in audit.seals_back_from(connection, table, through):
        try:
            ids = _ids_in(table, json.loads(seal)[table.name])
        except UNREADABLE:
            continue
        yield set(ids)


def _inserted(connection: Connection, table: Table, ids: list[Any]) -> Iterator[Problem]:
    """The first row with each id."""
    for each in reversed(ids):
        yield _problem(connection, table, audit.row_with_id(connection, table, each), _UNSEALED)


def _problem(connection: Connection, table: Table, row: Stored, fault: str) -> Problem:
    what = f"{_NOUNS[table.name]} {shown(row[table.primary_key.columns[0].name])}"
    kind = f", {shown(row['kind'])}," if table is events else ""
    return _place(connection, row).problem(table.name, what + kind, fault)


def _place(connection: Connection, row: Stored) -> Place:
    """What the row does not say itself comes from its order and its decision."""
    known = {"day": row.get("trade_date"), "symbol": None} | row
    for parent, link, names in (
        (orders, "order_id", ("decision_id", "symbol")),
        (decisions, "decision_id", ("portfolio_id", "day")),
        (portfolios, "portfolio_id", ("name",)),
    ):
        for name in names:
            if known.get(name) is None:
                known[name] = look_up(connection, parent.c[name], known.get(link))
    return Place(known["name"], known["day"], known["symbol"])


def _key_parts(table: Table, key: str) -> dict[str, Any]:
    """Only a symbol can hold the separator, and it is always the second part."""
    first, *others = (column.name for column in table.primary_key)
    number, _, rest = key.partition("|")
    parts = rest.rsplit("|", len(others) - 1) if others else []
    return {first: int(number), **dict(zip(others, parts, strict=True))}
