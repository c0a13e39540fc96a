"""Checking what may change (statuses, settings, positions) against history that is known sound."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection

from minvar.formats import decimal_text
from minvar.store.audit import state as audit_state
from minvar.store.audit.rows import UNREADABLE, AnyRow
from minvar.store.audit.state import DecisionState
from minvar.trading.account import ZERO, EntryKind
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.tracked import standing
from minvar.workflows.audit.problems import Place, Problem, shown

# Sums taken in different orders can differ in Decimal's 28th digit.
_ROUNDING = Decimal("1e-9")
_SIGNS = {side.value: side.sign for side in Side}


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


def present_problems(connection: Connection, checked: Callable[[], None]) -> Iterator[Problem]:
    """Calls `checked` after each decision."""
    for portfolio in audit_state.portfolio_states(connection):
        yield from _check_settings(connection, portfolio)
        filled = _Trades(audit_state.imported_through(connection, portfolio.id).isoformat())
        for state in audit_state.decision_states(connection, portfolio.id):
            yield from _check_statuses(portfolio.name, state)
            yield from _check_fills(portfolio.name, state, filled)
            checked()
        yield from _check_account(connection, portfolio, filled)
    for owner, symbol in audit_state.ownerless_positions(connection):
        fault = f"belongs to portfolio {shown(owner)}, which does not exist"
        yield Place(symbol=symbol).problem("positions", "The position", fault)


def _check_settings(connection: Connection, portfolio: AnyRow) -> Iterator[Problem]:
    place, last = Place(portfolio.name), audit_state.last_event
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
    for _, client_id, symbol, _, status, _, reason in state.orders:
        if (status, reason) != (told := orders.get(client_id, (OrderStatus.PLANNED, ""))):
            fault = _against(_status((status, reason)), _status(told))
            what = f"The status of order {client_id}"
            yield Place(name, decision.day, symbol).problem("orders", what, fault)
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
                Place(name, state[0].day, symbol),
            )
            yield place.problem("orders", what, _against(found, traded, "its fills"))


def _check_account(connection: Connection, portfolio: AnyRow, filled: _Trades) -> Iterator[Problem]:
    cash, held, booked = ZERO, defaultdict[str, Decimal](Decimal), _Trades(filled.after)
    for kind, day, symbol, *amounts in audit_state.ledger_lines(connection, portfolio.id):
        shares, money = map(Decimal, amounts)
        cash += money
        if symbol is not None:
            held[symbol] += shares
        if kind == EntryKind.FILL:
            booked.add(day, symbol, shares, money)
    if portfolio.cash != (summed := decimal_text(cash)):
        fault = _against(portfolio.cash, summed, "the ledger")
        yield Place(portfolio.name).problem("portfolios", "The cash", fault)
    stored = audit_state.stored_positions(connection, portfolio.id)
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
