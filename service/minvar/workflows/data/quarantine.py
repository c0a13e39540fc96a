"""An operator's rulings on market data. Each is a batch that records who and why."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from fractions import Fraction

from minvar.errors import ConflictError, NotFoundError, SettingsError
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.cleaning import (
    Update,
    describe_action,
    plan_accept,
    plan_actions,
    plan_price,
    plan_return,
)
from minvar.marketdata.panel import Panel
from minvar.store.market_batches import Origin, add_batch
from minvar.trading.actions import CorporateAction
from minvar.workflows.data.ingest_report import IngestReport
from minvar.workflows.service import Service

Plan = Callable[[Panel, Calendar], Update]


@dataclass(frozen=True)
class Rulings:
    """Each method stores one ruling, with this reason."""

    service: Service
    reason: str = ""

    def accept(self, symbol: str | None = None, day: date | None = None) -> IngestReport:
        """Take quarantined values as they are. None stands for all symbols, or all days."""
        title = f"accept {symbol or 'all symbols'} on {day or 'all days'}"

        def plan(panel: Panel, _: Calendar) -> Update:
            return plan_accept(panel, [symbol] if symbol else panel.symbols, day)

        return self._apply("data_accepted", title, symbol, plan)

    def replace_return(self, symbol: str, day: date, value: float) -> IngestReport:
        return self._replace(plan_return, "return", (symbol, day), value)

    def replace_price(self, symbol: str, day: date, price: float) -> IngestReport:
        return self._replace(plan_price, "price", (symbol, day), price)

    def record_action(
        self, symbol: str, day: date, ratio: Fraction | None = None, dividend: Decimal | None = None
    ) -> IngestReport:
        """Set a split, a dividend or both. With neither, record that nothing happened that day."""
        _check_amount("--dividend", dividend)

        def plan(panel: Panel, calendar: Calendar) -> Update:
            action = CorporateAction(symbol, day)
            if ratio is not None or dividend is not None:
                if not calendar.is_session(day):
                    raise SettingsError(f"{day} is not a trading day. Give the ex-date.")
                old = panel.action_log.on(symbol, day)
                cash = old.dividend if dividend is None else dividend
                action = replace(old, ratio=ratio or old.ratio, dividend=cash)
            return _plan_new_actions(panel, calendar, [action])

        return self._apply("action_recorded", f"action of {symbol} on {day}", symbol, plan)

    def delist(self, symbol: str, day: date, price: Decimal | None = None) -> IngestReport:
        """From `day` on the symbol is gone. Shares become cash, by default at the last close."""
        _check_amount("--price", price)

        def plan(panel: Panel, calendar: Calendar) -> Update:
            payout = _last_close(panel, symbol, day) if price is None else price
            actions = [replace(panel.action_log.on(symbol, day), payout=payout)]
            earlier = panel.delistings(date.max).get(symbol)
            if earlier and earlier.day != day:
                actions.append(replace(earlier, payout=None))
            return _plan_new_actions(panel, calendar, actions)

        return self._apply("symbol_delisted", f"delisting of {symbol} on {day}", symbol, plan)

    def _replace(
        self,
        plan_value: Callable[[Panel, Calendar, tuple[str, date], float], Update],
        noun: str,
        cell: tuple[str, date],
        value: float,
    ) -> IngestReport:
        symbol, day = cell

        def plan(panel: Panel, calendar: Calendar) -> Update:
            if day > calendar.last_closed(self.service.clock()) and calendar.is_session(day):
                raise SettingsError(f"The market has not closed on {day} yet. Check the date.")
            return plan_value(panel, calendar, cell, value)

        return self._apply("data_replaced", f"{noun} {value} for {symbol} on {day}", symbol, plan)

    def _apply(self, event: str, title: str, symbol: str | None, plan: Plan) -> IngestReport:
        service, reason = self.service, self.reason.strip() or "no reason given"
        with service.database.write(service.actor) as transaction:
            panel = service.market.current(transaction.connection)
            if symbol is not None and symbol not in panel.symbols:
                raise NotFoundError(f"No data is stored for {symbol!r}. See `minvar data list`.")
            calendar = service.calendar(symbol and panel.calendars.get(symbol))
            update = plan(panel, calendar)
            details = "; ".join(f"{a.day}: {describe_action(a)}" for a in update.actions)
            if len(update.actions) == 1:
                details = describe_action(update.actions[0])
            report = IngestReport(f"{title} ({details})" if details else title, calendar.name)
            if update.is_empty():
                return report
            origin = Origin(report.source, calendar.name, reason=reason)
            batch_id = add_batch(transaction, origin, update.rows, update.actions)
            report = report.with_update(update, batch_id)
            transaction.record(event, report.event() | {"reason": reason})
        return report


def _plan_new_actions(
    panel: Panel, calendar: Calendar, actions: Sequence[CorporateAction]
) -> Update:
    return plan_actions(panel, [a for a in actions if not panel.action_log.is_ruled(a)], calendar)


def _last_close(panel: Panel, symbol: str, day: date) -> Decimal:
    quote = panel.quotes([symbol], day).get(symbol)
    later = panel.actions(quote.day, day, [symbol]) if quote else []
    if quote is None or not quote.traded or any(action.ratio != 1 for action in later):
        raise ConflictError(
            f"{symbol} has no last traded close as of {day}. Give the cash per share with --price."
        )
    return quote.price


def _check_amount(option: str, amount: Decimal | None) -> None:
    if amount is not None and not (amount.is_finite() and 0 <= amount < 10**12):
        raise SettingsError(f"{option} takes cash per share, zero or more, not {amount}.")
