"""What an audit asks of the database, which cannot assume that its rows are sound."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import lru_cache, partial
from hashlib import sha256
from itertools import chain, islice, repeat
from operator import itemgetter, methodcaller
from sqlite3 import sqlite_version_info
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import (
    Boolean,
    Column,
    ColumnElement,
    Connection,
    Date,
    Double,
    Integer,
    Table,
    Text,
    bindparam,
    case,
    cast,
    func,
    inspect,
    or_,
    select,
    type_coerce,
    union,
)
from sqlalchemy.exc import OperationalError
from sqlalchemy.types import NullType

from minvar.formats import to_json
from minvar.store.bulk import AnyRow, AnySelect, driver_cursor
from minvar.store.columns import Document, Exact, Instant
from minvar.store.tables import (
    OF_ONE_PORTFOLIO,
    agenda,
    batches,
    decisions,
    events,
    fills,
    ledger,
    marks,
    metadata,
    observations,
    orders,
    outbox,
    packed_batches,
    portfolios,
    positions,
    reviews,
    weights,
)
from minvar.store.transaction import GENESIS, event_hash, sealed_columns
from minvar.trading.account import ZERO, EntryKind
from minvar.trading.states import IN_FLIGHT
from minvar.trading.tracking import standing

Stored = dict[str, Any]
"""A row by column name, with its values as the database holds them."""

Tuples = Sequence[tuple[Any, ...]]
_Result = TypeVar("_Result")
_Write = Callable[[Sequence[Any]], Iterable[str]]

UNREADABLE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""What working on a value of the wrong kind can raise."""
_DERIVED = (agenda, marks, packed_batches, positions)
HISTORY = [table for table in metadata.tables.values() if table not in _DERIVED]
"""The tables whose rows are sealed, and may be neither changed nor deleted."""

LAST_ID = 2**31 - 1
_PAGE = 2_000
_WANTED, _FIRST, _LAST = (bindparam(name, 0, Integer) for name in ("wanted", "first", "last"))
_TRIGGERS = {
    "sqlite": "SELECT name FROM sqlite_master WHERE type = 'trigger'",
    "postgresql": (
        "SELECT tgname FROM pg_trigger WHERE tgenabled IN ('O', 'A') "
        "AND pg_table_is_visible(tgrelid)"
    ),
}


@dataclass(frozen=True)
class Head:
    """The newest event. Its hash vouches for all that came before."""

    event_id: int
    hash: str


class DecisionRow(NamedTuple):
    id: int
    day: str
    status: str
    reason: str


class DecisionState(NamedTuple):
    """A decision's row, and the raw rows of all that has happened to it."""

    decision: DecisionRow
    events: Tuples
    messages: Tuples
    orders: Tuples


class SimpleFills(NamedTuple):
    """All on one side of one symbol."""

    symbol: str
    side: str
    quantities: list[str]
    prices: list[str]
    fees: list[str]


class _NamedFill(NamedTuple):
    """It has the two fields of a Fill that say which one corrects which."""

    order_id: int
    trade_date: str
    quantity: str
    price: str
    fee: str
    replaces: str | None
    execution_id: str


class SeenAccount(NamedTuple):
    """Cash and shares as a decision recorded them, and the newest ledger entry at the time."""

    ledger_id: int
    cash: str
    shares: dict[str, str]


class _Query:
    """Compiled once and run by the driver, as SQLAlchemy would take as long again."""

    def __init__(self, query: AnySelect) -> None:
        self._query = query
        self._compiled: dict[str, Any] = {}

    def rows(self, connection: Connection, **values: int) -> Tuples:
        """Raw, as from `_raw`."""
        if (compiled := self._compiled.get(connection.dialect.name)) is None:
            columns = _raw(connection, *self._query.selected_columns).selected_columns
            compiled = self._query.with_only_columns(*columns).compile(dialect=connection.dialect)
            self._compiled[connection.dialect.name] = compiled
        given = {name: bind.value for bind, name in compiled.bind_names.items()} | values
        order = compiled.positiontup
        parameters = given if order is None else [given[name] for name in order]
        with driver_cursor(connection, compiled.string, parameters) as cursor:
            found: Tuples = cursor.fetchall()
        return found


