"""Changes to an account from outside: taking it over from a statement, and moving cash."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from shlex import quote

from sqlalchemy import Connection

from minvar.decision.snapshot import Snapshot
from minvar.errors import ConflictError, DataError, SettingsError
from minvar.formats import name_some, printable
from minvar.marketdata.identifiers import Identifiers, ask_for_isins
from minvar.marketdata.readers.positions import Statement, read_statement
from minvar.store.ledger import (
    entries_since,
    find_reference,
    last_import,
    load_account,
    opening_entry_id,
    post,
)
from minvar.store.portfolios import rewind_actions, set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.account import (
    CHARGE_KINDS,
    TRANSFER_KINDS,
    ZERO,
    Entry,
    EntryKind,
    check_amount,
)
from minvar.trading.instruments import (
    SIGNS,
    in_nearer_unit,
    major_unit,
    same_currency,
    unit_factor,
)
from minvar.workflows.access import changing, take_snapshot
from minvar.workflows.holdings import holdings_of
from minvar.workflows.service import Service, open_broker
from minvar.workflows.shared_accounts import require_own_account
from minvar.workflows.unconfirmed import settle_by_statement

__all__ = [
    "Imported",
    "Statement",
    "book_charge",
    "broker_statement",
    "import_positions",
    "read_statement",
    "redate_import",
    "transfer",
]

# Rounding, accrued interest and most exchange rates stay within this factor.
_OTHER_QUOTATION = 5
# Splits and dividends are booked again after an import. Nothing would bring these back.
_NOT_BOOKED_AGAIN = (EntryKind.FILL, *TRANSFER_KINDS, *CHARGE_KINDS)


@dataclass(frozen=True)
class Imported:
    """What a statement of positions did to an account."""

    day: date
    positions: int
    changed: int
    cash: Decimal | None
    """None if it was left as it was."""
    entries: Sequence[Entry]
    """Those that change shares or cash."""
    notes: Sequence[str]
    """How the statement was taken, where that is not as it is written."""


@dataclass(frozen=True)
class _Matched:
    """A statement under the symbols of the market data, in the portfolio's currency."""

    statement: Statement
    not_shares: Sequence[str]
    notes: Sequence[str]


def broker_statement(service: Service, name: str) -> Statement:
    """The positions and cash that the portfolio's broker shows now."""
    with service.database.read() as connection:
        snapshot = take_snapshot(service, connection, name)
    mandate = snapshot.portfolio.mandate
    with open_broker(service, mandate) as broker:
        require_own_account(service, snapshot, broker.identity())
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
    dry_run: bool = False,
) -> Imported:
    """Make the account equal the statement as of `day`: by default its own date, or else today.

    Holdings that are not shares are refused, or with `keep_apart` held and never traded.
    """
    with changing(service, name) as (transaction, snapshot):
        connection, portfolio_id = transaction.connection, snapshot.portfolio.id
        matched = _matched(snapshot, statement)
        _keep_apart(transaction, snapshot, matched.not_shares, allowed=keep_apart)
        statement, today = matched.statement, snapshot.booking_day(service.clock())
        _check_cash(snapshot, statement)
        day = _checked_day(connection, snapshot, statement, day, today)
        notes = list(matched.notes)
        if day < (newer := last_import(connection, portfolio_id)[1]) <= today:
            notes.append(f"It takes the place of the newer statement of {newer}.")
        settle_by_statement(transaction, snapshot, day)
        account = load_account(connection, portfolio_id)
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
        payload |= {"notes": notes} if notes else {}
        transaction.record("positions_imported", payload, portfolio_id=portfolio_id)
        if dry_run:
            connection.rollback()
        entries = [entry for entry in entries if entry.shares or entry.cash]
        return Imported(day, len(statement.positions), changed, statement.cash, entries, notes)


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
        if _is_on_record(transaction.connection, snapshot, TRANSFER_KINDS, reference, change):
            return portfolio.cash
        # More than the cash is allowed: that is how one asks the next rebalance to sell.
        equity = holdings_of(service, transaction.connection, name).equity if withdraw else None
        if equity is not None and amount >= equity and amount > portfolio.cash:
            way_out = (
                f"To take all out, first sell everything: `minvar portfolio close {quote(name)}`."
                if equity != portfolio.cash
                else "Withdraw no more than that."
            )
            raise ConflictError(f"{name} is worth {equity:,.2f}. {way_out}")
        kind = EntryKind.WITHDRAWAL if withdraw else EntryKind.DEPOSIT
        entry = Entry(kind, snapshot.booking_day(service.clock()), cash=change, reference=reference)
        post(transaction, portfolio.id, [entry])
        event = "cash_withdrawn" if withdraw else "cash_deposited"
        transaction.record(
            event, {"amount": amount, "reference": reference}, portfolio_id=portfolio.id
        )
        return portfolio.cash + change


