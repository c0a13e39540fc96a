"""Booking splits, dividends and delistings to an account, each once."""

from collections import defaultdict
from datetime import date, timedelta
from decimal import Decimal
from math import isclose

import numpy as np
from sqlalchemy import Connection

from minvar.decision.snapshot import Snapshot
from minvar.store.decisions import latest_decision
from minvar.store.ledger import entries_since, last_import, load_account, post
from minvar.store.portfolios import set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.account import ZERO, Entry, EntryKind
from minvar.trading.actions import CorporateAction, missing_entries
from minvar.trading.states import ADOPTED

_DAY = timedelta(days=1)


def actions_to_book(snapshot: Snapshot) -> bool:
    """Whether `book_actions` could find anything new."""
    since, through = _span(snapshot)
    return through is not None and bool(snapshot.panel.actions(since - _DAY, through))


def book_actions(transaction: Transaction, snapshot: Snapshot) -> None:
    """Post the `unbooked_entries`, and note how far the account is booked."""
    portfolio_id = snapshot.portfolio.id
    entries = unbooked_entries(transaction.connection, snapshot)
    if entries:
        post(transaction, portfolio_id, entries)
        transaction.record("actions_booked", {"entries": entries}, portfolio_id=portfolio_id)
    # Before its first decision a portfolio may still be started on any date.
    if entries or snapshot.latest:
        through = max(filter(None, [_span(snapshot)[1], snapshot.portfolio.actions_through]))
        batch = snapshot.panel.batch_id
        set_portfolio(transaction, portfolio_id, actions_through=through, actions_batch=batch)


def unbooked_entries(connection: Connection, snapshot: Snapshot) -> list[Entry]:
    """What the actions up to the portfolio's day call for, less what the ledger has."""
    portfolio_id = snapshot.portfolio.id
    since, through = _span(snapshot)
    if through is None or not (actions := snapshot.panel.actions(since - _DAY, through)):
        return []
    import_id, import_day = last_import(connection, portfolio_id)
    positions = load_account(connection, portfolio_id).positions
    booked: dict[str | None, list[Entry]] = defaultdict(list)
    first = date.min if since <= import_day else since
    for entry in entries_since(connection, portfolio_id, first, after=import_id):
        booked[entry.symbol].append(entry)
    if since <= import_day:
        # Imported shares already show what happened up to their date, like shares bought on it.
        # Paper fills at an earlier close can follow them, and those do take part.
        traded_from = min((e.day for its in booked.values() for e in its), default=import_day)
        actions = [action for action in actions if action.day > min(traded_from, import_day)]
        for symbol in {action.symbol for action in actions}:
            imported = positions.get(symbol, ZERO) - sum(e.shares for e in booked[symbol])
            booked[symbol].append(Entry(EntryKind.FILL, import_day, symbol, imported))
    by_symbol = defaultdict(list)
    for action in actions:
        held = action.symbol in positions or action.symbol in booked
        if held and not _in_the_prices(connection, snapshot, action):
            by_symbol[action.symbol].append((action, _price_after(snapshot, action)))
    fractional = snapshot.mandate.sizing.fractional
    return [
        entry
        for symbol, its in sorted(by_symbol.items())
        for entry in missing_entries(
            its, positions.get(symbol, ZERO), booked[symbol], fractional=fractional
        )
    ]


def booked_through(snapshot: Snapshot) -> date:
    """The last day whose actions `unbooked_entries` covers, or date.min."""
    return _span(snapshot)[1] or date.min


def _span(snapshot: Snapshot) -> tuple[date, date | None]:
    """The first day whose actions may be unbooked, and the last that has come."""
    portfolio, panel = snapshot.portfolio, snapshot.panel
    through = panel.last_day and min(snapshot.today, panel.last_day)
    if portfolio.actions_through is None:
        return date.min + _DAY, through
    revised = panel.actions_changed_since(portfolio.actions_batch or 0)
    return min(portfolio.actions_through + _DAY, revised or date.max), through


def _price_after(snapshot: Snapshot, action: CorporateAction) -> Decimal:
    """What a fraction of a share is paid out at."""
    quote = snapshot.panel.quotes([action.symbol], action.day).get(action.symbol)
    if quote is None or quote.day == action.day:
        return quote.price if quote else ZERO
    return quote.price * action.ratio.denominator / action.ratio.numerator


def _in_the_prices(connection: Connection, snapshot: Snapshot, action: CorporateAction) -> bool:
    """A simulation that bought at adjusted prices has had the split or dividend already."""
    if action.payout is not None:
        return False
    symbols, eve = [action.symbol], action.day - _DAY
    days = np.array([snapshot.calendar.on_or_before(eve), action.day], "datetime64[D]")
    before, after = snapshot.panel.closes(symbols, days)[:, 0]
    if not isclose(after / before, 1 + snapshot.panel.returns(symbols, days)[1, 0], rel_tol=1e-9):
        return False
    sized = latest_decision(connection, snapshot.portfolio.id, ADOPTED, through=eve)
    if sized is None or not sized.simulated:
        return False
    quote = snapshot.panel.quotes(symbols, sized.day).get(action.symbol)
    return quote is not None and not quote.traded
