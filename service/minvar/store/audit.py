"""What an audit asks of the database, which cannot assume that its rows are sound."""

import json
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from functools import cache
from operator import methodcaller
from typing import Any, NamedTuple

from sqlalchemy import (
    Boolean,
    Column,
    ColumnElement,
    Connection,
    Date,
    Double,
    Integer,
    MetaData,
    Row,
    Select,
    Table,
    Text,
    and_,
    bindparam,
    cast,
    func,
    inspect,
    select,
    true,
    type_coerce,
)
from sqlalchemy.types import NullType

from minvar.decision.snapshot import Decision
from minvar.store.columns import Document, Exact, Instant
from minvar.store.tables import (
    actions,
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
    portfolios,
    positions,
    weights,
)
from minvar.store.transaction import GENESIS, event_hash, seal_rows, sealed_columns
from minvar.trading.account import Entry, EntryKind

Stored = dict[str, Any]
AnyRow = Row[*tuple[Any, ...]]
AnySelect = Select[*tuple[Any, ...]]
UNREADABLE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""What working on a value of the wrong kind can raise."""

_PAGE = 2_000


def read_instant(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


_READERS: dict[type, Callable[[Any], Any]] = {Instant: read_instant, Document: json.loads}


def raw(connection: Connection, *columns: ColumnElement[Any]) -> AnySelect:
    """Select without conversions that could fail: money and dates come as the text of a seal."""
    if connection.dialect.name != "sqlite":
        columns = tuple(_as_sqlite_holds(column).label(column.name) for column in columns)
    return select(*(type_coerce(column, NullType()).label(column.name) for column in columns))


def stream(connection: Connection, query: AnySelect, page: int = _PAGE) -> Iterator[AnyRow]:
    with connection.execute(query.execution_options(yield_per=page)) as result:
        for rows in result.partitions():
            yield from rows


def sealed_rows(connection: Connection, table: Table, page: int = _PAGE) -> Generator[Stored]:
    """The sealed columns of all rows, by the first column of the key."""
    columns = sealed_columns(table)
    names = [column.name for column in columns]
    query = raw(connection, *columns).order_by(table.primary_key.columns[0])
    for row in stream(connection, query, page):
        yield dict(zip(names, row, strict=True))


def key_of(table: Table, row: Stored) -> str:
    return "|".join(str(row[column.name]) for column in table.primary_key)


def digests_of(table: Table, rows: Sequence[Stored]) -> Mapping[str, str | None]:
    """As `seal_rows` gave them when the rows were written. None for one that cannot be read."""
    twin, readers = _text_twin(table)
    try:
        parsed = rows
        for name, read in readers.items():
            parsed = [row if row[name] is None else row | {name: read(row[name])} for row in parsed]
        return seal_rows(twin, parsed)
    except UNREADABLE:
        if len(rows) == 1:
            return {key_of(table, rows[0]): None}
        return {key: digest for row in rows for key, digest in digests_of(table, [row]).items()}


def hash_of(previous: Any, event: Stored) -> str | None:
    try:
        return event_hash(previous, event | {"at": read_instant(event["at"])})
    except UNREADABLE:
        return None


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


def _as_sqlite_holds(column: ColumnElement[Any]) -> ColumnElement[Any]:
    if isinstance(column.type, Exact):
        return cast(func.trim_scale(column), Text)
    if isinstance(column.type, Date | Instant):
        return cast(column, Text)
    return cast(column, Integer) if isinstance(column.type, Boolean) else column


@cache
def _text_twin(table: Table) -> tuple[Table, dict[str, Callable[[Any], Any]]]:
    """The table with text for what `raw` gives as text, and readers for the other columns.

    Parsing money only to print it again would be slower, and would pass over odd spellings.
    """
    kinds = {column.name: type(column.type) for column in sealed_columns(table)}
    twin = Table(
        table.name,
        MetaData(),
        *(
            Column(
                name,
                kind if kind in (Double, *_READERS) else Text,
                primary_key=table.c[name].primary_key,
            )
            for name, kind in kinds.items()
        ),
    )
    return twin, {name: _READERS[kind] for name, kind in kinds.items() if kind in _READERS}


HISTORY = [table for table in metadata.tables.values() if table not in (marks, positions)]

_TRIGGERS = {
    "sqlite": "SELECT name FROM sqlite_master WHERE type = 'trigger'",
    "postgresql": (
        "SELECT tgname FROM pg_trigger WHERE tgenabled IN ('O', 'A') "
        "AND pg_table_is_visible(tgrelid)"
    ),
}


@dataclass(frozen=True)
class Head:
    event_id: int
    hash: str


def chain_head(connection: Connection) -> Head:
    newest = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)
    event_id, digest = connection.execute(newest).first() or (0, GENESIS)
    return Head(event_id, str(digest))


def event_with_hash(connection: Connection, digest: str) -> int | None:
    if digest == GENESIS:
        return 0
    query = select(func.min(events.c.id)).where(events.c.hash == digest)
    found: int | None = connection.scalar(query)
    return found


def missing_triggers(connection: Connection) -> list[str]:
    """Those that were dropped or disabled."""
    found = set(connection.exec_driver_sql(_TRIGGERS[connection.dialect.name]).scalars())
    wanted = [f"{table.name}_no_{verb}" for table in HISTORY for verb in ("update", "delete")]
    return [name for name in wanted if name not in found]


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


def observations_outside(connection: Connection, sealed: set[int]) -> Iterator[Stored]:
    """A row from each batch that is not among the sealed ones."""
    rows = observations.c
    for batch_id in connection.scalars(raw(connection, rows.batch_id).distinct()).all():
        if batch_id not in sealed:
            query = raw(connection, rows.batch_id, rows.symbol, rows.day).limit(1)
            found = connection.execute(query.where(rows.batch_id == batch_id)).mappings()
            yield dict(found.first() or {"batch_id": batch_id})


def look_up(connection: Connection, column: Column[Any], row_id: Any) -> Any:
    """One value of the row with this id, or None. The id may be anything."""
    if type(row_id) is not int or not 0 < row_id < 2**31:
        return None
    return connection.scalar(raw(connection, column).where(column.table.c.id == row_id))


Rows = Sequence[AnyRow]


class DecisionState(NamedTuple):
    decision: AnyRow
    events: Rows
    messages: Rows
    orders: Rows
    fills: Rows
    """In the order of arrival."""


def decision_states(connection: Connection, portfolio_id: int) -> Iterator[DecisionState]:
    """One decision at a time, with everything about it that can change."""
    wanted = bindparam("wanted", type_=Integer)
    of_order = ("id", "client_order_id", "symbol", "side", "status", "filled", "reason")
    of_fill = ("order_id", "execution_id", "trade_date", "quantity", "price", "fee", "replaces")
    parts = (
        raw(connection, *events.c["kind", "payload"])
        .where(events.c.decision_id == wanted)
        .order_by(events.c.id),
        raw(connection, *outbox.c["id", "status"]).where(outbox.c.decision_id == wanted),
        raw(connection, *orders.c[of_order]).where(orders.c.decision_id == wanted),
        raw(connection, *fills.c[of_fill])
        .join_from(fills, orders)
        .where(orders.c.decision_id == wanted)
        .order_by(fills.c.id),
    )
    query = raw(connection, *decisions.c["id", "day", "status", "reason"]).order_by(decisions.c.id)
    for decision in stream(connection, query.where(decisions.c.portfolio_id == portfolio_id)):
        found = (connection.execute(part, {"wanted": decision.id}).all() for part in parts)
        yield DecisionState(decision, *found)


def portfolio_states(connection: Connection) -> Rows:
    query = raw(connection, *portfolios.c["id", "name", "settings", "paused", "cash"])
    return connection.execute(query.order_by(portfolios.c.id)).all()


def last_event(connection: Connection, portfolio_id: int, *kinds: str) -> AnyRow | None:
    query = select(events.c.kind, events.c.payload).order_by(events.c.id.desc()).limit(1)
    query = query.where(events.c.portfolio_id == portfolio_id, events.c.kind.in_(kinds))
    return connection.execute(query).first()


def stored_positions(connection: Connection, portfolio_id: int) -> dict[Any, Any]:
    query = raw(connection, *positions.c["symbol", "shares"])
    rows = connection.execute(query.where(positions.c.portfolio_id == portfolio_id))
    return {row.symbol: row.shares for row in rows}


def ownerless_positions(connection: Connection) -> Rows:
    query = raw(connection, *positions.c["portfolio_id", "symbol"])
    strays = query.where(positions.c.portfolio_id.not_in(select(portfolios.c.id)))
    return connection.execute(strays).all()


def ledger_lines(connection: Connection, portfolio_id: int) -> Iterator[AnyRow]:
    query = raw(connection, *ledger.c["kind", "day", "symbol", "shares", "cash"])
    query = query.where(ledger.c.portfolio_id == portfolio_id)
    return stream(connection, query.order_by(ledger.c.id))


def imported_through(connection: Connection, portfolio_id: int) -> date:
    """The last day for which imported positions may stand in for fills."""
    first = select(func.min(decisions.c.ledger_id)).where(decisions.c.portfolio_id == portfolio_id)
    query = select(func.max(ledger.c.day)).where(
        ledger.c.portfolio_id == portfolio_id,
        ledger.c.kind == EntryKind.IMPORT,
        ledger.c.id > first.scalar_subquery(),
    )
    return connection.scalar(query) or date.min


@dataclass(frozen=True)
class DataBatch:
    id: int
    created_at: datetime
    actor: str
    source: str
    digest: str | None
    reason: str | None


class Link(NamedTuple):
    id: int
    previous_id: int | None
    day: date
    psi: float | None
    details: dict[str, Any]


def names_by_id(connection: Connection) -> dict[int, str]:
    return {row.id: row.name for row in connection.execute(select(*portfolios.c["id", "name"]))}


def lineage(connection: Connection, decision: Decision) -> Iterator[Link]:
    """The decision, then the one that it builds on, and so on back to the first."""
    query = select(*decisions.c[Link._fields]).where(
        decisions.c.portfolio_id == decision.portfolio_id, decisions.c.id <= decision.id
    )
    links = {row.id: Link(*row) for row in connection.execute(query)}
    wanted: int | None = decision.id
    while wanted in links:
        link = links.pop(wanted)
        yield link
        wanted = link.previous_id


def batches_in_window(connection: Connection, decision: Decision) -> list[DataBatch]:
    """All with a row in the decision's window and universe, also those that came after it."""
    rows = observations.c
    # The concatenation hides the index: one pass over a batch beats a search for each symbol.
    inside = (rows.day.between(decision.window_start, decision.day)) & (
        rows.symbol.concat("").in_(decision.mandate.symbols)
    )
    first = select(rows.day).where(rows.batch_id == batches.c.id, inside).limit(1)
    query = select(*batches.c[tuple(DataBatch.__dataclass_fields__)]).order_by(batches.c.id)
    found = connection.execute(query.where(first.scalar_subquery().is_not(None)))
    return [DataBatch(*row) for row in found]