class SealedRows:
    """A table's sealed columns, and the digests that `Transaction.append` gave them."""

    def __init__(self, table: Table) -> None:
        columns = sorted(sealed_columns(table), key=lambda column: column.name)
        self._names = [column.name for column in columns]
        self._writers = [_TEXTS.get(type(column.type), tuple) for column in columns]
        self._labels = [_Labels(name) for name in self._names]
        row_id = _id_of(table)
        self.id_place = self._names.index(row_id.name)
        self._query = _Query(select(*columns).where(row_id.between(_FIRST, _LAST)).order_by(row_id))
        self._as_arrays = _arrays_query(table, columns)

    def between(self, connection: Connection, first: int, last: int) -> Tuples:
        """The rows whose key begins with one of these ids, or any between."""
        return self._query.rows(connection, first=first, last=last)

    def named(self, row: tuple[Any, ...]) -> Stored:
        return dict(zip(self._names, row, strict=True))

    def digests(self, rows: Tuples) -> Sequence[str | None]:
        """None for a row that cannot be read."""
        try:
            return self._digests(zip(*rows, strict=True), len(rows))
        except UNREADABLE:
            return [None] if len(rows) == 1 else [self.digests([row])[0] for row in rows]

    def quick_digests(self, connection: Connection, first: int, last: int) -> list[str] | None:
        """Of the rows `between`, fetched as one JSON array a column. None where that cannot be."""
        if self._as_arrays is None or connection.dialect.name != "sqlite":
            return None
        with (
            suppress(OperationalError, *UNREADABLE),
            driver_cursor(connection, self._as_arrays, (first, last)) as cursor,
        ):
            length, *found = cursor.fetchone()
            arrays, greatest = found[: len(self._names)], found[len(self._names) :]
            if bytes not in map(type, greatest):
                return self._digests((_values_in(array, length) for array in arrays), length)
        return None

    def _digests(self, columns: Iterable[Sequence[Any]], length: int) -> list[str]:
        fields = map(_fields, self._labels, self._writers, columns)
        texts = map("".join, zip(*chain.from_iterable(fields), strict=False))
        contents = list(map(str.encode, islice(texts, length)))
        # Copying an empty hash is quicker than having OpenSSL look up a new one.
        digests, fresh = [], sha256().copy
        for content in contents:
            (digest := fresh()).update(content)
            digests.append(digest.hexdigest()[:32])
        return digests


