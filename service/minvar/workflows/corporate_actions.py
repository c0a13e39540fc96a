"""Booking corporate actions to an account, each once."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from itertools import compress

import numpy as np
from sqlalchemy import Connection

from minvar.decision.actions import AccountActions
from minvar.decision.inputs import DatedPrices
from minvar.decision.snapshot import Snapshot
from minvar.marketdata.action_checks import TWIN_REACH, HeldAction
from minvar.store.decisions import first_decision_day, latest_decision
from minvar.store.events import get_mark, set_mark
from minvar.store.ledger import entries_since, imported_prices, last_import, load_account, post
from minvar.store.orders import open_orders
from minvar.store.portfolios import rewind_actions, set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.account import ZERO, Account, Entry, EntryKind
from minvar.trading.activities import activity_id
from minvar.trading.entitlements import BOOKED_EARLY, is_brokers_reorganisation, missing_entries
from minvar.trading.states import ADOPTED
from minvar.trading.tracking import working_shares

_DAY = timedelta(days=1)


def actions_to_book(connection: Connection, snapshot: Snapshot) -> bool:
    """Whether `book_actions` could find anything new."""
    since, through = _span(connection, snapshot)
    return bool(snapshot.panel.action_log.between(since - _DAY, through))


def book_actions(transaction: Transaction, snapshot: Snapshot) -> None:
    """Post the `unbooked_entries`, and note how far the account is booked."""
    portfolio_id = snapshot.portfolio.id
    entries = unbooked_entries(transaction.connection, snapshot)
    if entries:
        post(transaction, portfolio_id, entries)
        transaction.record("actions_booked", {"entries": entries}, portfolio_id=portfolio_id)
    # Before its first decision a portfolio may still be started on any date.
    if entries or snapshot.latest:
        through = max(booked_through(snapshot), snapshot.portfolio.actions_through or date.min)
        batch = snapshot.panel.batch_id
        set_portfolio(transaction, portfolio_id, actions_through=through, actions_batch=batch)


def unbooked_entries(connection: Connection, snapshot: Snapshot) -> list[Entry]:
    """What the actions up to the portfolio's day call for, less what the ledger has."""
    portfolio_id, panel = snapshot.portfolio.id, snapshot.panel
    since, through = _span(connection, snapshot)
    if not panel.action_log.between(since - _DAY, through):
        return []
    import_id, import_day = last_import(connection, portfolio_id)
    positions = load_account(connection, portfolio_id).positions
    paid_by_broker = _days_of_brokers_dividends(connection, snapshot)
    if paid_by_broker and _is_broker_reorganising(connection, portfolio_id, since):
        # The broker dates an action its own way, and each of its entries must meet ours.
        since = date.min + _DAY
    first = date.min if since <= import_day else since
    booked = entries_since(connection, portfolio_id, first, after=import_id)
    # Days beyond the data, as after a revert, are left as they were booked.
    booked = [
        e if e.day <= through or activity_id(e) else replace(e, kind=EntryKind.FILL) for e in booked
    ]
    counts_from = since
    if since <= import_day:
        # Imported shares already show what happened up to their date, like shares bought on it.
        # Paper fills at an earlier close can follow them, and those do take part.
        counts_from = min([import_day, *(e.day for e in booked if e.kind is EntryKind.FILL)]) + _DAY
        booked += _imported(positions, booked, import_day)
        since = date.min + _DAY
    tickers = {*positions, *(entry.symbol for entry in booked if entry.symbol)}
    actions = [
        action
        for action in (*panel.renames(since - _DAY, through), *panel.actions(since - _DAY, through))
        if action.day >= counts_from or action.ends_ticker
    ]
    if paid_by_broker:
        start, end = paid_by_broker
        actions = [replace(a, dividend=ZERO) if start <= a.day <= end else a for a in actions]
    market = _account_actions(connection, snapshot)
    entitlements = list(market.entitlements(actions, tickers))
    fractional, whole = snapshot.mandate.sizing.fractional, market.whole_tickers()
    return missing_entries(entitlements, positions, booked, fractional=fractional, whole=whole)


def account_today(connection: Connection, snapshot: Snapshot) -> Account:
    """With its open orders, and with what the next run will book."""
    portfolio_id, follow = snapshot.portfolio.id, snapshot.panel.follow
    account = load_account(connection, portfolio_id).after(unbooked_entries(connection, snapshot))
    orders = open_orders(connection, portfolio_id)
    followed = (replace(order, symbol=follow(order.symbol, order.day)) for order in orders)
    return replace(account, working=working_shares(followed))


def unruled_actions(connection: Connection, snapshot: Snapshot) -> list[HeldAction]:
    """The held splits and dividends that have come, of shares that the account had on the eve."""
    return [held for held, _ in _held_for_account(connection, snapshot)]


def prices_imported(connection: Connection, snapshot: Snapshot) -> DatedPrices:
    """Those that came with statements, under today's tickers."""
    given = imported_prices(connection, snapshot.portfolio.id).items()
    return {snapshot.panel.follow(symbol, day): (day, price) for symbol, (day, price) in given}


def booked_through(snapshot: Snapshot) -> date:
    """The last day whose actions `unbooked_entries` covers, or date.min."""
    return min(snapshot.today, snapshot.panel.last_day or date.min)


