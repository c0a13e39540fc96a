"""An operator's word on market data. Each ruling is a batch that records who and why."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import takewhile
from shlex import quote as shell_word
from typing import Any, Literal

from minvar.errors import ConflictError, NotFoundError, SettingsError
from minvar.formats import listed, printable
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.cleaning import (
    Finding,
    Reversal,
    Update,
    describe_action,
    ending_actions,
    plan_actions,
    plan_price,
    plan_return,
    plan_revert,
)
from minvar.marketdata.held_actions import plan_acceptance
from minvar.marketdata.listings import is_another, view_on
from minvar.marketdata.loading import with_update
from minvar.marketdata.panel import Panel
from minvar.marketdata.ratios import parse_exchange_ratio, parse_ratio
from minvar.store.events import clear_marks
from minvar.store.market_data import (
    Origin,
    add_batch,
    all_rows,
    described_in,
    list_batches,
    read_reverts,
    revert_fingerprint,
    undone_by,
)
from minvar.trading.account import ZERO
from minvar.trading.actions import CorporateAction
from minvar.workflows.ingest import IngestReport
from minvar.workflows.service import Service

Plan = Callable[[Panel, Calendar], Update]
Batches = Mapping[int, Mapping[str, Any]]

RulingKind = Literal[
    "accept", "replace", "action", "delist", "rename", "merger", "spin-off", "revert"
]

_DAY = timedelta(days=1)
_FIELDS: dict[RulingKind, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "accept": ((), ("symbol", "day")),
    "replace": (("symbol", "day"), ("price", "simple_return")),
    "action": (("symbol", "day"), ("ratio", "dividend")),
    "delist": (("symbol", "day"), ("price",)),
    "rename": (("symbol", "other", "day"), ()),
    "merger": (("symbol", "other", "day", "ratio"), ("cash",)),
    "spin-off": (("symbol", "other", "day", "ratio"), ()),
    "revert": (("batch",), ()),
}
"""Those that each kind needs, and those that it may have."""


@dataclass(frozen=True)
class Ruling:
    """One of the `minvar data` commands that rule, as a value. An `accept` of nothing is of all."""

    kind: RulingKind
    symbol: str | None = None
    day: date | None = None
    other: str | None = None
    """The new ticker, the acquirer, or the child."""
    price: Decimal | None = None
    simple_return: Decimal | None = None
    ratio: str | None = None
    """NEW:OLD."""
    dividend: Decimal | None = None
    cash: Decimal | None = None
    batch: int | None = None

    def __post_init__(self) -> None:
        needed, optional = _FIELDS[self.kind]
        given = [name for name, value in vars(self).items() if value is not None and name != "kind"]
        if lacking := [name for name in needed if name not in given]:
            raise SettingsError(f"The ruling {self.kind} needs: {', '.join(lacking)}.")
        if extra := [name for name in given if name not in (*needed, *optional)]:
            raise SettingsError(f"The ruling {self.kind} takes no {' or '.join(extra)}.")
        if self.kind == "replace" and (self.price is None) == (self.simple_return is None):
            raise SettingsError("Give either a price or a return.")
        if self.day and not 1900 <= self.day.year <= 2200:
            raise SettingsError(f"{self.day} is not between 1900 and 2200.")
        for name, value in vars(self).items():
            if isinstance(value, Decimal) and (not value.is_finite() or abs(value.adjusted()) > 20):
                raise SettingsError(f"The {name} {value} is not a number. Write it like 12.34.")


def rule(
    service: Service, ruling: Ruling, reason: str = "", dry_run: bool = False
) -> list[IngestReport]:
    """Store the ruling, or say what it would store. Only a revert can give several reports."""
    if ruling.batch is not None:
        return revert(service, ruling.batch, reason, dry_run=dry_run)
    rulings, symbol, day = Rulings(service, reason, dry_run), ruling.symbol, ruling.day
    if ruling.kind == "accept" or symbol is None or day is None:
        return [rulings.accept(symbol, day)]
    other, ratio = ruling.other or "", ruling.ratio or ""
    match ruling:
        case Ruling("replace", price=Decimal() as price):
            report = rulings.replace_price(symbol, day, float(price))
        case Ruling("replace", simple_return=Decimal() as value):
            report = rulings.replace_return(symbol, day, float(value))
        case Ruling("action"):
            split = None if ruling.ratio is None else parse_ratio(ratio)
            report = rulings.record_action(symbol, day, split, ruling.dividend)
        case Ruling("delist"):
            report = rulings.delist(symbol, day, ruling.price)
        case Ruling("rename"):
            report = rulings.rename(symbol, other, day)
        case Ruling("merger"):
            report = rulings.merger(symbol, other, day, parse_exchange_ratio(ratio), ruling.cash)
        case _:
            report = rulings.spin_off(symbol, other, day, parse_exchange_ratio(ratio))
    return [report]


@dataclass(frozen=True)
class Rulings:
    """Each method stores one ruling, with this reason."""

    service: Service
    reason: str = ""
    dry_run: bool = False

    def accept(self, symbol: str | None = None, day: date | None = None) -> IngestReport:
        """Take quarantined values and held actions as they are. None stands for all of them."""
        title = f"accept {symbol or 'all symbols'} on {day or 'all days'}"

        def plan(panel: Panel, _: Calendar) -> Update:
            if symbol is None:
                return plan_acceptance(panel, panel.symbols, day)
            if day is None:
                return plan_acceptance(panel, view_on(panel, date.max).tickers_of(symbol), None)
            return plan_acceptance(panel, _tickers(panel, symbol, day)[:1], day)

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
            first, *others = _tickers(panel, symbol, day)
            tickers = [first, *(one for one in others if panel.action_log.versions(one, day))]
            actions = [CorporateAction(ticker, day) for ticker in tickers]
            if ratio is not None or dividend is not None:
                _check_ex_date(calendar, day)
                actions = [
                    replace(
                        old,
                        ratio=ratio or old.ratio,
                        dividend=old.dividend if dividend is None else dividend,
                    )
                    for old in (panel.action_log.on(ticker, day) for ticker in tickers)
                ]
            return _plan_new_actions(panel, calendar, actions)

        return self._apply("action_recorded", f"action of {symbol} on {day}", symbol, plan)

    def delist(self, symbol: str, day: date, price: Decimal | None = None) -> IngestReport:
        """From `day` on the symbol is gone. Shares become cash, by default at the last close."""
        _check_amount("--price", price)

        def plan(panel: Panel, calendar: Calendar) -> Update:
            view = view_on(panel, day - _DAY)
            name = view.follow(symbol, day - _DAY)
            payout = _last_close(view, name, day) if price is None else price
            ending = CorporateAction(view.ticker_on(name, day - _DAY), day, payout=payout)
            update = _plan_new_actions(panel, calendar, ending_actions(panel, ending))
            return update.noting(_cash_only(symbol, day)) if price is None else update

        return self._apply("symbol_delisted", f"delisting of {symbol} on {day}", symbol, plan)

    def rename(self, old: str, new: str, day: date) -> IngestReport:
        """From `day` on the instrument trades as `new`. Its history and its shares go with it."""
        _check_other(old, new)
        rename = CorporateAction(old, day, renamed_to=new)

        def plan(panel: Panel, calendar: Calendar) -> Update:
            if is_another(panel, rename):
                raise ConflictError(
                    f"{new} has other returns than {old} before {day}, so it is another stock. If "
                    f"that one gave up the ticker, record its rename or delisting first. If {old} "
                    f"became shares of it, use `minvar data merger`."
                )
            return _plan_new_actions(panel, calendar, ending_actions(panel, rename))

        return self._apply("symbol_renamed", f"rename of {old} on {day}", old, plan)

    def merger(
        self, target: str, acquirer: str, day: date, ratio: Fraction, cash: Decimal | None = None
    ) -> IngestReport:
        """From `day` on, each share of the target is `ratio` shares of the acquirer, and cash."""
        _check_other(target, acquirer)
        _check_amount("--cash", cash)

        def plan(panel: Panel, calendar: Calendar) -> Update:
            view = view_on(panel, day)
            if end := view.delistings(day).get(view.follow(acquirer, day)):
                raise ConflictError(f"{acquirer} has been gone since {end.day}. Check the order.")
            ticker = view.ticker_on(view.follow(target, day - _DAY), day - _DAY)
            ending = CorporateAction(
                ticker, day, payout=cash or ZERO, received=((acquirer, ratio),)
            )
            update = _plan_new_actions(panel, calendar, ending_actions(panel, ending))
            return _noting_no_prices(update, panel, acquirer)

        return self._apply("merger_recorded", f"merger of {target} on {day}", target, plan)

    def spin_off(self, parent: str, child: str, day: date, ratio: Fraction) -> IngestReport:
        """Each share of the parent held on the eve of `day` brings `ratio` shares of the child."""
        _check_other(parent, child)

        def plan(panel: Panel, calendar: Calendar) -> Update:
            _check_ex_date(calendar, day)
            old = panel.action_log.on(_tickers(panel, parent, day)[0], day)
            children = {**dict(old.received), child: ratio}
            # The same spin-off on another day is a date that this ruling corrects.
            actions = [
                replace(other, received=tuple(one for one in other.received if one[0] != child))
                for other in panel.action_log.reorganisations()
                if other.symbol == old.symbol and other.day != day and other.payout is None
                if child in dict(other.received)
            ]
            actions.append(replace(old, received=tuple(sorted(children.items()))))
            update = _plan_new_actions(panel, calendar, actions)
            return _noting_no_prices(_noting_stand_in(update, panel, actions[-1]), panel, child)

        return self._apply("spin_off_recorded", f"spin-off by {parent} on {day}", parent, plan)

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
            return plan_value(panel, calendar, (_tickers(panel, symbol, day)[0], day), value)

        return self._apply("data_replaced", f"{noun} {value} for {symbol} on {day}", symbol, plan)

    def _apply(self, event: str, title: str, symbol: str | None, plan: Plan) -> IngestReport:
        service, reason = self.service, printable(self.reason) or "no reason given"
        with service.database.write(service.actor) as transaction:
            panel = service.market.current(transaction.connection)
            view = view_on(panel, date.max)
            if symbol is not None and symbol not in {*panel.symbols, *view.symbols}:
                raise NotFoundError(f"No data is stored for {symbol!r}. See `minvar data list`.")
            calendar = service.calendar(symbol and view.calendars.get(symbol))
            update = plan(panel, calendar)
            details = "; ".join(f"{a.day}: {describe_action(a)}" for a in update.actions)
            if len(update.actions) == 1:
                details = describe_action(update.actions[0])
            source = f"{title} ({details})" if details else title
            report = IngestReport(source, calendar.name, dry_run=self.dry_run)
            if update.is_empty():
                return report
            if self.dry_run:
                return report.with_update(update)
            origin = Origin(report.source, calendar.name, reason=reason)
            batch_id = add_batch(transaction, origin, update.rows, update.actions)
            report = report.with_update(update, batch_id)
            transaction.record(event, report.event() | {"reason": reason})
        return report


def revert(
    service: Service, batch_id: int, reason: str = "", *, dry_run: bool = False
) -> list[IngestReport]:
    """Undo a batch, and any others of the same file. Makes one batch for each calendar."""
    reason, reports = printable(reason) or "no reason given", list[IngestReport]()
    with service.database.write(service.actor) as transaction:
        connection = transaction.connection
        batches = {batch["id"]: batch for batch in list_batches(connection)}
        reverts = read_reverts(connection)
        before = undone_by(reverts)
        _check(batches, before, batch_id)
        group = _of_one_file(batches, batch_id)
        after = undone_by({**reverts, max(batches) + 1: group})
        reversal = Reversal(
            *all_rows(connection),
            toggled=frozenset(before.keys() ^ after.keys()),
            in_force=frozenset(batches.keys() - after.keys() - reverts.keys()),
        )
        panel = service.market.current(connection)
        calendars = _calendars(batches, reversal)
        by_calendar: dict[str, list[str]] = {}
        for symbol in reversal.symbols(panel.action_log):
            name = calendars.get(symbol) or panel.calendars.get(
                symbol, batches[batch_id]["calendar"]
            )
            by_calendar.setdefault(name, []).append(symbol)
        title = f"revert of batch {listed(group)}"
        for name, symbols in (by_calendar or {batches[batch_id]["calendar"]: []}).items():
            update = plan_revert(panel, service.calendar(name), symbols, reversal)
            if not reports and (described := described_in(connection, reversal.toggled)):
                facts = Finding("instruments", f"Reverted the facts about {listed(described)}.")
                update = update.noting(facts)
            if dry_run:
                reports.append(IngestReport(title, name, dry_run=True).with_update(update))
                continue
            origin = Origin(title, name, fingerprint=revert_fingerprint(group), reason=reason)
            stored = add_batch(transaction, origin, update.rows, update.actions)
            reports.append(IngestReport(title, name).with_update(update, stored))
            payload = reports[-1].event() | {"reverted": group, "reason": reason}
            transaction.record("data_reverted", payload)
        if not dry_run:
            # A file that added nothing before may add something now.
            clear_marks(transaction, "seen:")
    return reports


def _plan_new_actions(
    panel: Panel, calendar: Calendar, actions: Sequence[CorporateAction]
) -> Update:
    return plan_actions(panel, [a for a in actions if not panel.action_log.is_ruled(a)], calendar)


def _tickers(panel: Panel, symbol: str, day: date) -> list[str]:
    return view_on(panel, date.max).stored_under(symbol, day)


def _cash_only(symbol: str, day: date) -> Finding:
    message = (
        "Holders are paid this in cash. If they got a new ticker or other shares instead, run "
        f"`minvar data rename {shell_word(symbol)} NEW {day}` or `minvar data merger`, which "
        "takes the cash back."
    )
    return Finding("cash only", message)


def _noting_no_prices(update: Update, panel: Panel, symbol: str) -> Update:
    if symbol in view_on(panel, date.max).symbols:
        return update
    message = f"No prices are stored for {symbol} yet. Ingest them, or check the spelling."
    return update.noting(Finding("no prices", message))


def _noting_stand_in(update: Update, panel: Panel, listed: CorporateAction) -> Update:
    view, day = view_on(with_update(panel, update), date.max), listed.day
    booked = view.actions(day - _DAY, day, [view.follow(listed.symbol, day)])
    if all((one.ratio, one.dividend) == (listed.ratio, listed.dividend) for one in booked):
        return update
    message = "That day's split or dividend is taken for the spin-off itself, and is not booked."
    return update.noting(Finding("spin-off", message))


def _check_ex_date(calendar: Calendar, day: date) -> None:
    if not calendar.is_session(day):
        raise SettingsError(f"{day} is not a trading day. Give the ex-date.")


def _check_other(symbol: str, other: str) -> None:
    if other == symbol:
        raise SettingsError(f"{symbol} is named twice. Give two different symbols.")
    if not other or other != other.strip() or not other.isprintable():
        raise SettingsError(f"{other!r} is not a symbol. Write it as the price files do.")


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


def _check(batches: Batches, undone: Mapping[int, int], batch_id: int) -> None:
    if batch_id not in batches:
        raise NotFoundError(f"There is no batch {batch_id}. See `minvar data batches`.")
    if batch_id in undone:
        raise ConflictError(
            f"Batch {batch_id} was reverted already, by batch {undone[batch_id]}. To bring it "
            f"back, run `minvar data revert {undone[batch_id]}`."
        )


def _of_one_file(batches: Batches, batch_id: int) -> list[int]:
    """The run of batches with this one's fingerprint. Later on, `--again` may repeat it."""
    fingerprint, ids = batches[batch_id]["fingerprint"], list(batches)
    group = [batch_id]
    for side in (ids[: ids.index(batch_id)][::-1], ids[ids.index(batch_id) + 1 :]):
        group += takewhile(
            lambda other: fingerprint and batches[other]["fingerprint"] == fingerprint, side
        )
    return sorted(group)


def _calendars(batches: Batches, reversal: Reversal) -> dict[str, str]:
    """Each symbol's calendar, by the newest file that remains."""
    files = [batch_id for batch_id in reversal.in_force if batches[batch_id]["reason"] is None]
    names = {batch_id: batches[batch_id]["calendar"] for batch_id in files}
    return reversal.rows.by_newest_batch(reversal.batch_ids, names)