class _Labels(dict[int, str]):
    """What stands before a column's text in a seal, by its length."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __missing__(self, length: int) -> str:
        return self.setdefault(length, f"{self._name}:{length}:")


_OWN = decisions.c.portfolio_id == _WANTED
_NEWEST = select(func.max(decisions.c.id)).where(_OWN).correlate(None)
_DECISIONS = select(*decisions.c[DecisionRow._fields]).where(_OWN).order_by(decisions.c.id)
_RECENT = union(
    select(events.c.decision_id).where(events.c.portfolio_id == _WANTED, events.c.id > _FIRST),
    select(outbox.c.decision_id).where(
        outbox.c.portfolio_id == _WANTED, outbox.c.status == "pending"
    ),
    select(decisions.c.id)
    .where(_OWN, or_(*(decisions.c.status == status.value for status in IN_FLIGHT)))
    .correlate(None),
    _NEWEST,
)
_ALL_DECISIONS = _Query(_DECISIONS)
_RECENT_DECISIONS = _Query(_DECISIONS.where(decisions.c.id.in_(_RECENT)))
_OF_ORDER = orders.c["id", "client_order_id", "symbol", "side", "filled"]
_ORDERS = _Query(select(*_OF_ORDER).where(orders.c.decision_id == _WANTED))
_FILLS = (
    select(*fills.c["order_id", "trade_date", "quantity", "price", "fee", "replaces"])
    .join_from(fills, orders)
    .where(orders.c.decision_id == _WANTED)
)
_OF_DECISION = (
    _Query(
        select(*events.c["kind", "payload"])
        .where(events.c.decision_id == _WANTED)
        .order_by(events.c.id)
    ),
    _Query(select(*outbox.c["id", "status"]).where(outbox.c.decision_id == _WANTED)),
    _Query(
        select(*orders.c["client_order_id", "status", "reason"]).where(
            orders.c.decision_id == _WANTED
        )
    ),
)
_UNNAMED_FILLS = _Query(_FILLS)
_NAMED_FILLS = _Query(_FILLS.add_columns(fills.c.execution_id).order_by(fills.c.id))
_LINES = _Query(
    select(*ledger.c["id", "kind", "day", "symbol", "shares", "cash"])
    .where(ledger.c.portfolio_id == _WANTED, ledger.c.id > _FIRST)
    .order_by(ledger.c.id)
    .limit(_PAGE)
)
_SEEN = _Query(
    select(*decisions.c["id", "ledger_id", "cash"]).where(
        decisions.c.id == _NEWEST.scalar_subquery()
    )
)
_HELD = _Query(select(*weights.c["symbol", "held_shares"]).where(weights.c.decision_id == _WANTED))


@contextmanager
def any_bytes_as_text(connection: Connection) -> Iterator[None]:
    """SQLite stores text that is not UTF-8, and its driver then refuses the whole query."""
    if connection.dialect.name != "sqlite":
        yield
        return
    driver: Any = connection.connection.driver_connection
    driver.text_factory = methodcaller("decode", "utf-8", "replace")
    try:
        yield
    finally:
        driver.text_factory = str


def reading_fast(connection: Connection, work: Callable[[], _Result]) -> _Result:
    """Within `any_bytes_as_text`, which halves the speed: try the work without it first."""
    if connection.dialect.name == "sqlite":
        driver: Any = connection.connection.driver_connection
        lenient, driver.text_factory = driver.text_factory, str
        try:
            with suppress(OperationalError):
                return work()
        finally:
            driver.text_factory = lenient
    return work()


def missing_parts(connection: Connection) -> Iterator[tuple[str, str]]:
    """Each table that is not whole, and what it lacks."""
    inspector = inspect(connection)
    present = inspector.get_table_names()
    for table in (*HISTORY, positions):
        if table.name not in present:
            yield table.name, "the whole table"
            continue
        found = {column["name"] for column in inspector.get_columns(table.name)}
        for column in table.columns:
            if column.name not in found:
                yield table.name, f"the column {column.name}"


def missing_triggers(connection: Connection) -> list[str]:
    """Those that were dropped or disabled."""
    found = set(connection.exec_driver_sql(_TRIGGERS[connection.dialect.name]).scalars())
    wanted = [f"{table.name}_no_{verb}" for table in HISTORY for verb in ("update", "delete")]
    return [name for name in wanted if name not in found]


def chain_head(connection: Connection) -> Head:
    """Event 0 and `GENESIS` if there is no event yet."""
    newest = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)
    event_id, digest = connection.execute(newest).first() or (0, GENESIS)
    return Head(event_id, str(digest))


def event_with_hash(connection: Connection, digest: str) -> int | None:
    """The id of the event that has this hash, or None."""
    if digest == GENESIS:
        return 0
    # From the newest, so that a recent head is found at once.
    query = select(events.c.id).where(events.c.hash == digest).order_by(events.c.id.desc())
    found: int | None = connection.scalar(query.limit(1))
    return found


def hash_of(previous: Any, event: Stored) -> str | None:
    """The hash that the event should have after `previous`. None if it cannot be read."""
    try:
        return event_hash(previous, event | {"at": _read_instant(event["at"])})
    except UNREADABLE:
        return None


def event_stretches(connection: Connection, start: int | None, size: int) -> list[tuple[int, int]]:
    """The first and last id of each `size` events, from the oldest or from `start`."""
    query = select(events.c.id).order_by(events.c.id)
    rows = _stream(connection, query if start is None else query.where(events.c.id >= start))
    stretches = []
    while some := list(islice(rows, size)):
        stretches.append((some[0].id, some[-1].id))
    return stretches


def events_between(
    connection: Connection, first: int, last: int, *, and_before: int
) -> Iterator[Stored]:
    """Oldest first, and so many of the events before them."""
    query = _raw(connection, *events.columns)
    before = query.where(events.c.id < first).order_by(events.c.id.desc()).limit(and_before)
    inside = query.where(events.c.id.between(first, last)).order_by(events.c.id)
    earlier = connection.execute(before).all()[::-1]
    # An event can carry the seals of thousands of rows.
    for row in chain(earlier, _stream(connection, inside, page=50)):
        yield dict(zip(events.columns.keys(), row, strict=True))


def seals_back_from(connection: Connection, table: Table, event_id: int) -> Iterator[str]:
    """Those that name the table, newest first."""
    query = select(events.c.id, events.c.seal).order_by(events.c.id.desc()).limit(1)
    query = query.where(events.c.seal.contains(f'"{table.name}": {{'))
    if table not in OF_ONE_PORTFOLIO or table is reviews:
        # Nearly all of the seals' bulk is in the events of decisions.
        query = query.where(events.c.decision_id.is_(None))
    while found := connection.execute(query.where(events.c.id <= event_id)).first():
        yield found.seal
        event_id = found.id - 1


def count_rows(connection: Connection, table: Table) -> int:
    return connection.scalar(select(func.count()).select_from(table)) or 0


def ids_from_newest(connection: Connection, table: Table) -> Iterator[Any]:
    """The distinct values of the key's first column, in falling order. They may be anything."""
    row_id = type_coerce(_id_of(table), NullType())
    query = select(row_id).order_by(row_id.desc())
    # A batch has so many rows that it is quicker to look up the one before.
    query = query.limit(1 if table is observations else _PAGE)
    page = connection.scalars(query).all()
    while page:
        yield from dict.fromkeys(page)
        below = connection.scalars(query.where(row_id < type_coerce(page[-1], NullType())))
        # Text that is not UTF-8 may be below what it was read as.
        page = [each for each in below if each != page[-1]]


