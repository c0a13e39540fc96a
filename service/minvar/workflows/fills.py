"""Fills that a person or another program reports, in a table, a FIX log or a request."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from pathlib import Path

from sqlalchemy import Connection

from minvar.brokers.fix_reports import looks_like_fix, read_execution_reports
from minvar.decision.snapshot import Snapshot
from minvar.errors import DataError
from minvar.marketdata.readers import Record, read_records
from minvar.marketdata.readers.cells import read_symbol
from minvar.marketdata.table import ReadOptions
from minvar.store.orders import fills_of, find_orders
from minvar.store.outbox import messages_of
from minvar.store.transaction import Transaction
from minvar.trading.orders import Fill, OrderStatus, Report, Side, StatusReport
from minvar.trading.tracking import WHOLE, TrackedOrder
from minvar.workflows.access import changing
from minvar.workflows.execution import advance_orders
from minvar.workflows.reconcile import Reconciled, record_reports
from minvar.workflows.service import Service

_COLUMNS = {
    "order": ("client_order_id", "client order id", "clordid", "order ref", "order_id"),
    "execution": ("execution_id", "execution id", "exec_id", "execid", "fill_id", "trade_id"),
    "day": ("trade_date", "trade date", "date"),
    "quantity": ("quantity", "qty", "shares"),
    "price": ("price", "fill_price", "trade price"),
    "fee": ("fee", "fees", "commission"),
    "symbol": ("symbol", "ticker"),
    "side": ("side", "action"),
    "replaces": ("replaces",),
    "status": ("status",),
    "reason": ("reason",),
}
_SIGNS = {side.value: side.sign for side in Side} | {"bot": 1, "sld": -1, "sshort": -1}
_ENDINGS = {
    "cancelled": OrderStatus.CANCELLED,
    "canceled": OrderStatus.CANCELLED,
    "refused": OrderStatus.REFUSED,
    "rejected": OrderStatus.REFUSED,
    "expired": OrderStatus.EXPIRED,
}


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


def read_fills(path: Path, options: ReadOptions = ReadOptions()) -> Sequence[Report | FillLine]:
    """A table, or a log of FIX ExecutionReports."""
    content = path.read_bytes()
    if looks_like_fix(content):
        return read_execution_reports(content, path.name)
    records = read_records(path, _COLUMNS, ("order",), options)
    return [report for record in records for report in _reports_in(record)]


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
    # A price that was reported in pence is on record in pounds, or the reverse.
    alike = [
        (t.quantity, price) for t in twins for price in (t.price, t.price * 100, t.price / 100)
    ]
    if day not in days and (line.quantity, line.price) in alike:
        raise DataError(
            f"{line.place}: this fill is on record for {days[0]}, not {day}. Give that date, or "
            "another execution_id if it is another fill. Nothing was recorded."
        )
    fields = {name: getattr(line, name) for name in ("fee", "symbol", "sign", "replaces")}
    return Fill(line.client_order_id, execution_id, day, line.quantity, line.price, **fields)


def _reports_in(record: Record) -> Iterator[Report | FillLine]:
    order, status = record.text("order"), record.text("status").lower()
    quantity, price = record.decimal("quantity"), record.decimal("price")
    side = record.text("side").lower().replace(" ", "_")
    if not order:
        raise DataError(f"{record.place}: the client order id is missing.")
    if side and side not in _SIGNS:
        raise DataError(f"{record.place}: the side {side!r} is not buy or sell.")
    if status in _ENDINGS:
        if quantity and not record.text("execution"):
            raise DataError(
                f"{record.place}: it is unclear whether {quantity} shares were traded or {status}. "
                "Give a fill its execution_id, or leave the quantity empty."
            )
        yield StatusReport(order, _ENDINGS[status], record.text("reason"))
        if not quantity:
            return
    elif status not in ("", "filled", "partial", "partially_filled"):
        raise DataError(
            f"{record.place}: the status {status!r} tells of no fill. Give filled, partial, "
            "cancelled, refused or expired, or leave the column out."
        )
    if quantity is None or price is None:
        raise DataError(f"{record.place}: a fill needs a quantity and a price.")
    yield FillLine(
        record.place,
        order,
        abs(quantity),
        price,
        record.text("execution"),
        record.day("day"),
        # Statements write a commission with either sign, and it is a cost both ways.
        abs(record.decimal("fee") or Decimal(0)),
        read_symbol(symbol, record.place) if (symbol := record.text("symbol")) else None,
        _SIGNS.get(side, -1 if quantity < 0 else None),
        record.text("replaces") or None,
    )
