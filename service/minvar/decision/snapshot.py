"""A portfolio, its decisions so far and the market, as plain values. The store fills them."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cached_property
from typing import Any

from minvar.decision.trigger import Cause, Verdict
from minvar.marketdata.calendar import Calendar, get_calendar
from minvar.marketdata.cells import LONGEST_HALT, has_row
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.listings import MarketView, view_on
from minvar.marketdata.panel import Panel
from minvar.marketdata.units import in_currency
from minvar.trading.mandate import Mandate
from minvar.trading.states import IN_FLIGHT, Status

BULKY = ("settings", "state", "details")
"""The fields of a decision that are JSON documents."""


@dataclass(frozen=True)
class Portfolio:
    """A row of `portfolios`: the settings, and the few facts that change."""

    id: int
    name: str
    created_at: datetime
    mandate: Mandate
    paused: bool
    cash: Decimal
    as_of: date | None
    actions_through: date | None
    actions_batch: int | None
    failure: str | None
    requested_after: int | None = None
    """The `Snapshot.answered_id` at the last request for a rebalance out of turn."""
    lost_protections: Mapping[str, Any] | None = None
    """What updates have taken away ("lost"), and the id of the approved decision then ("after")."""

    @property
    def closed(self) -> bool:
        return self.mandate.closed


@dataclass(frozen=True)
class Freeze:
    """Why a symbol is not traded, and what it is worth meanwhile."""

    reason: str
    """With the way out."""
    price: Decimal | None = None
    """The last trusted close, per share as the account counts them now."""
    priced_on: date | None = None
    counted_on: date | None = None
    """When its share count was last known to fit its prices."""

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Freeze":
        price, *days = (stored[key] for key in ("price", "priced_on", "counted_on"))
        return cls(
            stored["reason"],
            None if price is None else Decimal(price),
            *(None if day is None else date.fromisoformat(day) for day in days),
        )


@dataclass(frozen=True)
class WeightRow:
    """One symbol in a decision. Weights are fractions of equity less the cash buffer."""

    symbol: str
    previous_weight: float
    target_weight: float
    delta: float
    model_weight: float | None
    held_weight: float | None
    held_shares: Decimal
    price: Decimal | None
    risk_share: float | None = None
    """Its part of the forecast variance of the target weights. None under method revision 1."""


@dataclass(frozen=True)
class ChosenWeights:
    """What the next decision builds on."""

    target: Mapping[str, float]
    model: Mapping[str, float]
    """Of the symbols that were estimated."""

    def seen_in(self, view: MarketView, named_on: date) -> "ChosenWeights":
        """Under the view's names. The weight of a merged symbol has gone to its acquirer."""
        if not view.listings.claims:
            return self
        followed = defaultdict[str, float](float), defaultdict[str, float](float)
        for weights, sums in zip((self.target, self.model), followed, strict=True):
            for symbol, weight in weights.items():
                sums[view.successor(view.follow(symbol, named_on))] += weight
        return ChosenWeights(*map(dict, followed))


@dataclass(frozen=True)
class Decision:
    """A row of `decisions`. docs/audit.md describes its columns."""

    id: int
    portfolio_id: int
    day: date
    attempt: int
    created_at: datetime
    simulated: bool
    version: str
    batch_id: int
    previous_id: int | None
    history_start: date
    window_start: date
    window_rows: int
    psi: float | None
    relative_loss: float | None
    k: float | None
    beta0: float | None
    volatility_before: float | None
    volatility_after: float
    turnover: float
    equity: Decimal | None
    cash: Decimal
    ledger_id: int
    status: Status
    reason: str
    settings: Mapping[str, Any]
    state: Mapping[str, Any]
    details: Mapping[str, Any]
    volatility_scale: float | None = None
    volatility_low: float | None = None
    volatility_high: float | None = None

    @cached_property
    def mandate(self) -> Mandate:
        """The settings as they were then, with the universe spelled out."""
        return Mandate.from_stored(self.settings)

    @property
    def model_day(self) -> date:
        """Of the step that gave its model weights. Earlier than `day` only out of turn."""
        kept = self.details.get("model_day")
        return date.fromisoformat(kept) if kept else self.day

    @property
    def verdict(self) -> Verdict | None:
        """With `--every auto`: why it traded."""
        stored = self.details.get("verdict")
        if stored is None:
            return None
        return Verdict(stored["gain"], stored["threshold"], tuple(map(Cause, stored["causes"])))

    @property
    def left_out(self) -> tuple[str, ...]:
        """Symbols of the universe that lacked too many returns to be estimated."""
        return tuple(self.details.get("left_out", ()))

    @property
    def frozen(self) -> dict[str, Freeze]:
        """The symbols that it did not trade, for want of a trusted price."""
        return {s: Freeze.from_stored(one) for s, one in self.details.get("frozen", {}).items()}

    @cached_property
    def units(self) -> dict[str, Decimal]:
        """For each symbol whose stored prices it converted, the factor."""
        return {symbol: Decimal(n) for symbol, n in self.details.get("units", {}).items()}

    @property
    def broker_names(self) -> Mapping[str, str]:
        """Fixed when it was made, so that each attempt to send an order carries the same."""
        names: Mapping[str, str] = self.details.get("broker_names", {})
        return names

    @property
    def calendar(self) -> Calendar:
        """With the closures that were set when it was made."""
        return get_calendar(self.mandate.calendar, tuple(self.details["closures"]))

    @property
    def named_on(self) -> date:
        """The day whose tickers it uses."""
        return self.mandate.named_on or self.day

    def seen_in(self, view: MarketView) -> "Decision":
        """With its settings and its doubts under the view's names."""
        if not view.listings.claims:
            return self
        mandate = self.mandate.renamed(view.follow, self.named_on)
        doubts = {
            "left_out": sorted(view.follow(symbol, self.named_on) for symbol in self.left_out),
            "frozen": {
                view.follow(symbol, self.named_on): freeze
                for symbol, freeze in self.details.get("frozen", {}).items()
            },
        }
        return replace(self, settings=mandate.model_dump(), details={**self.details, **doubts})

    def with_status(self, status: Status, reason: str) -> "Decision":
        moved = replace(self, status=status, reason=reason)
        if "mandate" in vars(self):
            # The settings are the same, and slow to validate again.
            vars(moved)["mandate"] = self.mandate
        return moved

    def summary(self) -> dict[str, Any]:
        """All fields but the bulky ones."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in BULKY}


@dataclass(frozen=True)
class Review:
    """A row of `reviews`: a close at which `--every auto` looked, and found no reason to trade."""

    id: int
    portfolio_id: int
    day: date
    created_at: datetime
    version: str
    batch_id: int
    previous_id: int
    ledger_id: int
    history_start: date
    gain: float
    threshold: float
    volatility: float
    """The scaled forecast for a year, of the weights held."""
    equity: Decimal | None
    settings: Mapping[str, Any]
    """Only those that differ from the previous decision's."""
    details: Mapping[str, Any]

    def as_decision(self, previous: Decision) -> Decision:
        """The previous decision with this day's inputs, so that it can be replayed like one."""
        own = ("day", "version", "batch_id", "previous_id", "ledger_id", "history_start", "details")
        settings = {**previous.settings, **self.settings}
        return replace(previous, settings=settings, **{name: getattr(self, name) for name in own})