def row_with_id(connection: Connection, table: Table, row_id: Any) -> Stored:
    """The first whose key begins with it."""
    same = type_coerce(_id_of(table), NullType()) == type_coerce(row_id, NullType())
    query = _raw(connection, *sealed_columns(table)).where(same).limit(1)
    return dict(connection.execute(query).mappings().first() or {_id_of(table).name: row_id})


def batch_calendars(connection: Connection) -> set[Any]:
    return set(connection.scalars(select(batches.c.calendar).distinct()))


def key_of(table: Table, row: Stored) -> str:
    """The name under which a seal lists the row."""
    return "|".join(str(row[column.name]) for column in table.primary_key)


def look_up(connection: Connection, column: Column[Any], row_id: Any) -> Any:
    """One value of the row with this id, or None. The id may be anything."""
    if type(row_id) is not int or not 0 < row_id < 2**31:
        return None
    return connection.scalar(_raw(connection, column).where(column.table.c.id == row_id))


def portfolio_states(connection: Connection) -> Sequence[AnyRow]:
    query = _raw(connection, *portfolios.c["id", "name", "settings", "paused", "cash"])
    return connection.execute(query.order_by(portfolios.c.id)).all()


def last_event(connection: Connection, portfolio_id: int, *kinds: str) -> AnyRow | None:
    query = select(events.c.kind, events.c.payload).order_by(events.c.id.desc()).limit(1)
    query = query.where(events.c.portfolio_id == portfolio_id, events.c.kind.in_(kinds))
    return connection.execute(query).first()


def stored_positions(connection: Connection, portfolio_id: int) -> dict[Any, Any]:
    """Shares by symbol, from the table that should equal the ledger's sum."""
    query = _raw(connection, *positions.c["symbol", "shares"])
    rows = connection.execute(query.where(positions.c.portfolio_id == portfolio_id))
    return {row.symbol: row.shares for row in rows}


def ownerless_positions(connection: Connection) -> Sequence[AnyRow]:
    """Positions whose portfolio does not exist."""
    query = _raw(connection, *positions.c["portfolio_id", "symbol"])
    strays = query.where(positions.c.portfolio_id.not_in(select(portfolios.c.id)))
    return connection.execute(strays).all()


def ledger_lines(
    connection: Connection, portfolio_id: int, after: int = 0
) -> Iterator[tuple[Any, ...]]:
    """Id, kind, day, symbol, shares and cash of the entries after one."""
    while page := _LINES.rows(connection, wanted=portfolio_id, first=after):
        yield from page
        after = page[-1][0]