def count_decisions(connection: Connection) -> int:
    return connection.scalar(select(func.count()).select_from(decisions)) or 0


def decisions_by_batch(connection: Connection, portfolio_id: int | None) -> list[AnyRow]:
    """Ids, portfolio ids and days, in an order that needs each batch of data only once."""
    query = raw(connection, *decisions.c["id", "portfolio_id", "day"])
    if portfolio_id is not None:
        query = query.where(decisions.c.portfolio_id == portfolio_id)
    return list(connection.execute(query.order_by(decisions.c.batch_id, decisions.c.id)))


def entries_between(
    connection: Connection, portfolio_id: int, after: int, through: int
) -> Iterator[Entry]:
    query = select(*ledger.c[tuple(Entry.__dataclass_fields__)]).order_by(ledger.c.id)
    query = query.where(
        ledger.c.portfolio_id == portfolio_id, ledger.c.id.between(after + 1, through)
    )
    return (Entry(EntryKind(kind), *rest) for kind, *rest in connection.execute(query))


_NAME = portfolios.c.name.label("portfolio")


@dataclass(frozen=True)
class Period:
    """Both days are included. None leaves that side open, or takes all portfolios."""

    portfolio_id: int | None
    first: date | None
    last: date | None

    def owns(self, table: Table) -> ColumnElement[bool]:
        return true() if self.portfolio_id is None else table.c.portfolio_id == self.portfolio_id

    def holds(self, table: Table) -> ColumnElement[bool]:
        days = table.c.day.between(self.first or date.min, self.last or date.max)
        return self.owns(table) & days

    def spans(self, instant: ColumnElement[Any]) -> ColumnElement[bool]:
        since = [instant >= datetime.combine(self.first, time.min, UTC)] if self.first else []
        until = [instant <= datetime.combine(self.last, time.max, UTC)] if self.last else []
        return and_(true(), *since, *until)


