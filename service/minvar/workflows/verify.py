"""`audit verify`: is the record as minvar wrote it?"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain as chain_all
from itertools import count, islice
from math import inf
from typing import Any

from sqlalchemy import Connection, Table

from minvar.errors import SettingsError
from minvar.formats import decimal_text, name_some, printable
from minvar.progress import Progress
from minvar.store import audit
from minvar.store.audit import (
    HISTORY,
    UNREADABLE,
    DecisionState,
    Head,
    Stored,
    any_bytes_as_text,
    digests_of,
    hash_of,
    key_of,
    look_up,
    observations_outside,
    sealed_rows,
)
from minvar.store.bulk import AnyRow
from minvar.store.decisions import count_decisions
from minvar.store.market_seal import check_observations
from minvar.store.tables import decisions, events, observations, orders, portfolios
from minvar.store.transaction import GENESIS
from minvar.trading.account import ZERO, EntryKind
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.tracking import standing
from minvar.workflows.service import Service

_LONGEST = 100
MOST_PROBLEMS = 20
# An event can carry the seals of thousands of rows.
_EVENTS_PER_PAGE = 50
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
# Sums taken in different orders can differ in Decimal's 28th digit.
_ROUNDING = Decimal("1e-9")
_SIGNS = {side.value: side.sign for side in Side}


@dataclass(frozen=True)
class Problem:
    """A row that is not as it should be, named as a person would look for it."""

    table: str
    message: str
    portfolio: str | None = None
    day: str | None = None
    symbol: str | None = None


@dataclass(frozen=True)
class _Place:
    """Its parts come from rows that may hold anything."""

    portfolio: Any = None
    day: Any = None
    symbol: Any = None

    def problem(self, table: str, what: str, fault: str) -> Problem:
        parts = [None if part is None else shown(part) for part in vars(self).values()]
        where = ", ".join(filter(None, parts))
        return Problem(table, f"{what} ({where}) {fault}." if where else f"{what} {fault}.", *parts)


@dataclass(frozen=True)
class Verification:
    """The verdict on a database."""

    ok: bool
    head: Head | None
    """None if tables or columns are missing, so that nothing could be checked."""
    known_head_event: int | None
    problems: list[Problem]
    """Oldest first. The check stops at `MOST_PROBLEMS`."""
    warnings: list[str]


class _Unclaimed:
    """A table's rows that no event has claimed yet. Events seal them nearly in the order of ids."""

    def __init__(self, table: Table, rows: Iterator[Stored]) -> None:
        self.table, self._rows = table, rows
        self._id = table.primary_key.columns[0].name
        self._next = next(rows, None)
        self.passed: dict[Any, list[Stored]] = defaultdict(list)

    def claim(self, ids: set[int]) -> list[Stored]:
        for row in self.through(max(ids)):
            self.passed[row[self._id]].append(row)
        return [row for row_id in sorted(ids) for row in self.passed.pop(row_id, ())]

    def through(self, last_id: float) -> Iterator[Stored]:
        while (row := self._next) is not None:
            # SQLite sorts text after all numbers.
            if (row[self._id] if isinstance(row[self._id], int | float) else inf) > last_id:
                return
            self._next = next(self._rows, None)
            yield row


@dataclass
class _Trades:
    """Shares and cash of trades after a day, by symbol."""

    after: str
    shares: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    cash: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))

    def add(self, day: str, symbol: str, shares: Decimal, cash: Decimal) -> None:
        if day > self.after:
            self.shares[symbol] += shares
            self.cash[symbol] += cash


def shown(value: Any) -> str:
    """Any stored value as one short line."""
    text = printable(str(value))
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"