def leave_dividends_to_broker(transaction: Transaction, snapshot: Snapshot, since: date) -> None:
    """The broker's activities bring the cash from then on. What minvar booked is taken back."""
    portfolio_id, mark = snapshot.portfolio.id, _dividends_mark(snapshot)
    known = get_mark(transaction.connection, mark)
    if known is None or date.fromisoformat(known["since"]) > since:
        rewind_actions(transaction, portfolio_id, since - _DAY)
    else:
        since = date.fromisoformat(known["since"])
    days = {"since": since, "through": snapshot.today}
    set_mark(transaction, mark, {"broker": snapshot.mandate.broker} | days)


def _days_of_brokers_dividends(
    connection: Connection, snapshot: Snapshot
) -> tuple[date, date] | None:
    """The first and last ex-date for which minvar books no dividend of its own."""
    if (mark := get_mark(connection, _dividends_mark(snapshot))) is None:
        return None
    left = mark["broker"] != snapshot.mandate.broker
    return date.fromisoformat(mark["since"]), date.fromisoformat(
        mark["through"]
    ) if left else date.max


def _is_broker_reorganising(connection: Connection, portfolio_id: int, since: date) -> bool:
    first = max(since, date.min + BOOKED_EARLY) - BOOKED_EARLY
    return any(map(is_brokers_reorganisation, entries_since(connection, portfolio_id, first, 0)))


def _dividends_mark(snapshot: Snapshot) -> str:
    return f"dividends:{snapshot.portfolio.id}"


def _span(connection: Connection, snapshot: Snapshot) -> tuple[date, date]:
    """The first day whose actions may be unbooked, and the last that has come."""
    portfolio, panel, through = snapshot.portfolio, snapshot.panel, booked_through(snapshot)
    if portfolio.actions_through is None or not panel.action_log.days:
        return date.min + _DAY, through
    batch, days = portfolio.actions_batch or 0, [portfolio.actions_through + _DAY]
    if changed := panel.actions_changed_since(batch):
        # It may be, or have been, the second listing of one just before.
        days.append(max(changed - _DAY, date.min + TWIN_REACH) - TWIN_REACH + _DAY)
    repriced = panel.changed_since(batch)
    if repriced or through > portfolio.actions_through:
        # A close decides on each action since the close before it, and prices its fractions.
        first = min(repriced or date.max, portfolio.actions_through + _DAY)
        eve = snapshot.calendar.on_or_before(first - _DAY)
        symbols = list(load_account(connection, portfolio.id).positions)
        unpriced = np.isnan(panel.closes(symbols, np.array([eve], "datetime64[D]"))[0])
        closes = panel.quotes(list(compress(symbols, unpriced)), eve)
        days += [eve + _DAY, *(quote.day + _DAY for quote in closes.values())]
    days += [one.action.day for one, booked in _held_for_account(connection, snapshot) if booked]
    if ends := [a for a in panel.listings.events if a.ends_ticker and a.day <= through]:
        # Shares under a ticker that is gone have come from a late fill or a statement.
        held = load_account(connection, portfolio.id).positions
        reused_on = _account_actions(connection, snapshot).reused_on
        days += [a.day for a in ends if a.symbol in held and reused_on(a) > through]
    return min(days), through


def _held_for_account(
    connection: Connection, snapshot: Snapshot
) -> Iterator[tuple[HeldAction, bool]]:
    """Each of the `unruled_actions`, and whether it was booked before it came to be held."""
    portfolio_id, panel = snapshot.portfolio.id, snapshot.panel
    if not panel.action_log.days:
        return
    import_id, import_day = last_import(connection, portfolio_id)
    # Shares come from an import, which shows all up to its day, or from the trades after it.
    opened = import_day if import_id else first_decision_day(connection, portfolio_id)
    if not opened or not (candidates := panel.held(opened, booked_through(snapshot))):
        return
    positions = load_account(connection, portfolio_id).positions
    later = defaultdict(list)
    for entry in entries_since(connection, portfolio_id, candidates[0].action.day, after=import_id):
        later[entry.symbol].append(entry)
    for held in candidates:
        name, day = held.action.symbol, held.action.day
        eve = panel.ticker_on(name, day - _DAY)
        shares = positions.get(eve, ZERO) - sum(e.shares for e in later[eve] if e.day >= day)
        if shares and not _account_actions(connection, snapshot).in_the_prices(held.action):
            booked = [entry for entry in later[panel.ticker_on(name, day)] if entry.day == day]
            booked = [entry for entry in booked if not activity_id(entry)]
            cash = sum(e.cash for e in booked if e.kind is EntryKind.DIVIDEND)
            split = sum(e.shares for e in booked if e.kind is EntryKind.SPLIT)
            yield held, bool(cash or (split and held.holds_split))


def _imported(positions: Mapping[str, Decimal], booked: Sequence[Entry], day: date) -> list[Entry]:
    shares = defaultdict(Decimal, positions)
    for entry in booked:
        if entry.symbol:
            shares[entry.symbol] -= entry.shares
    return [Entry(EntryKind.FILL, day, symbol, count) for symbol, count in shares.items()]


def _account_actions(connection: Connection, snapshot: Snapshot) -> AccountActions:
    def simulated_on(through: date) -> date | None:
        sized = latest_decision(connection, snapshot.portfolio.id, ADOPTED, through=through)
        return sized.day if sized and sized.simulated else None

    return AccountActions(snapshot.panel, snapshot.calendar, simulated_on)
