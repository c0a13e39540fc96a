"""Present state, which may be updated, against the history from which it follows."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from operator import mul
from typing import Any

from sqlalchemy import Connection

from minvar.formats import decimal_text
from minvar.store import audit
from minvar.store.audit import UNREADABLE, DecisionRow, DecisionState
from minvar.store.bulk import AnyRow
from minvar.trading.account import ZERO, EntryKind
from minvar.trading.orders import OrderStatus, Side
from minvar.workflows.verify.problems import Place, Problem, shown

# Sums taken in different orders can differ in Decimal's 28th digit.
_ROUNDING = Decimal("1e-9")
_BUYS = {side.value: side.sign > 0 for side in Side}
_FILL = EntryKind.FILL.value
_ROWS_PER_PAGE = 10_000
_PLANNED = OrderStatus.PLANNED.value, ""


@dataclass
class _Trades:
    """Shares and cash of trades after a day, by symbol."""

    after: date
    shares: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    cash: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))


def present_problems(
    connection: Connection, trusted: int | None, checked: Callable[[], None]
) -> Iterator[Problem]:
    """With a `trusted` event, only the decisions that are recent. Calls `checked` after each."""
    for portfolio in audit.portfolio_states(connection):
        yield from _check_settings(connection, portfolio)
        whole = trusted is None
        filled = _Trades(audit.imported_through(connection, portfolio.id) if whole else date.min)
        for states in _in_pages(audit.decision_states(connection, portfolio.id, trusted)):
            is_simple = _add_simple_fills(connection, states, filled)
            for state in states:
                yield from _check_statuses(connection, portfolio.name, state)
                if not is_simple:
                    yield from _check_fills(connection, portfolio.name, state.decision, filled)
                checked()
        stored = audit.stored_positions(connection, portfolio.id)
        if whole:
            sound = _follows_from_totals(connection, portfolio, stored, filled)
        else:
            sound = _follows_from_last_decision(connection, portfolio, stored)
        if not sound:
            yield from _check_account(connection, portfolio, stored, filled if whole else None)
    for owner, symbol in audit.ownerless_positions(connection):
        fault = f"belongs to portfolio {shown(owner)}, which does not exist"
        yield Place(symbol=symbol).problem("positions", "The position", fault)


def _in_pages(states: Iterator[DecisionState]) -> Iterator[list[DecisionState]]:
    page, size = [], 0
    for state in states:
        page.append(state)
        size += len(state.orders) + len(state.events)
        if size >= _ROWS_PER_PAGE:
            yield page
            page, size = [], 0
    if page:
        yield page


def _check_settings(connection: Connection, portfolio: AnyRow) -> Iterator[Problem]:
    place, last = Place(portfolio.name), audit.last_event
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


def _check_statuses(connection: Connection, name: str, state: DecisionState) -> Iterator[Problem]:
    decision, place = state.decision, Place(name, state.decision.day)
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
    for client_id, status, reason in state.orders:
        if (status, reason) != (told := orders.get(client_id, _PLANNED)):
            fault = _against(_status((status, reason)), _status(told))
            what = f"The status of order {client_id}"
            symbols = {order[1]: order[2] for order in audit.orders_of(connection, decision.id)}
            yield Place(name, decision.day, symbols[client_id]).problem("orders", what, fault)
    for message_id, status in state.messages:
        if status != (last := messages.get(message_id, "pending")):
            what = f"The status of message {message_id}"
            yield place.problem("outbox", what, _against(status, last))


def _add_simple_fills(connection: Connection, states: list[DecisionState], filled: _Trades) -> bool:
    """False, and nothing is added, if the decisions need `_check_fills`."""
    groups = audit.simple_fills(connection, states, filled.after)
    for group in groups or ():
        quantities, sign = list(map(Decimal, group.quantities)), Side(group.side).sign
        value = sum(map(mul, quantities, map(Decimal, group.prices)))
        fees = sum(Decimal(fee) for fee in group.fees if fee != "0")
        filled.shares[group.symbol] += sign * sum(quantities)
        filled.cash[group.symbol] -= sign * value + fees
    return groups is not None


def _check_fills(
    connection: Connection, name: str, decision: DecisionRow, filled: _Trades
) -> Iterator[Problem]:
    after, shares, cash = filled.after.isoformat(), filled.shares, filled.cash
    orders = {order[0]: order for order in audit.orders_of(connection, decision.id)}
    totals: dict[int, Decimal] = {}
    for order_id, day, text, price, fee, _ in audit.standing_fills(connection, decision.id):
        quantity = Decimal(text)
        totals[order_id] = totals[order_id] + quantity if order_id in totals else quantity
        if day > after:
            _, _, symbol, side, _ = orders[order_id]
            change = quantity if _BUYS[side] else -quantity
            shares[symbol] += change
            cash[symbol] -= change * Decimal(price) + (ZERO if fee == "0" else Decimal(fee))
    for order_id, client_id, symbol, _, found in orders.values():
        if found != (traded := decimal_text(totals.get(order_id, ZERO))):
            what = f"The filled quantity of order {client_id}"
            place = Place(name, decision.day, symbol)
            yield place.problem("orders", what, _against(found, traded, "its fills"))


def _follows_from_last_decision(
    connection: Connection, portfolio: AnyRow, stored: Mapping[Any, Any]
) -> bool:
    """Whether the account is what the newest decision saw, plus the entries since.

    If so, the whole ledger need not be summed. If not, only that sum can tell.
    """
    if (seen := audit.last_seen_account(connection, portfolio.id)) is None:
        return False
    cash = Decimal(seen.cash)
    held = defaultdict(Decimal, {symbol: Decimal(n) for symbol, n in seen.shares.items()})
    for _, _, _, symbol, shares, money in audit.ledger_lines(
        connection, portfolio.id, seen.ledger_id
    ):
        cash += Decimal(money)
        held[symbol] += Decimal(shares)
    return _is_account(portfolio, stored, cash, held)


def _follows_from_totals(
    connection: Connection, portfolio: AnyRow, stored: Mapping[Any, Any], filled: _Trades
) -> bool:
    """Whether the account and the fills agree with the ledger, summed a symbol at a time.

    If not, only the sum in the order of booking can tell, as the two may round differently.
    """
    cash, held, booked = ZERO, defaultdict[Any, Decimal](Decimal), _Trades(filled.after)
    groups = audit.ledger_by_symbol(connection, portfolio.id, filled.after)
    for symbol, traded, numbers, amounts in groups:
        shares, money = (sum(map(Decimal, each), ZERO) for each in (numbers, amounts))
        cash += money
        if symbol is not None:
            held[symbol] += shares
            if traded:
                booked.shares[symbol] += shares
                booked.cash[symbol] += money
    return booked == filled and _is_account(portfolio, stored, cash, held)


def _is_account(
    portfolio: AnyRow, stored: Mapping[Any, Any], cash: Decimal, held: Mapping[Any, Decimal]
) -> bool:
    summed = {symbol: decimal_text(shares) for symbol, shares in held.items() if shares}
    return bool(portfolio.cash == decimal_text(cash) and stored == summed)


def _check_account(
    connection: Connection, portfolio: AnyRow, stored: Mapping[Any, Any], filled: _Trades | None
) -> Iterator[Problem]:
    """Without `filled`, the ledger's trades are compared with nothing."""
    cash, held = ZERO, defaultdict[str, Decimal](Decimal)
    booked = _Trades(filled.after if filled else date.max)
    after, booked_shares, booked_cash = booked.after.isoformat(), booked.shares, booked.cash
    for _, kind, day, symbol, shares_text, cash_text in audit.ledger_lines(
        connection, portfolio.id
    ):
        cash += (money := Decimal(cash_text))
        if symbol is not None:
            held[symbol] += (shares := Decimal(shares_text))
            if kind == _FILL and day > after:
                booked_shares[symbol] += shares
                booked_cash[symbol] += money
    if portfolio.cash != (summed := decimal_text(cash)):
        fault = _against(portfolio.cash, summed, "the ledger")
        yield Place(portfolio.name).problem("portfolios", "The cash", fault)
    filled = filled or booked
    for symbol in sorted({*stored, *held, *filled.shares}, key=str):
        place = Place(portfolio.name, symbol=symbol)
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
