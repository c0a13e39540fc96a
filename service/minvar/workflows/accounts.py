"""Changes to an account that come from outside: transfers, and taking over positions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from pathlib import Path

from minvar.errors import ConflictError, DataError, SettingsError
from minvar.formats import printable
from minvar.marketdata.readers import Record, read_records
from minvar.marketdata.readers.symbols import read_symbol
from minvar.marketdata.table import ReadOptions
from minvar.store.accounts import find_transfer, load_account, post
from minvar.store.portfolios import get_portfolio, rewind_actions
from minvar.trading.account import LARGEST, ZERO, Entry, EntryKind, check_amount
from minvar.workflows.connect import open_broker
from minvar.workflows.delivery import has_unfinished_orders
from minvar.workflows.holdings import holdings_of
from minvar.workflows.locking import changing
from minvar.workflows.service import Service
from minvar.workflows.snapshot import Snapshot

_COLUMNS = {
    "symbol": ("symbol", "ticker", "instrument"),
    "shares": ("shares", "quantity", "qty", "position", "units"),
    "price": ("price", "last price", "last", "close", "mark price", "current price"),
    "side": ("side",),
}


@dataclass(frozen=True)
class Statement:
    """All that an account holds, according to someone else."""

    source: str
    positions: Mapping[str, Decimal]
    cash: Decimal | None = None
    """None leaves the cash as it is."""
    prices: Mapping[str, Decimal] = field(default_factory=dict)


def transfer(
    service: Service, name: str, amount: Decimal, *, withdraw: bool = False, reference: str = ""
) -> Decimal:
    """Returns the cash afterwards. A transfer with a reference is booked only once."""
    check_amount(amount, "The amount")
    change, reference = -amount if withdraw else amount, printable(reference)
    with changing(service, name) as (transaction, snapshot):
        portfolio = snapshot.portfolio
        earlier = (
            find_transfer(transaction.connection, portfolio.id, reference) if reference else None
        )
        if earlier == change:
            return portfolio.cash
        if earlier is not None:
            raise ConflictError(f"The reference {reference!r} is on record with {earlier}.")
        # More than the cash is allowed: that is how one asks the next rebalance to sell.
        equity = holdings_of(service, transaction.connection, name).equity if withdraw else None
        if equity is not None and amount > equity:
            raise ConflictError(f"{name} is worth {equity:,.2f}, less than the withdrawal.")
        kind = EntryKind.WITHDRAWAL if withdraw else EntryKind.DEPOSIT
        entry = Entry(kind, _booking_day(service, snapshot), cash=change, reference=reference)
        post(transaction, portfolio.id, [entry])
        event = "cash_withdrawn" if withdraw else "cash_deposited"
        transaction.record(
            event, {"amount": amount, "reference": reference}, portfolio_id=portfolio.id
        )
        return portfolio.cash + change


def read_statement(path: Path, options: ReadOptions = ReadOptions()) -> Statement:
    positions: dict[str, Decimal] = {}
    prices = {}
    for record in read_records(path, _COLUMNS, ("symbol", "shares"), options):
        symbol, price = read_symbol(record.text("symbol"), record.place), record.decimal("price")
        if symbol in positions:
            raise DataError(f"{record.place}: {symbol} is listed twice. Give its total once.")
        positions[symbol] = _signed_shares(record)
        if price is not None:
            if not 0 < price < LARGEST:
                raise DataError(f"{record.place}: the price of {symbol} must be above 0.")
            prices[symbol] = price
    return Statement(path.name, positions, prices=prices)


def broker_statement(service: Service, name: str) -> Statement:
    with service.database.read() as connection:
        mandate = get_portfolio(connection, name).mandate
    with open_broker(service, mandate) as broker:
        account = broker.account()
    if account is None:
        raise SettingsError(f"The {mandate.broker} broker does not show its books. Import a file.")
    return Statement(mandate.broker, account.positions, account.cash)


def import_positions(
    service: Service, name: str, statement: Statement, day: date | None = None
) -> int:
    """Make the account equal the statement as of `day`. Returns how many positions changed."""
    if not statement.positions and statement.cash is None:
        raise DataError(f"{statement.source} lists no position. If all is in cash, give --cash.")
    if statement.cash is not None:
        check_amount(abs(statement.cash), "The size of --cash", zero=True)
    with changing(service, name) as (transaction, snapshot):
        portfolio_id = snapshot.portfolio.id
        if has_unfinished_orders(transaction.connection, snapshot):
            raise ConflictError(
                f"{name} has open orders, whose fills could be counted twice. Import their fills, "
                "or end them with `minvar cancel`, first."
            )
        today = _booking_day(service, snapshot)
        day = day or today
        if day > today or (snapshot.adopted and day < snapshot.adopted.day):
            raise ConflictError(f"--date {day} is after {today}, or before the last rebalance.")
        account = load_account(transaction.connection, portfolio_id)
        source = printable(statement.source)
        changes = {
            symbol: statement.positions.get(symbol, ZERO) - account.positions.get(symbol, ZERO)
            for symbol in sorted({*statement.positions, *account.positions})
        }
        entries = [
            Entry(EntryKind.IMPORT, day, symbol, shares, ZERO, statement.prices.get(symbol), source)
            for symbol, shares in changes.items()
            if shares or symbol in statement.prices
        ]
        cash = ZERO if statement.cash is None else statement.cash - account.cash
        # Written even if zero: it marks the point up to which the account is someone else's word.
        entries.append(Entry(EntryKind.IMPORT, day, cash=cash, reference=source))
        post(transaction, portfolio_id, entries)
        rewind_actions(transaction, portfolio_id, day)
        changed = sum(map(bool, changes.values()))
        payload = {"source": source, "day": day, "changed": changed, "cash_change": cash}
        transaction.record("positions_imported", payload, portfolio_id=portfolio_id)
        return changed


def _signed_shares(record: Record) -> Decimal:
    shares, side = record.decimal("shares"), record.text("side").lower()
    if shares is None or abs(shares) >= LARGEST:
        raise DataError(f"{record.place}: the number of shares is missing or out of range.")
    if side not in ("", "long", "short") or (side == "long" and shares < 0):
        raise DataError(f"{record.place}: the side {side!r} does not fit {shares} shares.")
    return -abs(shares) if side == "short" else shares


def _booking_day(service: Service, snapshot: Snapshot) -> date:
    return snapshot.today if snapshot.simulated else snapshot.calendar.local_date(service.clock())