@dataclass(frozen=True)
class Snapshot:
    """One portfolio as it stands, and the trading day that it is on."""

    portfolio: Portfolio
    calendar: Calendar
    stored: Panel
    """Under the tickers of each row. Most code wants `panel`."""
    latest: Decision | None
    adopted: Decision | None
    """The newest approved decision: the recursion's state."""
    first_decided: date | None
    """The day of the first decision, where a ticker may since have changed hands."""
    answered: Decision | None
    """The newest decision that was approved or rejected."""
    last_close: date
    """By the clock, or the date of `--as-of`. No decision sees past it."""
    today: date
    """The day that orders and the account are on. Before `last_close` only while a portfolio
    rests where `--as-of` left it."""
    simulated: bool
    review: Review | None = None
    """With `--every auto`: the newest, unless a decision has been made since."""

    @cached_property
    def panel(self) -> MarketView:
        """The market data by instrument, under today's tickers and in the portfolio's currency."""
        converts = self.currency or self.takes_major_unit
        return view_on(
            in_currency(self.stored, self.currency) if converts else self.stored, self.today
        )

    @property
    def currency(self) -> str | None:
        """As set, or else as at the last approval: later facts never change what cash means."""
        approved = self.adopted.mandate.currency if self.adopted else None
        return self.portfolio.mandate.currency or approved

    @property
    def takes_major_unit(self) -> bool:
        """Whether its currency is still to be that of its instruments.

        A portfolio of the first method revision may have its cash in pence, like its prices.
        """
        mandate = self.portfolio.mandate
        return not (mandate.currency or self.adopted) and mandate.method_revision > 1

    @cached_property
    def mandate(self) -> Mandate:
        """The portfolio's settings, under today's tickers."""
        return _followed(self.portfolio.mandate, self.first_decided or self.today, self.panel)

    @cached_property
    def previous(self) -> Decision | None:
        """The `adopted` decision, with its settings and its doubts under today's tickers."""
        return self.adopted and self.adopted.seen_in(self.panel)

    @property
    def answered_id(self) -> int:
        return self.answered.id if self.answered else 0

    @property
    def requested(self) -> bool:
        """Whether a rebalance was asked for, and none has been approved or rejected since."""
        return self.portfolio.requested_after == self.answered_id

    @property
    def lost_protections(self) -> list[str]:
        """Those that updates took away since the last approval. The next must be a person's."""
        lost, since = self.portfolio.lost_protections, self.adopted.id if self.adopted else 0
        return list(lost["lost"]) if lost and lost["after"] == since else []

    @property
    def needs_approval(self) -> bool:
        return self.portfolio.mandate.approval == "manual" or bool(self.lost_protections)

    @property
    def in_flight(self) -> Decision | None:
        return self.latest if self.latest and self.latest.status in IN_FLIGHT else None

    @property
    def symbols(self) -> tuple[str, ...]:
        """The universe, delisted symbols included. Empty while it is still to be chosen."""
        return self.mandate.symbols or (self.previous.mandate.symbols if self.previous else ())

    def settled(self, mandate: Mandate) -> Mandate:
        """With the kind of universe, and a fixed one's symbols, as at the last approval."""
        if self.previous is None:
            return mandate
        then = self.previous.mandate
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


def _followed(mandate: Mandate, first_day: date, view: MarketView) -> Mandate:
    """A holding that is kept apart stays so through a merger, and so does what it spins off."""
    if not view.listings.claims:
        return mandate
    mandate = mandate.renamed(view.follow, first_day)
    kept = set(mandate.constraints.do_not_trade)
    since = mandate.named_on or first_day
    for action in view.actions(since, view.named_on or since) if kept else ():
        if action.symbol in kept:
            kept.update(new for new in action.successors if new not in mandate.symbols)
    rules = replace(mandate.constraints, do_not_trade=tuple(sorted(kept)))
    return mandate.model_copy(update={"constraints": rules})
