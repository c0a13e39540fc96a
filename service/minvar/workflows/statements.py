"""Changes to an account from outside: taking it over from a statement, and moving cash."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path

from sqlalchemy import Connection

from minvar.decision.snapshot import Snapshot
from minvar.errors import ConflictError, DataError, SettingsError
from minvar.formats import name_some, printable
from minvar.marketdata.readers import Record, read_records
from minvar.marketdata.readers.cells import is_number, key, read_symbol
from minvar.marketdata.spellings import SymbolMap
from minvar.marketdata.table import ReadOptions
from minvar.store.ledger import entries_since, find_transfer, last_import, load_account, post
from minvar.store.portfolios import get_portfolio, rewind_actions, set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.account import LARGEST, ZERO, Entry, EntryKind, check_amount
from minvar.trading.instruments import in_nearer_unit, major_unit, unit_factor
from minvar.workflows.access import changing, take_snapshot
from minvar.workflows.delivery import has_unfinished_orders
from minvar.workflows.holdings import holdings_of
from minvar.workflows.service import Service, open_broker

_COLUMNS = {
    "symbol": ("symbol", "ticker", "instrument"),
    "shares": ("shares", "quantity", "qty", "position", "units"),
    "price": ("price", "last price", "last", "close", "mark price", "current price"),
    "side": ("side",),
    "value": ("market value", "mkt val", "mkt value", "current value", "position value", "value"),
    "multiplier": ("multiplier", "contract size", "mult"),
    "kind": ("security type", "sec type", "asset type", "asset category", "asset class"),
}
_NOT_SHARES = {
    "option",
    "options",
    "opt",
    "future",
    "futures",
    "fut",
    "bond",
    "bonds",
    "fixedincome",
}
# Rounding, accrued interest and most exchange rates stay within this factor.
_OTHER_QUOTATION = 5
_NOT_BOOKED_AGAIN = (EntryKind.FILL, EntryKind.DEPOSIT, EntryKind.WITHDRAWAL)


@dataclass(frozen=True)
class Statement:
    """All that an account holds, according to someone else."""

    source: str
    positions: Mapping[str, Decimal]
    cash: Decimal | None = None
    """None leaves the cash as it is."""
    prices: Mapping[str, Decimal] = field(default_factory=dict)
    values: Mapping[str, Decimal] = field(default_factory=dict)
    """The market value of each whole position, without its sign."""
    other_kinds: frozenset[str] = frozenset()
    """The symbols that it calls bonds, options or futures."""


@dataclass(frozen=True)
class Matched:
    """A statement under the symbols of the market data, with prices in the portfolio's currency."""

    statement: Statement
    not_shares: tuple[str, ...]
    notes: tuple[str, ...]


def read_statement(path: Path, options: ReadOptions = ReadOptions()) -> Statement:
    """Positions from a table of symbols and shares, and perhaps prices and market values."""
    positions: dict[str, Decimal] = {}
    prices, values, other_kinds = {}, {}, set()
    for record in read_records(path, _COLUMNS, ("symbol", "shares"), options):
        symbol, price = read_symbol(record.text("symbol"), record.place), record.decimal("price")
        if symbol in positions:
            raise DataError(f"{record.place}: {symbol} is listed twice. Give its total once.")
        positions[symbol] = _signed_shares(record)
        if price is not None:
            if not 0 < price < LARGEST:
                raise DataError(f"{record.place}: the price of {symbol} must be above 0.")
            prices[symbol] = price
        if value := _figure(record, "value"):
            values[symbol] = value
        elif price and (multiplier := _figure(record, "multiplier")) not in (0, 1):
            values[symbol] = abs(positions[symbol]) * price * multiplier
        if key(record.cells.get("kind", "")) in _NOT_SHARES:
            other_kinds.add(symbol)
    return Statement(path.name, positions, None, prices, values, frozenset(other_kinds))


def broker_statement(service: Service, name: str) -> Statement:
    """The positions and cash that the portfolio's broker shows now."""
    with service.database.read() as connection:
        mandate = get_portfolio(connection, name).mandate
    with open_broker(service, mandate) as broker:
        account = broker.account()
    if account is None:
        raise SettingsError(f"The {mandate.broker} broker does not show its books. Import a file.")
    return Statement(mandate.broker, account.positions, account.cash)


