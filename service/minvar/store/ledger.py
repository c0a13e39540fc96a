"""The ledger of each portfolio, and the positions and cash that it sums to."""

from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal

from sqlalchemy import BindParameter, Connection, bindparam, func, select

from minvar.store.bulk import AnyRow, BulkQuery, Columns, fields_of, insert_columns, is_among
from minvar.store.engine import asked_once
from minvar.store.portfolios import set_portfolio
from minvar.store.tables import ledger, portfolios, positions
from minvar.store.transaction import Transaction
from minvar.trading.account import ACTION_KINDS, Account, Entry, EntryKind

_ENTRY = [ledger.c[name] for name in Entry.__dataclass_fields__]
_WHOSE: BindParameter[int] = bindparam("portfolio")
_CASH = select(portfolios.c.cash).where(portfolios.c.id == _WHOSE)
_HELD = BulkQuery(
    select(positions.c.symbol, positions.c.shares).where(positions.c.portfolio_id == _WHOSE)
)
_REMOVAL = positions.delete().where(positions.c.portfolio_id == _WHOSE)
_NAMED = positions.c.symbol.in_(bindparam("symbols", expanding=True))
_HELD_OF = BulkQuery(
    select(positions.c.symbol, positions.c.shares).where(positions.c.portfolio_id == _WHOSE, _NAMED)
)
_REMOVAL_OF = _REMOVAL.where(_NAMED)
_FEW = 10
_ENTRIES = select(*_ENTRY).where(ledger.c.portfolio_id == _WHOSE).order_by(ledger.c.id)
_NEWEST = select(func.max(ledger.c.id)).where(ledger.c.portfolio_id == _WHOSE)
_NEWEST_OF_KIND = _NEWEST.where(ledger.c.kind == bindparam("kind"))
_ANY_TRANSFER = _NEWEST.where(
    ledger.c.id > bindparam("after"),
    is_among(ledger.c.kind, (EntryKind.DEPOSIT, EntryKind.WITHDRAWAL, EntryKind.IMPORT)),
)
_IMPORTED_PRICES = (
    select(ledger.c.symbol, ledger.c.day, ledger.c.price)
    .where(ledger.c.portfolio_id == _WHOSE, ledger.c.kind == EntryKind.IMPORT)
    .order_by(ledger.c.id)
)


def load_cash(connection: Connection, portfolio_id: int) -> Decimal:
    cash: Decimal = connection.execute(_CASH, {"portfolio": portfolio_id}).scalar_one()
    return cash


def load_account(connection: Connection, portfolio_id: int) -> Account:
    """The cash and positions after every entry booked so far."""
    held = dict(sorted(_HELD.rows(connection, portfolio=portfolio_id)))
    return Account(load_cash(connection, portfolio_id), held)


def post(transaction: Transaction, portfolio_id: int, entries: Sequence[Entry]) -> None:
    """Book entries. The caller records the event that explains them."""
    if not entries:
        return
    connection = transaction.connection
    columns = fields_of(entries, Entry.__dataclass_fields__)
    transaction.append_columns(ledger, columns, portfolio_id=portfolio_id)
    touched = {"portfolio": portfolio_id, "symbols": list(set(columns["symbol"]) - {None})}
    # A statement that names many symbols is planned anew each time. To take them all costs less.
    reading, removal = (_HELD_OF, _REMOVAL_OF) if len(entries) <= _FEW else (_HELD, _REMOVAL)
    held = dict(reading.rows(connection, **touched))
    after = Account(load_cash(connection, portfolio_id), held).after(entries)
    set_portfolio(transaction, portfolio_id, cash=after.cash)
    connection.execute(removal, touched)
    if symbols := sorted(after.positions):
        shares = [after.positions[symbol] for symbol in symbols]
        whose = [portfolio_id] * len(symbols)
        new: Columns = {"portfolio_id": whose, "symbol": symbols, "shares": shares}
        insert_columns(connection, positions, new)


