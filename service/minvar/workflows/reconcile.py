"""Taking what a broker reports into orders, positions and cash."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

from minvar.decision.snapshot import Decision, Portfolio
from minvar.errors import DataError
from minvar.formats import printable
from minvar.marketdata.spellings import spelling_key
from minvar.store.decisions import decision_to_change
from minvar.store.ledger import last_import, post
from minvar.store.market_data import with_other_tickers
from minvar.store.orders import (
    add_fills,
    fills_of,
    find_orders,
    find_orders_to_change,
    save_orders,
)
from minvar.store.portfolios import rewind_actions
from minvar.store.transaction import Transaction
from minvar.trading.account import Entry
from minvar.trading.instruments import in_nearer_unit
from minvar.trading.orders import Fill, Report
from minvar.trading.states import ADOPTED
from minvar.trading.tracking import (
    PROGRESS,
    TrackedOrder,
    apply_fill,
    apply_status,
    check_fill,
)
from minvar.workflows import lifecycle

_progress = attrgetter(*PROGRESS)


@dataclass
class Reconciled:
    """What a set of reports changed."""

    fills: int = 0
    repeats: int = 0
    """Fills that were on record already."""
    orders_changed: int = 0
    warnings: list[str] = field(default_factory=list)


def record_reports(
    transaction: Transaction, portfolio: Portfolio, reports: Sequence[Report]
) -> Reconciled:
    """All or nothing. Reports may be repeated, late or out of order."""
    orders, reports = _match(transaction, portfolio, reports)
    decisions = _decisions_of(transaction, orders)
    before = {name: _progress(order) for name, order in orders.items()}
    result = Reconciled()
    fills = [
        _as_ordered(transaction, report, orders[report.client_order_id], decisions)
        for report in reports
        if isinstance(report, Fill)
    ]
    _book_fills(transaction, portfolio, orders, decisions, fills, result)
    for report in reports:
        if not isinstance(report, Fill):
            clean = replace(report, reason=printable(report.reason))
            apply_status(orders[report.client_order_id], clean)
    changed = [order for name, order in orders.items() if _progress(order) != before[name]]
    save_orders(transaction, changed)
    result.orders_changed = len(changed)
    for decision_id in sorted({order.decision_id for order in changed}):
        lifecycle.review(transaction, decisions[decision_id])
    return result


def _match(
    transaction: Transaction, portfolio: Portfolio, reports: Sequence[Report]
) -> tuple[dict[str, TrackedOrder], list[Report]]:
    """Find each report's order, by the broker's id where the report lacks ours."""
    connection = transaction.connection
    theirs = [report.broker_order_id or "" for report in reports if not report.client_order_id]
    known = find_orders(connection, portfolio.id, theirs, by="broker_order_id")
    ours = {order.broker_order_id: order.client_order_id for order in known}
    named = [
        r if r.client_order_id else replace(r, client_order_id=ours.get(r.broker_order_id, ""))
        for r in reports
    ]
    wanted = [report.client_order_id for report in named if report.client_order_id.isprintable()]
    orders = find_orders_to_change(transaction, portfolio.id, wanted)
    for report in named:
        if report.client_order_id not in orders:
            unknown = report.client_order_id or report.broker_order_id
            raise DataError(
                f"{portfolio.name} has no order {unknown!r}. Nothing was recorded. Trades made "
                "outside minvar come in through `minvar positions import`."
            )
    return orders, named


def _as_ordered(
    transaction: Transaction, fill: Fill, order: TrackedOrder, decisions: Mapping[int, Decision]
) -> Fill:
    """In the portfolio's currency, and under the order's symbol where it names that another way."""
    decision = decisions[order.decision_id]
    # A decision has one currency, so all that it converts have the same factor.
    if factor := next(iter(decision.units.values()), None):
        fill = replace(fill, price=in_nearer_unit(fill.price, factor, order.price))
    if fill.symbol is None or fill.symbol == order.symbol:
        return fill
    names = [order.symbol, decision.broker_names.get(order.symbol, order.symbol)]
    if spelling_key(fill.symbol) not in map(spelling_key, names):
        # A broker that carries an order through a rename reports it under the new ticker.
        names += with_other_tickers(transaction.connection, [order.symbol])
    same = spelling_key(fill.symbol) in map(spelling_key, names)
    return replace(fill, symbol=order.symbol) if same else fill


def _decisions_of(
    transaction: Transaction, orders: Mapping[str, TrackedOrder]
) -> dict[int, Decision]:
    decisions = {}
    for decision_id, order in {order.decision_id: order for order in orders.values()}.items():
        decision = decision_to_change(transaction, decision_id)
        if decision.status not in ADOPTED:
            raise DataError(
                f"Order {order.client_order_id} was never approved, so no broker can have had "
                "it. Nothing was recorded. If it was traded by hand, use `minvar positions import`."
            )
        decisions[decision_id] = decision
    return decisions


def _book_fills(
    transaction: Transaction,
    portfolio: Portfolio,
    orders: Mapping[str, TrackedOrder],
    decisions: Mapping[int, Decision],
    fills: Sequence[Fill],
    result: Reconciled,
) -> None:
    if not fills:
        return
    known = fills_of(transaction.connection, orders.values())
    import_id, import_day = last_import(transaction.connection, portfolio.id)
    new: list[tuple[TrackedOrder, Fill]] = []
    entries: list[Entry] = []
    for fill in fills:
        order, earlier = orders[fill.client_order_id], known[fill.client_order_id]
        if not check_fill(order, fill, earlier, decisions[order.decision_id].day):
            result.repeats += 1
            continue
        for entry in apply_fill(order, fill, earlier):
            if decisions[order.decision_id].ledger_id < import_id and entry.day <= import_day:
                result.warnings.append(
                    f"Fill {fill.execution_id} of {order.symbol} leaves the account as it is: "
                    f"the positions imported for {import_day} include it."
                )
            else:
                entries.append(entry)
        earlier.append(fill)
        new.append((order, fill))
    if not new:
        return
    result.fills = len(new)
    add_fills(transaction, new)
    post(transaction, portfolio.id, entries)
    touched = {order.decision_id for order, _ in new}
    ids = {"portfolio_id": portfolio.id, "decision_id": max(touched)}
    transaction.record("fills_recorded", {"fills": len(new), "repeats": result.repeats}, **ids)
    result.warnings += _disagreements(new)
    if result.warnings:
        transaction.record("fills_flagged", {"reason": " ".join(result.warnings)}, **ids)
    if entries:
        # Shares bought before a split or dividend that is already booked take part in it.
        rewind_actions(transaction, portfolio.id, min(entry.day for entry in entries))


def _disagreements(new: Sequence[tuple[TrackedOrder, Fill]]) -> list[str]:
    warnings = {}
    for order, fill in new:
        if order.filled > order.quantity:
            warnings[order.id] = f"Overfill: {order.filled} shares were traded on {_named(order)}."
        elif fill.quantity and not order.price / 2 < fill.price < order.price * 2:
            warnings[order.id] = (
                f"Check the price: {_named(order)} was sized at {order.price}, not {fill.price}."
            )
        elif fill.cumulative is not None and fill.cumulative > order.filled and not fill.replaces:
            warnings[order.id] = (
                f"A fill is missing: the broker counts {fill.cumulative} shares on "
                f"{_named(order)}, and {order.filled} are on record."
            )
    return list(warnings.values())


def _named(order: TrackedOrder) -> str:
    return f"{order.side} {order.quantity} {order.symbol} ({order.client_order_id})"