def import_positions(
    service: Service,
    name: str,
    statement: Statement,
    day: date | None = None,
    *,
    keep_apart: bool = False,
) -> int:
    """Make the account equal the statement as of `day`. Returns how many positions changed.

    Holdings that are not shares are refused, or with `keep_apart` held and never traded.
    """
    if statement.cash is not None:
        check_amount(abs(statement.cash), "The size of --cash", zero=True)
    with changing(service, name) as (transaction, snapshot):
        portfolio_id = snapshot.portfolio.id
        matched = _matched(snapshot, statement)
        _keep_apart(transaction, snapshot, matched.not_shares, allowed=keep_apart)
        statement, today = matched.statement, snapshot.booking_day(service.clock())
        if day is None and not snapshot.simulated:
            _require_no_split(snapshot, statement, today)
        day = day or today
        _check_statement(transaction.connection, snapshot, statement, day, today)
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
        payload |= {"notes": matched.notes} if matched.notes else {}
        transaction.record("positions_imported", payload, portfolio_id=portfolio_id)
        return changed


def notes_on(service: Service, name: str, statement: Statement) -> tuple[str, ...]:
    """How an import takes the statement, where that is not as it is written."""
    with service.database.read() as connection:
        return _matched(take_snapshot(service, connection, name), statement).notes


def redate_import(transaction: Transaction, snapshot: Snapshot) -> None:
    """Positions imported "today" are where a simulation starts, whatever its first date."""
    portfolio_id, day = snapshot.portfolio.id, snapshot.today
    imported = last_import(transaction.connection, portfolio_id)[1]
    if imported <= day:
        return
    held = load_account(transaction.connection, portfolio_id).positions
    if splits := [a for a in snapshot.panel.actions(day, imported, held) if a.ratio != 1]:
        raise ConflictError(
            f"The positions imported for {imported} are from after the split of {splits[0].symbol} "
            f"on {splits[0].day}. Import those of {day}, with `minvar positions import --date`."
        )
    post(transaction, portfolio_id, [Entry(EntryKind.IMPORT, day, reference="redated")])
    transaction.record("import_redated", {"day": day}, portfolio_id=portfolio_id)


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
        if equity is not None and amount >= equity and amount > portfolio.cash:
            raise ConflictError(
                f"{name} is worth {equity:,.2f}. To take all out, first sell everything: "
                "`minvar portfolio update --cash-buffer 1`, then `minvar run --again`."
            )
        kind = EntryKind.WITHDRAWAL if withdraw else EntryKind.DEPOSIT
        entry = Entry(kind, snapshot.booking_day(service.clock()), cash=change, reference=reference)
        post(transaction, portfolio.id, [entry])
        event = "cash_withdrawn" if withdraw else "cash_deposited"
        transaction.record(
            event, {"amount": amount, "reference": reference}, portfolio_id=portfolio.id
        )
        return portfolio.cash + change


def _matched(snapshot: Snapshot, statement: Statement) -> Matched:
    view, currency = snapshot.panel, snapshot.currency
    found = SymbolMap(view, snapshot.mandate.broker_keys, snapshot.symbols).find_all(
        statement.positions
    )
    quotes = view.quotes(list(found.values()), date.max)
    prices, not_shares, revalued = {}, [], []
    for written, symbol in found.items():
        shares, price = abs(statement.positions[written]), statement.prices.get(written)
        value = statement.values.get(written)
        each = value / shares if value and shares else None
        close = quotes[symbol].price if symbol in quotes else None
        if price and symbol in view.instruments and (unit := view.instruments[symbol].currency):
            factor = unit_factor(unit, major_unit(unit) if snapshot.takes_major_unit else currency)
            price = in_nearer_unit(price, factor, close or each or price * factor)
            each = each and in_nearer_unit(each, factor, price)
        if each and price and abs(each / price - 1) > Decimal("0.01"):
            if _are_apart(each, price) and (close is None or _are_apart(each, close)):
                not_shares.append(symbol)
            price = round(each, 10).normalize()
            revalued.append(symbol)
        elif shares and close is None and written in statement.other_kinds:
            not_shares.append(symbol)
            price = each and round(each, 10).normalize()
        if price:
            prices[symbol] = price
    remarks = {
        "Matched to the stored symbols": [f"{a} as {b}" for a, b in found.items() if a != b],
        "Shares × price is not the market value, which counts instead": revalued,
        "Not shares, so never traded and left out of equity": not_shares,
    }
    notes = tuple(f"{remark}: {name_some(named)}." for remark, named in remarks.items() if named)
    positions = {found[written]: shares for written, shares in statement.positions.items()}
    return Matched(replace(statement, positions=positions, prices=prices), tuple(not_shares), notes)