def verify(
    service: Service, known_head: str | None = None, progress: Progress | None = None
) -> Verification:
    """`known_head` is any head printed earlier: all history up to it must still be there."""
    known_head = None if known_head is None else _checked_hash(known_head)
    with service.database.read() as connection, any_bytes_as_text(connection):
        if missing := list(audit.missing_parts(connection)):
            lost = [Problem(table, f"Someone removed {part}.") for table, part in missing]
            return Verification(False, None, None, lost, [])
        head = audit.chain_head(connection)
        with closing(_problems(connection, head, progress or (lambda *_: None))) as found:
            problems = list(islice(found, MOST_PROBLEMS))
        known = None if known_head is None else audit.event_with_hash(connection, known_head)
        if known_head is not None and known is None:
            fault = (
                f"No event has the hash {known_head}. Events were cut off the end, the chain was "
                "rewritten, or the hash is of another database."
            )
            problems.insert(0, Problem("events", fault))
        return Verification(not problems, head, known, problems, _warnings(connection, head))


def _problems(connection: Connection, head: Head, progress: Progress) -> Generator[Problem]:
    total, sound = head.event_id + count_decisions(connection), True
    for problem in _HistoryCheck(connection, lambda event: progress(event, total)).problems():
        sound = False
        yield problem
    # Against damaged history, every status that depends on it would look wrong as well.
    if sound:
        done = count(head.event_id + 1)
        yield from _present_problems(connection, lambda: progress(next(done), total))


def _checked_hash(text: str) -> str:
    if not re.fullmatch("[0-9a-f]{64}", digest := text.strip().lower()):
        raise SettingsError(
            f"--head {shown(text)!r} is not a hash. Give all 64 digits, as `minvar audit verify` "
            "or an export's manifest showed them."
        )
    return digest


def _warnings(connection: Connection, head: Head) -> list[str]:
    warnings = []
    if missing := audit.missing_triggers(connection):
        warnings.append(
            f"The triggers that refuse changes to history are missing or off: {name_some(missing)}."
        )
    if not head.event_id:
        warnings.append("The database has no events. Is it the one that you meant?")
    return warnings


class _HistoryCheck:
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
                for row in chain_all(*unclaimed.passed.values(), unclaimed.through(inf)):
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
        rows = unclaimed.claim({int(key.partition("|")[0]) for key in sealed})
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

    def _place(self, row: Stored) -> _Place:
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
        return _Place(known["name"], known["day"], known["symbol"])


def _key_parts(table: Table, key: str) -> dict[str, Any]:
    """Only a symbol can hold the separator, and it is always the second part."""
    first, *others = (column.name for column in table.primary_key)
    number, _, rest = key.partition("|")
    parts = rest.rsplit("|", len(others) - 1) if others else []
    return {first: int(number), **dict(zip(others, parts, strict=True))}


def _present_problems(connection: Connection, checked: Callable[[], None]) -> Iterator[Problem]:
    """Calls `checked` after each decision."""
    for portfolio in audit.portfolio_states(connection):
        yield from _check_settings(connection, portfolio)
        filled = _Trades(audit.imported_through(connection, portfolio.id).isoformat())
        for state in audit.decision_states(connection, portfolio.id):
            yield from _check_statuses(portfolio.name, state)
            yield from _check_fills(portfolio.name, state, filled)
            checked()
        yield from _check_account(connection, portfolio, filled)
    for owner, symbol in audit.ownerless_positions(connection):
        fault = f"belongs to portfolio {shown(owner)}, which does not exist"
        yield _Place(symbol=symbol).problem("positions", "The position", fault)


def _check_settings(connection: Connection, portfolio: AnyRow) -> Iterator[Problem]:
    place, last = _Place(portfolio.name), audit.last_event
    event = last(connection, portfolio.id, "portfolio_created", "portfolio_updated")
    agreed = json.loads(event.payload)["settings"] if event else {}
    try:
        found = json.loads(portfolio.settings)
        differing = ", ".join(sorted(k for k in agreed | found if agreed.get(k) != found.get(k)))
    except UNREADABLE:
        differing = "all"
    if differing:
        fault = f"differ from those in the event log: {shown(differing)}"
        yield place.problem("portfolios", "The settings", fault)
    event = last(connection, portfolio.id, "portfolio_paused", "portfolio_resumed")
    paused = int(event is not None and event.kind == "portfolio_paused")
    if portfolio.paused != paused:
        yield place.problem("portfolios", "The pause flag", _against(portfolio.paused, paused))