def ledger_by_symbol(
    connection: Connection, portfolio_id: int, after: date
) -> Iterator[tuple[str | None, bool, list[str], list[str]]]:
    """All entries, in groups: the symbol, whether they are fills after that day, shares, cash."""
    own = (ledger.c.portfolio_id == portfolio_id) & (ledger.c.id > _FIRST)
    page_end = select(ledger.c.id).where(own).order_by(ledger.c.id).offset(4 * _PAGE).limit(1)
    traded = ((ledger.c.kind == EntryKind.FILL) & (ledger.c.day > after)).label("traded")
    query = select(ledger.c.symbol, traded, *map(_listed, ledger.c["shares", "cash"]))
    query = query.where(own, ledger.c.id <= _LAST).group_by(ledger.c.symbol, traded)
    first = 0
    while first < LAST_ID:
        last = connection.scalar(page_end, {"first": first}) or LAST_ID
        for symbol, is_fill, shares, cash in connection.execute(
            query, {"first": first, "last": last}
        ):
            yield symbol, is_fill, shares.split(","), cash.split(",")
        first = last


def last_seen_account(connection: Connection, portfolio_id: int) -> SeenAccount | None:
    """By the portfolio's newest decision."""
    for decision_id, ledger_id, cash in _SEEN.rows(connection, wanted=portfolio_id):
        return SeenAccount(ledger_id, cash, dict(_HELD.rows(connection, wanted=decision_id)))
    return None


def imported_through(connection: Connection, portfolio_id: int) -> date:
    """The last day for which imported positions may stand in for fills."""
    first = select(func.min(decisions.c.ledger_id)).where(decisions.c.portfolio_id == portfolio_id)
    query = select(func.max(ledger.c.day)).where(
        ledger.c.portfolio_id == portfolio_id,
        ledger.c.kind == EntryKind.IMPORT,
        ledger.c.id > first.scalar_subquery(),
    )
    return connection.scalar(query) or date.min


def decision_states(
    connection: Connection, portfolio_id: int, trusted: int | None
) -> Iterator[DecisionState]:
    """One decision at a time, with everything about it that can change.

    With a `trusted` event: the newest, and those with a later event or with work left.
    """
    query = _ALL_DECISIONS if trusted is None else _RECENT_DECISIONS
    for row in query.rows(connection, wanted=portfolio_id, first=trusted or 0):
        found = (part.rows(connection, wanted=row[0]) for part in _OF_DECISION)
        yield DecisionState(DecisionRow(*row), *found)


def orders_of(connection: Connection, decision_id: int) -> Tuples:
    """Id, client order id, symbol, side and filled quantity."""
    return _ORDERS.rows(connection, wanted=decision_id)


def standing_fills(connection: Connection, decision_id: int) -> Tuples:
    """Order id, day, quantity, price, fee and what it replaces, after corrections."""
    found = _UNNAMED_FILLS.rows(connection, wanted=decision_id)
    if not any(map(itemgetter(-1), found)):
        return found
    by_order: dict[int, list[Any]] = defaultdict(list)
    for fill in _NAMED_FILLS.rows(connection, wanted=decision_id):
        by_order[fill[0]].append(_NamedFill(*fill))
    stand: list[Any] = [fill for its in by_order.values() for fill in standing(its)]
    return [fill[:-1] for fill in stand]


def simple_fills(
    connection: Connection, states: Sequence[DecisionState], after: date
) -> list[SimpleFills] | None:
    """The decisions' fills, if each order has at most one, of just its filled quantity.

    None otherwise, and if one is a correction or is not `after` that day.
    """
    unfilled = fills.c.id.is_(None) & (orders.c.filled == ZERO)
    whole = (fills.c.quantity == orders.c.filled) & fills.c.replaces.is_(None)
    simple = case((unfilled | whole & (fills.c.trade_date > after), 1))
    query = (
        select(orders.c.symbol, orders.c.side, func.count(), func.count(simple))
        .add_columns(*map(_listed, fills.c["quantity", "price", "fee"]))
        .outerjoin_from(orders, fills)
        .where(orders.c.decision_id.in_([state.decision.id for state in states]))
        .group_by(orders.c.symbol, orders.c.side)
    )
    groups = connection.execute(query).all()
    ordered = sum(len(state.orders) for state in states)
    if not ordered == sum(group[2] for group in groups) == sum(group[3] for group in groups):
        return None
    return [
        SimpleFills(symbol, side, *(texts.split(",") for texts in lists))
        for symbol, side, _, _, *lists in groups
        if lists[0] is not None
    ]