@asked_once
def newest_entry_id(
    connection: Connection, portfolio_id: int, kind: EntryKind | None = None
) -> int:
    """Of any kind, or of the one given. 0 if there is none."""
    query = _NEWEST_OF_KIND if kind else _NEWEST
    return connection.scalar(query, {"portfolio": portfolio_id, "kind": kind}) or 0


def transferred_since(connection: Connection, portfolio_id: int, entry_id: int) -> bool:
    """Whether cash was paid in or out, or positions were imported, after that entry."""
    return bool(connection.scalar(_ANY_TRANSFER, {"portfolio": portfolio_id, "after": entry_id}))


@asked_once
def last_import(connection: Connection, portfolio_id: int) -> tuple[int, date]:
    """The id and day of the entry up to which the account was taken over from outside."""
    entry_id = newest_entry_id(connection, portfolio_id, EntryKind.IMPORT)
    day = (
        connection.scalar(select(ledger.c.day).where(ledger.c.id == entry_id)) if entry_id else None
    )
    return entry_id, day or date.min


def entries_since(connection: Connection, portfolio_id: int, day: date, after: int) -> list[Entry]:
    """Entries dated `day` or later whose ids are above `after`."""
    query = select(*_ENTRY, ledger.c.id).where(
        ledger.c.portfolio_id == portfolio_id, ledger.c.day >= day
    )
    # Filtered here, as SQLite would otherwise choose the index on ids and read all history.
    return [_entry(row) for row in connection.execute(query) if row.id > after]


def entries_between(
    connection: Connection, portfolio_id: int, after: int, through: int
) -> Iterator[Entry]:
    """In order, those whose ids are above `after` and at most `through`."""
    query = _ENTRIES.where(ledger.c.id.between(after + 1, through))
    return map(_entry, connection.execute(query, {"portfolio": portfolio_id}))


def entries_after(
    connection: Connection, portfolio_id: int, after: int, limit: int
) -> dict[int, Entry]:
    """A page of those whose ids are above `after`, in order and by id."""
    query = _ENTRIES.add_columns(ledger.c.id).where(ledger.c.id > after).limit(limit)
    return {row.id: _entry(row) for row in connection.execute(query, {"portfolio": portfolio_id})}


def action_entries(
    connection: Connection, portfolio_id: int, after: int, through: int | None = None
) -> list[Entry]:
    """Those of `entries_between` that corporate actions made; by default up to the newest."""
    query = _ENTRIES.where(ledger.c.id > after, ledger.c.kind.in_(ACTION_KINDS))
    if through is not None:
        query = query.where(ledger.c.id <= through)
    return [_entry(row) for row in connection.execute(query, {"portfolio": portfolio_id})]


def all_entries(connection: Connection, portfolio_id: int) -> list[Entry]:
    return list(map(_entry, connection.execute(_ENTRIES, {"portfolio": portfolio_id})))


def imported_prices(connection: Connection, portfolio_id: int) -> dict[str, tuple[date, Decimal]]:
    """The newest price given for each symbol when positions were imported."""
    if not last_import(connection, portfolio_id)[0]:
        return {}
    rows = connection.execute(_IMPORTED_PRICES, {"portfolio": portfolio_id})
    return {symbol: (day, price) for symbol, day, price in rows if price}


def find_reference(
    connection: Connection, portfolio_id: int, kinds: Sequence[EntryKind], reference: str
) -> Decimal | None:
    """The cash of the entry of one of these kinds that carries this reference."""
    amount: Decimal | None = connection.scalar(
        select(ledger.c.cash).where(
            ledger.c.portfolio_id == portfolio_id,
            ledger.c.kind.in_(kinds),
            ledger.c.reference == reference,
        )
    )
    return amount


def opening_entry_id(connection: Connection, portfolio_id: int) -> int:
    """Of the cash with which the portfolio was created."""
    query = select(func.min(ledger.c.id)).where(ledger.c.portfolio_id == portfolio_id)
    return connection.scalar(query) or 0


def _entry(row: AnyRow) -> Entry:
    return Entry(EntryKind(row[0]), *row[1 : len(_ENTRY)])