def _check_statuses(name: str, state: DecisionState) -> Iterator[Problem]:
    decision, place = state.decision, _Place(name, state.decision.day)
    told: tuple[str, str] | None = None
    orders: dict[str, tuple[str, str]] = {}
    messages = {}
    for kind, text in state.events:
        payload = json.loads(text)
        if kind.startswith("rebalance_"):
            told = payload["status"], payload["reason"]
        elif kind.startswith("orders_"):
            latest = payload["status"], payload["reason"]
            orders.update(dict.fromkeys(payload["client_order_ids"], latest))
        elif kind in ("message_delivered", "message_dropped"):
            messages[payload["message"]] = kind.removeprefix("message_")
    if (found := (decision.status, decision.reason)) != told:
        what = f"The status of decision {decision.id}"
        yield place.problem("decisions", what, _against(_status(found), _status(told)))
    for _, client_id, symbol, _, status, _, reason in state.orders:
        if (status, reason) != (told := orders.get(client_id, (OrderStatus.PLANNED, ""))):
            fault = _against(_status((status, reason)), _status(told))
            what = f"The status of order {client_id}"
            yield _Place(name, decision.day, symbol).problem("orders", what, fault)
    for message_id, status in state.messages:
        if status != (last := messages.get(message_id, "pending")):
            what = f"The status of message {message_id}"
            yield place.problem("outbox", what, _against(status, last))


def _check_fills(name: str, state: DecisionState, filled: _Trades) -> Iterator[Problem]:
    by_order: dict[int, list[Any]] = defaultdict(list)
    for fill in state.fills:
        by_order[fill[0]].append(fill)
    for order_id, client_id, symbol, side, _, found, _ in state.orders:
        total, fills = ZERO, by_order[order_id]
        if len(fills) > 1:
            # These rows have the two fields of a Fill that say which one corrects which.
            fills = standing(fills)
        for _, _, day, quantity, price, fee, _ in fills:
            total += Decimal(quantity)
            shares = _SIGNS[side] * Decimal(quantity)
            filled.add(day, symbol, shares, -shares * Decimal(price) - Decimal(fee))
        if found != (traded := decimal_text(total)):
            what, place = (
                f"The filled quantity of order {client_id}",
                _Place(name, state[0].day, symbol),
            )
            yield place.problem("orders", what, _against(found, traded, "its fills"))


def _check_account(connection: Connection, portfolio: AnyRow, filled: _Trades) -> Iterator[Problem]:
    cash, held, booked = ZERO, defaultdict[str, Decimal](Decimal), _Trades(filled.after)
    for kind, day, symbol, *amounts in audit.ledger_lines(connection, portfolio.id):
        shares, money = map(Decimal, amounts)
        cash += money
        if symbol is not None:
            held[symbol] += shares
        if kind == EntryKind.FILL:
            booked.add(day, symbol, shares, money)
    if portfolio.cash != (summed := decimal_text(cash)):
        fault = _against(portfolio.cash, summed, "the ledger")
        yield _Place(portfolio.name).problem("portfolios", "The cash", fault)
    stored = audit.stored_positions(connection, portfolio.id)
    for symbol in sorted({*stored, *held, *filled.shares}, key=str):
        place = _Place(portfolio.name, symbol=symbol)
        if (found := stored.get(symbol, "0")) != (summed := decimal_text(held[symbol])):
            yield place.problem("positions", "The position", _against(found, summed, "the ledger"))
        for unit in ("shares", "cash"):
            ours, theirs = getattr(booked, unit)[symbol], getattr(filled, unit)[symbol]
            if abs(ours - theirs) > _ROUNDING:
                fault = _against(decimal_text(ours), decimal_text(theirs), "the fills")
                yield place.problem("ledger", f"The total of {unit} traded", fault)


def _status(pair: tuple[Any, Any] | None) -> str:
    status, reason = pair or ("unknown", "")
    return f"{status} ({reason})" if reason else str(status)


def _against(found: Any, expected: Any, witness: str = "the event log") -> str:
    return f"is {shown(found)}, but by {witness} it is {shown(expected)}"
