"""Reading fills from a table or a FIX log."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

from minvar.brokers.fix_reports import looks_like_fix, read_execution_reports
from minvar.errors import DataError
from minvar.marketdata.readers import Record, read_records
from minvar.marketdata.readers.cells import read_symbol
from minvar.marketdata.table import ReadOptions
from minvar.trading.orders import OrderStatus, Report, Side, StatusReport
from minvar.workflows.executing.fills import FillLine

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


def read_fills(path: Path, options: ReadOptions = ReadOptions()) -> Sequence[Report | FillLine]:
    """A table, or a log of FIX ExecutionReports."""
    content = path.read_bytes()
    if looks_like_fix(content):
        return read_execution_reports(content, path.name)
    records = read_records(path, _COLUMNS, ("order",), options)
    return [report for record in records for report in _reports_in(record)]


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
