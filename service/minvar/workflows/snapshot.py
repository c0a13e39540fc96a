"""One portfolio as it stands, and the trading day that it is on."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

from sqlalchemy import Connection

from minvar.brokers.registry import broker_class
from minvar.errors import ConflictError
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.cells import LONGEST_HALT, has_row
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.panel import Panel
from minvar.store.decisions import Decision, latest_and_adopted
from minvar.store.portfolios import Portfolio, get_portfolio
from minvar.trading.mandate import Mandate
from minvar.trading.states import IN_FLIGHT
from minvar.workflows.service import Service


@dataclass(frozen=True)
class Snapshot:
    portfolio: Portfolio
    calendar: Calendar
    panel: Panel
    latest: Decision | None
    adopted: Decision | None
    """The newest approved decision: the recursion's state."""
    last_close: date
    """By the clock, or the date of `--as-of`. No decision sees past it."""
    today: date
    """The day that orders and the account are on. Before `last_close` only while a portfolio
    rests where `--as-of` left it."""
    simulated: bool

    @property
    def mandate(self) -> Mandate:
        return self.portfolio.mandate

    @property
    def in_flight(self) -> Decision | None:
        return self.latest if self.latest and self.latest.status in IN_FLIGHT else None

    @property
    def symbols(self) -> tuple[str, ...]:
        """The universe, delisted symbols included. Empty while it is still to be chosen."""
        return self.mandate.symbols or (self.adopted.mandate.symbols if self.adopted else ())

    def settled(self, mandate: Mandate) -> Mandate:
        """With the kind of universe, and a fixed one's symbols, as at the last approval."""
        if self.adopted is None:
            return mandate
        then = self.adopted.mandate
        kind = "listed" if mandate.members else mandate.universe or then.universe or "fixed"
        symbols = mandate.symbols or (then.symbols if kind == "fixed" else ())
        return mandate.model_copy(update={"universe": kind, "symbols": symbols})

    def decision_day(self, through: date) -> date | None:
        """The data's day, or with a `data_lag` the newest on which no symbol is still to come."""
        newest = self.data_day(through)
        if newest is None or not self.mandate.data_lag or self.mandate.method_revision == 1:
            return newest
        recent = self.calendar.sessions(newest - timedelta(days=4 * LONGEST_HALT), newest)
        days = recent[[self.is_current(day, through) for day in recent.tolist()]]
        symbols = self.symbols or self.panel.symbols
        present = has_row(self.panel.cells(symbols, days, "quality"))
        shut = StoredHistory(self.panel, symbols, days, self.calendar).holidays(days)
        whole = days[(present | shut)[:, present.any(axis=0)].all(axis=1)].tolist()
        found: date = whole[-1] if whole else newest
        return found

    def data_day(self, through: date) -> date | None:
        """The newest trading day up to `through` with data for the portfolio."""
        newest = self.panel.newest_day(self.symbols, through)
        return newest and self.calendar.on_or_before(newest)

    def booking_day(self, now: datetime) -> date:
        return self.today if self.simulated else self.calendar.local_date(now)

    def is_current(self, day: date, last_close: date) -> bool:
        return self.calendar.sessions_between(day, last_close) <= self.mandate.data_lag


def take_snapshot(service: Service, connection: Connection, name: str) -> Snapshot:
    """For commands on an account: a portfolio stays on the date where `--as-of` left it."""
    portfolio = get_portfolio(connection, name)
    calendar = service.calendar(portfolio.mandate.calendar)
    latest, adopted = latest_and_adopted(connection, portfolio.id)
    last_close = calendar.last_closed(service.clock())
    return Snapshot(
        portfolio,
        calendar,
        service.market.current(connection),
        latest,
        adopted,
        last_close,
        today=portfolio.as_of or last_close,
        simulated=portfolio.as_of is not None,
    )


def refreshed(connection: Connection, snapshot: Snapshot) -> Snapshot:
    """The portfolio as it is now, on the same day and the same market data."""
    portfolio = get_portfolio(connection, snapshot.portfolio.name)
    latest, adopted = latest_and_adopted(connection, portfolio.id)
    return replace(snapshot, portfolio=portfolio, latest=latest, adopted=adopted)


def snapshot_for_run(
    service: Service, connection: Connection, name: str, as_of: date | None = None
) -> Snapshot:
    """On the evening of `as_of`; without it, on the clock's day as soon as the data is current."""
    found = take_snapshot(service, connection, name)
    if as_of is not None:
        day = _checked_as_of(found, as_of)
        return replace(found, last_close=day, today=day, simulated=True)
    if found.simulated:
        newest = found.data_day(found.last_close)
        if newest and found.is_current(newest, found.last_close):
            return replace(found, today=found.last_close, simulated=False)
    return found


def why_not_as_of(snapshot: Snapshot) -> str | None:
    broker, latest = snapshot.mandate.broker, snapshot.latest
    if broker_class(broker).reaches_real_account:
        return f"--as-of never reaches a real account, and the broker is {broker}."
    if broker != "paper" and latest and not latest.simulated:
        return f"--as-of would send orders at old prices to a {broker} broker that is in live use."
    return None


def _checked_as_of(found: Snapshot, as_of: date) -> date:
    portfolio = found.portfolio
    if reason := why_not_as_of(found):
        raise ConflictError(f"{reason} Use a paper portfolio, or `minvar backtest`.")
    day = found.calendar.on_or_before(as_of)
    if day > found.last_close:
        raise ConflictError(
            f"--as-of {as_of} is still to come: the last close was {found.last_close}."
        )
    reached = max(found.latest.day if found.latest else day, portfolio.actions_through or day)
    if found.latest and portfolio.as_of:
        # A date beyond the data was waited at, but not reached.
        reached = max(reached, found.data_day(portfolio.as_of) or day)
    if day < reached:
        raise ConflictError(
            f"--as-of never goes backward, and {portfolio.name} has reached {reached}. See the "
            "past with `minvar weights --date`, or create another portfolio."
        )
    return day
