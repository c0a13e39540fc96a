"""Fills that a person or another program reports: in a table, a history, a FIX log or a request."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from pathlib import Path

from sqlalchemy import Connection

from minvar.brokers.fix_reports import looks_like_fix, read_execution_reports
from minvar.decision.snapshot import Snapshot
from minvar.errors import DataError
from minvar.marketdata.readers.sheets import file_content
from minvar.marketdata.readers.trades import Activity, FillLine, Line, Note, read_trades
from minvar.marketdata.table import ReadOptions
from minvar.store.ledger import entries_between, newest_entry_id
from minvar.store.orders import fills_of, find_orders
from minvar.store.outbox import sending_days
from minvar.store.transaction import Transaction
from minvar.trading.account import Entry
from minvar.trading.matching import Trade, beside_statements, is_from_statement
from minvar.trading.orders import Fill, Report, StatusReport
from minvar.trading.tracking import WHOLE, TrackedOrder
from minvar.workflows.access import changing
from minvar.workflows.execution import advance_orders
from minvar.workflows.known_orders import known_orders
from minvar.workflows.reconcile import Reconciled, record_reports
from minvar.workflows.service import Service
from minvar.workflows.trade_history import History

__all__ = ["FillLine", "ImportedFills", "import_fills", "read_fills"]


@dataclass(frozen=True)
class FixLog:
    """ExecutionReports, which can be read only against the portfolio's orders."""

    content: bytes
    source: str


@dataclass
class ImportedFills(Reconciled):
    """What an import changed, and what it passed over."""

    notes: list[str] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)


def import_fills(
    service: Service,
    name: str,
    lines: Sequence[Fill | Line | FixLog],
    *,
    skip_unmatched: bool = False,
    book_charges: bool = False,
    dry_run: bool = False,
) -> ImportedFills:
    """All or nothing, and safe to repeat. Orders that the fills release go at the next run.

    A trade that would change the holdings but fills no order is refused, or with `skip_unmatched`
    flagged. With `book_charges`, a history's own rows of fees, interest and tax are booked too.
    """
    with changing(service, name) as (transaction, snapshot):
        connection, portfolio_id = transaction.connection, snapshot.portfolio.id
        before = newest_entry_id(connection, portfolio_id)
        result = ImportedFills(notes=[line.text for line in lines if isinstance(line, Note)])
        reports = [line for line in lines if isinstance(line, Fill | FillLine | StatusReport)]
        find = partial(known_orders, connection, snapshot)
        for log in (line for line in lines if isinstance(line, FixLog)):
            reports += read_execution_reports(log.content, log.source, find, result.notes)
        _record(transaction, snapshot, _completed(connection, snapshot, reports, result), result)
        trades = [line for line in lines if isinstance(line, Trade)]
        others = [line for line in lines if isinstance(line, Activity)]
        if trades or others:
            history = History(transaction, snapshot, trades)
            _record(transaction, snapshot, history.fills(skip_unmatched=skip_unmatched), result)
            history.take(others, book_charges=book_charges)
            history.report()
            result.repeats += history.repeats
            result.notes += history.notes
            result.warnings += history.warnings
        advance_orders(transaction, snapshot)
        newest = newest_entry_id(connection, portfolio_id)
        result.entries = list(entries_between(connection, portfolio_id, before, newest))
        if dry_run:
            connection.rollback()
        return result


def read_fills(
    path: Path,
    options: ReadOptions = ReadOptions(),
    account: str | None = None,
    content: bytes | None = None,
) -> Sequence[Fill | Line | FixLog]:
    """A table of fills, a broker's history, or a log of FIX ExecutionReports.

    With `content`, the path only names it.
    """
    content = file_content(path) if content is None else content
    if looks_like_fix(content):
        return [FixLog(content, path.name)]
    return read_trades(path, content, options, account)


def _record(
    transaction: Transaction, snapshot: Snapshot, reports: Sequence[Report], result: Reconciled
) -> None:
    _refuse_future(reports, snapshot.calendar.after(snapshot.last_close))
    recorded = record_reports(transaction, snapshot.portfolio, reports)
    result.fills += recorded.fills
    result.repeats += recorded.repeats
    result.orders_changed += recorded.orders_changed
    result.warnings += recorded.warnings


def _refuse_future(reports: Sequence[Report], session: date) -> None:
    """A fill's date decides which splits and dividends it takes part in."""
    for report in reports:
        if isinstance(report, Fill) and report.trade_date > session:
            raise DataError(
                f"Fill {report.execution_id!r} of order {report.client_order_id} is dated "
                f"{report.trade_date}, after the coming session of {session}. Nothing was recorded."
            )


def _completed(
    connection: Connection,
    snapshot: Snapshot,
    reports: Sequence[Report | FillLine],
    result: Reconciled,
) -> list[Report]:
    """With dates and ids, and without the fills that a statement has given already."""
    names = (report.client_order_id for report in reports)
    found = find_orders(connection, snapshot.portfolio.id, filter(str.isprintable, names))
    orders = {order.client_order_id: order for order in found}
    known = fills_of(connection, found)
    sent_on = sending_days(connection, (order.decision_id for order in found))
    fills = []
    for report in reports:
        if isinstance(report, Fill):
            fills.append(report)
        elif isinstance(report, StatusReport):
            continue
        elif order := orders.get(report.client_order_id):
            sent = min(sent_on.get(order.client_order_id, order.day), snapshot.last_close)
            session = snapshot.calendar.after(sent)
            fills.append(_as_fill(report, order, known[order.client_order_id], session))
        else:
            raise DataError(
                f"{report.place}: {snapshot.portfolio.name} has no order "
                f"{report.client_order_id!r}. Nothing was recorded."
            )
    new = beside_statements(fills, orders, known)
    result.repeats += len(fills) - len(new)
    return [*new, *(report for report in reports if isinstance(report, StatusReport))]


def _as_fill(line: FillLine, order: TrackedOrder, known: Sequence[Fill], session: date) -> Fill:
    execution_id = line.execution_id
    if not execution_id:
        # Two equal parts without ids could not be told from one part reported twice.
        reported = {fill.execution_id for fill in known if not is_from_statement(fill)}
        if line.quantity != order.quantity or reported - {WHOLE}:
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