def records_by_batch(
    connection: Connection, table: Table, portfolio_id: int | None
) -> list[AnyRow]:
    """Of decisions or reviews: ids, portfolio ids and days, so that each batch is needed once."""
    query = _raw(connection, *table.c["id", "portfolio_id", "day"])
    if portfolio_id is not None:
        query = query.where(table.c.portfolio_id == portfolio_id)
    return list(connection.execute(query.order_by(table.c.batch_id, table.c.id)))


def _raw(connection: Connection, *columns: ColumnElement[Any]) -> AnySelect:
    """Select without conversions that could fail: money and dates come as the text of a seal."""
    if connection.dialect.name != "sqlite":
        columns = tuple(_as_sqlite_holds(column).label(column.name) for column in columns)
    return select(*(type_coerce(column, NullType()).label(column.name) for column in columns))


def _as_sqlite_holds(column: ColumnElement[Any]) -> ColumnElement[Any]:
    if isinstance(column.type, Exact):
        return cast(func.trim_scale(column), Text)
    if isinstance(column.type, Date | Instant):
        return cast(column, Text)
    return cast(column, Integer) if isinstance(column.type, Boolean) else column


def _listed(column: Column[Any]) -> ColumnElement[str]:
    """A group's numbers as one text, which is far quicker to fetch than a value for each."""
    return func.aggregate_strings(cast(column, Text), ",")


def _stream(connection: Connection, query: AnySelect, page: int = _PAGE) -> Iterator[AnyRow]:
    with connection.execute(query.execution_options(yield_per=page)) as result:
        for rows in result.partitions():
            yield from rows


def _id_of(table: Table) -> Column[Any]:
    return table.primary_key.columns[0]


def _arrays_query(table: Table, columns: Sequence[Column[Any]]) -> str | None:
    """None for a table with floats, as SQLite's JSON rounds them."""
    if any(isinstance(column.type, Double) for column in columns):
        return None
    # A blob, which sorts last, is an error in JSON only until SQLite 3.45.
    functions = ["json_group_array", *(["max"] if sqlite_version_info >= (3, 45) else [])]
    parts = ", ".join(f'{name}("{column.name}")' for name in functions for column in columns)
    return f"SELECT count(*), {parts} FROM {table.name} WHERE {_id_of(table).name} BETWEEN ? AND ?"


def _values_in(array: str, length: int) -> Sequence[Any]:
    """Many columns of a seal hold one value, which is then parsed once."""
    first = array[1 : array.find(",")]
    same = array == f"[{f'{first},' * (length - 1)}{first}]"
    values: list[Any] = [json.loads(first)] * length if same else json.loads(array)
    return values


def _fields(labels: _Labels, write: _Write, values: Sequence[Any]) -> list[Iterable[str]]:
    """A column's part in each row's text, in pieces. No line of Python runs for each value."""
    first = values[0]
    if first == values[-1] and values.count(first) == len(values):
        texts = [] if first is None else write([first])
        return [repeat(labels[len(text)] + text) for text in texts]
    if all(values) or None not in values:
        texts = tuple(write(values))
        return [map(labels.__getitem__, map(len, texts)), texts]
    given = iter(write([value for value in values if value is not None]))
    return [["" if value is None else labels[len(t := next(given))] + t for value in values]]


def _float_texts(values: Sequence[Any]) -> Iterable[str]:
    return _hexadecimal(tuple(values))


@lru_cache(maxsize=16)
def _hexadecimal(values: tuple[Any, ...]) -> tuple[str, ...]:
    """−0.0 is sealed as 0.0. Target weights mostly are the model's, and then the previous ones."""
    return tuple(map(float.hex, values if all(values) else [value + 0.0 for value in values]))


@lru_cache(maxsize=16)
def _document_text(stored: str) -> str:
    """Decision after decision has the same settings."""
    return to_json(json.loads(stored), sort_keys=True)


def _read_instant(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


# For all other columns, `_raw` gives the text of a seal. Parsing money only to
# print it again would be slower, and would pass over odd spellings.
_TEXTS: dict[type, _Write] = {
    Double: _float_texts,
    Integer: partial(map, repr),
    Boolean: partial(map, repr),
    Instant: lambda texts: (_read_instant(text).astimezone(UTC).isoformat() for text in texts),
    Document: partial(map, _document_text),
}