def book_charge(
    service: Service,
    name: str,
    kind: EntryKind,
    change: Decimal,
    *,
    reference: str = "",
    day: date | None = None,
) -> Decimal:
    """A fee, interest or a tax, by what it adds to the cash. Otherwise like `transfer`."""
    check_amount(abs(change), "The size of the amount")
    reference = printable(reference)
    with changing(service, name) as (transaction, snapshot):
        portfolio, today = snapshot.portfolio, snapshot.booking_day(service.clock())
        if _is_on_record(transaction.connection, snapshot, [kind], reference, change):
            return portfolio.cash
        imported = last_import(transaction.connection, portfolio.id)[1]
        if day and day > today:
            raise SettingsError(f"--date {day} is after {today}. Book it once it is charged.")
        if day and day <= imported and day < today:
            raise ConflictError(
                f"The cash of the statement of {imported} includes what was charged on {day}. "
                "If it does not, leave out --date."
            )
        entries = [Entry(kind, day or today, cash=change, reference=reference)]
        post(transaction, portfolio.id, entries)
        transaction.record("charges_booked", {"entries": entries}, portfolio_id=portfolio.id)
        return portfolio.cash + change


def _is_on_record(
    connection: Connection,
    snapshot: Snapshot,
    kinds: Sequence[EntryKind],
    reference: str,
    change: Decimal,
) -> bool:
    if not reference:
        return False
    earlier = find_reference(connection, snapshot.portfolio.id, kinds, reference)
    if earlier not in (None, change):
        raise ConflictError(f"The reference {reference!r} is on record with {earlier}.")
    return earlier is not None


def _matched(snapshot: Snapshot, statement: Statement) -> _Matched:
    view = snapshot.panel
    found, others = _symbols_of(snapshot, statement)
    currency = snapshot.currency or _evident_currency(snapshot, statement, found)
    foreign = _in_other_currencies(snapshot, statement, found, currency)
    quotes = view.quotes(list(found.values()), date.max)
    prices, not_shares, revalued = {}, [], []
    for written, symbol in found.items():
        if symbol in foreign:
            continue
        shares, price = abs(statement.positions[written]), statement.prices.get(written)
        value = statement.values.get(written)
        each = value / shares if value and shares else None
        close = quotes[symbol].price if symbol in quotes else None
        if symbol in view.instruments and (unit := view.instruments[symbol].currency):
            wanted = major_unit(unit) if snapshot.takes_major_unit else snapshot.currency
            factor, reference = unit_factor(unit, wanted), close or each
        else:
            factor, reference = unit_factor(statement.currencies.get(written), currency), close
        if price:
            price = in_nearer_unit(price, factor, reference or price * factor)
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
    kept = {*snapshot.symbols, *snapshot.mandate.constraints.do_not_trade, *not_shares}
    held = {symbol for written, symbol in found.items() if statement.positions[written]}
    outside = held - kept if snapshot.symbols else set()
    remarks = {
        "Passed over, as they are among --other-holdings": others,
        "Matched to the stored symbols": [f"{a} as {b}" for a, b in found.items() if a != b],
        "Quoted in another currency, so that the price is not used": foreign,
        "Shares × price is not the market value, which counts instead": revalued,
        "Outside the universe, so to be closed at the next rebalance": outside,
        "Not shares, so never traded and left out of equity": not_shares,
    }
    notes = [f"{remark}: {name_some(named)}." for remark, named in remarks.items() if named]
    if unknown := {*statement.isins.values()}.intersection(found.values()) - quotes.keys():
        notes.append(ask_for_isins(unknown))
    cash, on_cash = _cash_of(statement, currency)
    positions = {symbol: statement.positions[written] for written, symbol in found.items()}
    matched = replace(statement, positions=positions, prices=prices, cash=cash)
    return _Matched(matched, not_shares, [*statement.notes, *notes, *on_cash])


def _symbols_of(snapshot: Snapshot, statement: Statement) -> tuple[dict[str, str], list[str]]:
    """The stored symbol of each holding that is the portfolio's, and the holdings that are not."""
    identifiers = Identifiers(snapshot.panel, snapshot.mandate, snapshot.symbols)
    written_as: dict[str, str] = {}
    others = []
    for written in statement.positions:
        symbol = identifiers.find(written, statement.isins.get(written, ""))
        if symbol in snapshot.mandate.other_holdings:
            others.append(written)
        elif (other := written_as.setdefault(symbol, written)) != written:
            raise DataError(f"{other} and {written} are both {symbol}. Give its total once.")
    return {written: symbol for symbol, written in written_as.items()}, others


def _evident_currency(
    snapshot: Snapshot, statement: Statement, found: Mapping[str, str]
) -> str | None:
    """For a portfolio that has none: that of its holdings, or else of the cash."""
    stated = {found[w]: unit for w, unit in statement.currencies.items() if w in found}
    stored = set(snapshot.symbols or snapshot.panel.symbols)
    units = [unit for symbol, unit in stated.items() if symbol in stored] or [*stated.values()]
    if not units and statement.cash is None:
        units = [unit for unit, cash in statement.balances.items() if unit and cash]
    currencies = {major_unit(unit) for unit in units}
    if len(currencies := currencies - SIGNS.keys() or currencies) > 1:
        name = quote(snapshot.portfolio.name)
        raise DataError(
            f"The statement is in {name_some(currencies)}, and there are no exchange rates. Say "
            f"which is the portfolio's, with `minvar portfolio update {name} --currency CODE`."
        )
    return next(iter(currencies), None)