def _are_apart(one: Decimal, other: Decimal) -> bool:
    return max(one / other, other / one) > _OTHER_QUOTATION


def _keep_apart(
    transaction: Transaction, snapshot: Snapshot, symbols: Sequence[str], *, allowed: bool
) -> None:
    """No stock order may be made for a bond or an option."""
    mandate, portfolio_id = snapshot.portfolio.mandate, snapshot.portfolio.id
    stored = set(snapshot.panel.symbols)
    if priced := stored.intersection(symbols):
        raise DataError(
            f"Quantity × price is far from the market value of {name_some(priced)}, at the stored "
            "closes too. If those are in pence or cents, give their currency (GBX, ZAC, ILA) in an "
            "instruments file. If the market value is in another unit, remove that column. If they "
            "are bonds or options, write them under a symbol that has no stored prices."
        )
    if not allowed and (new := set(symbols).difference(mandate.constraints.do_not_trade)):
        raise DataError(
            f"Quantity × price is not the worth of {name_some(new)}, as with bonds and options. "
            "Give --keep-apart to hold them outside equity and never trade them, or remove their "
            "rows. If they are shares, ingest their prices first."
        )
    if set(symbols) != set(mandate.kept_apart):
        settings = mandate.keeping_apart(symbols).model_dump(mode="json")
        set_portfolio(transaction, portfolio_id, settings=settings)
        payload = {"changed": ["constraints", "kept_apart"], "settings": settings}
        transaction.record("portfolio_updated", payload, portfolio_id=portfolio_id)


def _require_no_split(snapshot: Snapshot, statement: Statement, today: date) -> None:
    eve = today - timedelta(days=1)
    for action in snapshot.panel.actions(eve, today, statement.positions):
        if action.ratio != 1:
            raise SettingsError(
                f"{action.symbol} splits today. Give --date {today} if the statement counts new "
                f"shares, or --date {eve} if old ones."
            )


def _check_statement(
    connection: Connection, snapshot: Snapshot, statement: Statement, day: date, today: date
) -> None:
    name = snapshot.portfolio.name
    if has_unfinished_orders(connection, snapshot):
        raise ConflictError(
            f"{name} has open orders, whose fills could be counted twice. Import their fills, "
            "or end them with `minvar cancel`, first."
        )
    if statement.cash is None and (snapshot.adopted or not statement.positions):
        raise SettingsError(
            "Give the account's --cash too: the statement takes the place of all that went before."
        )
    if day > today or (snapshot.adopted and day < snapshot.adopted.day):
        raise ConflictError(f"--date {day} is after {today}, or before the last rebalance.")
    if day < today and snapshot.adopted:
        after = snapshot.adopted.ledger_id
        later = entries_since(connection, snapshot.portfolio.id, day + timedelta(days=1), after)
        if lost := [entry for entry in later if entry.kind in _NOT_BOOKED_AGAIN]:
            raise ConflictError(
                f"A statement of {day} would erase the {lost[0].kind} of {lost[0].day}. "
                "Import a newer one."
            )


def _figure(record: Record, name: str) -> Decimal:
    """The size of an optional figure, or 0. Statements write "--" and the like for none."""
    cell = record.cells.get(name, "")
    size = abs(record.decimal(name) or ZERO) if is_number(cell) and "%" not in cell else ZERO
    if size >= LARGEST:
        raise DataError(f"{record.place_of(name)}: the number is out of range.")
    return size


def _signed_shares(record: Record) -> Decimal:
    shares, side = record.decimal("shares"), record.text("side").lower()
    if shares is None or abs(shares) >= LARGEST:
        raise DataError(f"{record.place}: the number of shares is missing or out of range.")
    if side not in ("", "long", "short") or (side == "long" and shares < 0):
        raise DataError(f"{record.place}: the side {side!r} does not fit {shares} shares.")
    return -abs(shares) if side == "short" else shares
