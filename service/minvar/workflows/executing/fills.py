"""Fills that a person or another program reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from sqlalchemy import Connection

from minvar.errors import DataError
from minvar.store.fills import fills_of
from minvar.store.orders import find_orders
from minvar.store.outbox import messages_of
from minvar.store.transaction import Transaction
from minvar.trading.fills import WHOLE
from minvar.trading.orders import Fill, Report
from minvar.trading.tracked import TrackedOrder
from minvar.workflows.executing.execution import advance_orders
from minvar.workflows.executing.reconcile import Reconciled, record_reports
from minvar.workflows.locking import changing
from minvar.workflows.service import Service
from minvar.workflows.snapshot import Snapshot


@dataclass(frozen=True)
class FillLine:
    """A fill as people write it: perhaps without a date or an id of its own."""

    place: str
    client_order_id: str
    quantity: Decimal
    price: Decimal
    execution_id: str = ""
    trade_date: date | None = None
    fee: Decimal = Decimal(0)
    symbol: str | None = None
    sign: int | None = None
    replaces: str | None = None


def import_fills(service: Service, name: str, reports: Sequence[Report | FillLine]) -> Reconciled:
    """All or nothing, and safe to repeat. Orders that the fills release go at the next run."""
    with changing(service, name) as (transaction, snapshot):
        complete = _completed(transaction, snapshot, reports)
        _refuse_future(complete, snapshot.calendar.after(snapshot.last_close))
        result = record_reports(transaction, snapshot.portfolio, complete)
        advance_orders(transaction, snapshot)
        return result


def _refuse_future(reports: Sequence[Report], session: date) -> None:
    """A fill's date decides which splits and dividends it takes part in."""
    for report in reports:
        if isinstance(report, Fill) and report.trade_date > session:
            raise DataError(
                f"Fill {report.execution_id!r} of order {report.client_order_id} is dated "
                f"{report.trade_date}, after the coming session of {session}. Nothing was recorded."
            )


def _completed(
    transaction: Transaction, snapshot: Snapshot, reports: Sequence[Report | FillLine]
) -> list[Report]:
    names = [r.client_order_id for r in reports if isinstance(r, FillLine)]
    found = find_orders(
        transaction.connection, snapshot.portfolio.id, filter(str.isprintable, names)
    )
    orders = {order.client_order_id: order for order in found}
    known = fills_of(transaction.connection, found)
    sent_on = _sending_days(transaction.connection, found)
    complete: list[Report] = []
    for report in reports:
        if not isinstance(report, FillLine):
            complete.append(report)
        elif order := orders.get(report.client_order_id):
            sent = min(sent_on.get(order.client_order_id, order.day), snapshot.last_close)
            session = snapshot.calendar.after(sent)
            complete.append(_as_fill(report, order, known[order.client_order_id], session))
        else:
            raise DataError(
                f"{report.place}: {snapshot.portfolio.name} has no order "
                f"{report.client_order_id!r}. Nothing was recorded."
            )
    return complete


def _sending_days(connection: Connection, orders: Sequence[TrackedOrder]) -> dict[str, date]:
    return {
        name: message.day
        for decision_id in {order.decision_id for order in orders}
        for message in messages_of(connection, decision_id)
        if message.kind == "orders"
        for name in message.order_ids
    }


def _as_fill(line: FillLine, order: TrackedOrder, known: Sequence[Fill], session: date) -> Fill:
    execution_id = line.execution_id
    if not execution_id:
        # Two equal parts without ids could not be told from one part reported twice.
        if line.quantity != order.quantity or any(fill.execution_id != WHOLE for fill in known):
            raise DataError(
                f"{line.place}: only the one fill of a whole order ({order.quantity} shares) can "
                "do without an execution_id. Give each fill its own. Nothing was recorded."
            )
        execution_id = WHOLE
    twins = [fill for fill in known if fill.execution_id == execution_id]
    days = [twin.trade_date for twin in twins]
    day = line.trade_date or (days[0] if days else session)
    if day not in days and (line.quantity, line.price) in [(t.quantity, t.price) for t in twins]:
        raise DataError(
            f"{line.place}: this fill is on record for {days[0]}, not {day}. Give that date, or "
            "another execution_id if it is another fill. Nothing was recorded."
        )
    fields = {name: getattr(line, name) for name in ("fee", "symbol", "sign", "replaces")}
    return Fill(line.client_order_id, execution_id, day, line.quantity, line.price, **fields)