def _in_other_currencies(
    snapshot: Snapshot, statement: Statement, found: Mapping[str, str], currency: str | None
) -> Collection[str]:
    """Raises for those that would be valued as if they were in the portfolio's."""
    foreign = {
        found[written]: unit
        for written, unit in statement.currencies.items()
        if written in found and currency and not same_currency(unit, currency)
    }
    known = {symbol for symbol, facts in snapshot.panel.instruments.items() if facts.currency}
    if unsafe := foreign.keys() - known - set(snapshot.mandate.constraints.do_not_trade):
        declared = quote(",".join(sorted({*snapshot.mandate.other_holdings, *unsafe})))
        raise DataError(
            f"The portfolio is in {currency}, and there are no exchange rates for "
            f"{name_some(f'{symbol} ({foreign[symbol]})' for symbol in unsafe)}. To leave them "
            f"out, run `minvar portfolio update {quote(snapshot.portfolio.name)} "
            f"--other-holdings {declared}`."
        )
    return foreign


def _cash_of(statement: Statement, currency: str | None) -> tuple[Decimal | None, list[str]]:
    """The cash that was given, or else the statement's in the portfolio's currency, and notes."""
    own, foreign = [], []
    for unit, amount in statement.balances.items():
        if not (unit and currency) or same_currency(unit, currency):
            own.append(amount * unit_factor(unit, currency))
        elif round(amount, 2):
            foreign.append(f"{amount:,.2f} {unit}")
    shown = sum(own, ZERO) if own else None
    if statement.cash is not None:
        differs = shown is not None and round(shown - statement.cash, 2)
        return statement.cash, [
            f"--cash counts, not the statement's {shown:,.2f}."
        ] if differs else []
    if foreign and shown is None:
        raise DataError(
            f"The statement's cash is {name_some(foreign)}, and the portfolio is in {currency}. "
            "Give what that is worth with --cash."
        )
    left_out = f"Cash in other currencies is left out: {name_some(foreign)}."
    return shown, [left_out] if foreign else []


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
            "Give --keep-apart to hold them outside equity and never trade them, or name them in "
            "the portfolio's --other-holdings. If they are shares, ingest their prices first."
        )
    if set(symbols) != set(mandate.kept_apart):
        settings = mandate.keeping_apart(symbols).model_dump(mode="json")
        set_portfolio(transaction, portfolio_id, settings=settings)
        payload = {"changed": ["constraints", "kept_apart"], "settings": settings}
        transaction.record("portfolio_updated", payload, portfolio_id=portfolio_id)


def _check_cash(snapshot: Snapshot, statement: Statement) -> None:
    if statement.cash is not None:
        check_amount(abs(statement.cash), "The size of --cash", zero=True)
    elif snapshot.adopted or not statement.positions:
        raise SettingsError(
            "Give the account's --cash too: the statement takes the place of all that went before."
        )


def _checked_day(
    connection: Connection, snapshot: Snapshot, statement: Statement, day: date | None, today: date
) -> date:
    """The day up to which the statement is taken to include everything."""
    rebalanced = snapshot.adopted.day if snapshot.adopted else date.min
    if day is not None:
        if not rebalanced <= day <= today:
            raise ConflictError(f"--date {day} is after {today}, or before the last rebalance.")
        if day < today:
            _require_nothing_later(connection, snapshot, statement, day, today)
        return day
    if statement.day is not None:
        if statement.day < rebalanced:
            raise ConflictError(
                f"The statement is of {statement.day}, before the last rebalance, of {rebalanced}. "
                "Import a newer one."
            )
        _require_nothing_later(connection, snapshot, statement, statement.day, today)
    day = min(statement.day or today, today)
    if not snapshot.simulated:
        _require_no_split(snapshot, statement, day)
    return day


def _require_nothing_later(
    connection: Connection, snapshot: Snapshot, statement: Statement, day: date, today: date
) -> None:
    """The cash that a portfolio was created with only stands in for its first statement."""
    portfolio_id = snapshot.portfolio.id
    opening = opening_entry_id(connection, portfolio_id)
    for entry in entries_since(connection, portfolio_id, day + timedelta(days=1), opening):
        # What is dated after a simulation's day was paid in before the simulation began.
        counts = entry.kind is EntryKind.FILL or (entry.day <= today and statement.cash is not None)
        if counts and entry.kind in _NOT_BOOKED_AGAIN:
            raise ConflictError(
                f"A statement of {day} would erase the {entry.kind} of {entry.day}. "
                "Import a newer one."
            )


def _require_no_split(snapshot: Snapshot, statement: Statement, day: date) -> None:
    eve = day - timedelta(days=1)
    for action in snapshot.panel.actions(eve, day, statement.positions):
        if action.ratio != 1:
            raise SettingsError(
                f"{action.symbol} splits {'that day' if statement.day else 'today'}. Give --date "
                f"{day} if the statement counts new shares, or --date {eve} if old ones."
            )