def period_queries(connection: Connection, period: Period) -> dict[str, AnySelect]:
    """Each file's rows, under its name."""
    chosen = period.holds(decisions)
    reach = select(
        func.max(decisions.c.batch_id),
        func.min(decisions.c.history_start),
        func.max(decisions.c.day),
    )
    batch_id, first, last = connection.execute(reach.where(chosen)).one()
    of_decisions = select(_NAME).join_from(decisions, portfolios).where(chosen)
    dated = of_decisions.add_columns(decisions.c.day.label("decision_day"))
    of_orders = dated.join(orders, orders.c.decision_id == decisions.c.id)
    traded = orders.c["decision_id", "client_order_id", "symbol", "side"]
    symbols = select(weights.c.symbol).join_from(weights, decisions).where(chosen).distinct()

    def seen(table: Table) -> AnySelect:
        return table.select().where(
            table.c.batch_id <= (batch_id or 0),
            table.c.day.between(first or date.max, last or date.min),
            table.c.symbol.in_(symbols),
        )

    recent = (batches.c.id <= (batch_id or 0)) | period.spans(batches.c.created_at)
    queries = {
        "decisions": (decisions, of_decisions.add_columns(decisions)),
        "weights": (weights, dated.join_from(decisions, weights).add_columns(weights)),
        "orders": (orders, of_orders.add_columns(orders)),
        "fills": (fills, of_orders.join_from(orders, fills).add_columns(*traded, fills)),
        "ledger": (ledger, select(_NAME, ledger).join(portfolios).where(period.holds(ledger))),
        "events": (events, _events(period)),
        "batches": (batches, batches.select().where(recent)),
        "returns": (observations, seen(observations)),
        "actions": (actions, seen(actions)),
    }
    return {name: query.order_by(*table.primary_key) for name, (table, query) in queries.items()}


def _events(period: Period) -> AnySelect:
    """Those of the decisions, of the data before them, and whatever else happened meanwhile."""
    earlier = events.alias("earlier")
    ids = select(decisions.c.id).where(period.holds(decisions))
    last = select(func.max(earlier.c.id)).where(earlier.c.decision_id.in_(ids))
    of_market = events.c.portfolio_id.is_(None)
    previous = select(earlier.c.hash).where(earlier.c.id == events.c.id - 1).scalar_subquery()
    return (
        select(_NAME, events, func.coalesce(previous, GENESIS).label("previous_hash"))
        .outerjoin_from(events, portfolios)
        .where(
            events.c.decision_id.in_(ids)
            | (of_market & (events.c.id < last.scalar_subquery()))
            | ((of_market | period.owns(events)) & period.spans(events.c.at))
        )
    )
