"""The doubts about stored market data: what each is, whom it touches, and which rulings fit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, Literal
from weakref import WeakKeyDictionary

from sqlalchemy import Connection

from minvar.decision.decide import Universe, Waiting
from minvar.decision.due import Due, find_due, stored_sessions
from minvar.decision.snapshot import Snapshot
from minvar.decision.universe import candidates, choose_universe, history_start
from minvar.errors import ConflictError, DataError, EstimationError, InfeasibleError, SettingsError
from minvar.marketdata import coverage
from minvar.marketdata.action_checks import Cause, HeldAction
from minvar.marketdata.cells import Quality
from minvar.marketdata.listings import MarketView, view_on
from minvar.marketdata.wording import CAUSES, name_held
from minvar.store.ledger import load_account
from minvar.store.portfolios import portfolio_names
from minvar.workflows.access import snapshot_for_run
from minvar.workflows.corporate_actions import unruled_actions
from minvar.workflows.rebalance import gather_inputs
from minvar.workflows.rulings import RulingKind
from minvar.workflows.service import Service

Effect = Literal["waits", "frozen", "not booked", "set aside"]
"""What a doubt does to a portfolio, the gravest first."""

_FITTING: dict[str, tuple[RulingKind, ...]] = {
    Quality.CLOSED_DAY.label: (),
    Quality.NO_OVERLAP.label: ("accept", "replace"),
    Quality.AFTER_SUSPECT.label: (),
    Quality.CONTRADICTED.label: ("action", "accept", "replace"),
    Quality.JUMP.label: ("action", "accept", "replace", "spin-off"),
    Quality.STALE.label: ("accept", "replace"),
    Quality.CONFLICT.label: ("accept", "replace"),
    Quality.IMPOSSIBLE.label: ("replace", "accept"),
    Quality.SUSPECT_CLOSE.label: ("action", "accept", "replace"),
    Quality.OTHER_UNIT.label: ("accept", "replace"),
    **dict.fromkeys(Cause, ("action", "accept")),
    Cause.ODD_FACTOR: ("spin-off", "action", "accept"),
}
_EXPLANATIONS = {kind.label: words for kind, words in CAUSES.items()} | {
    Quality.CLOSED_DAY.label: "the row is dated on a day when the market was shut"
}


@dataclass(frozen=True)
class Doubt:
    """A value in quarantine, or a split or dividend that is held."""

    symbol: str
    day: date
    cause: str
    """As `minvar data quarantine` shows it."""
    simple_return: float | None
    close: float | None
    previous_close: float | None
    explanation: str
    held: bool
    """True for a split or a dividend."""
    holds_split: bool
    rulings: Sequence[RulingKind]
    """The kinds that can settle it, the likeliest first. Empty if a ruling on it would not."""
    effects: Mapping[str, Effect] = field(default_factory=dict)
    """By the name of each portfolio that it touches."""

    @property
    def portfolios(self) -> list[str]:
        return list(self.effects)


# Finding them reads every cell, and a view never changes.
_found: WeakKeyDictionary[MarketView, dict[bool, list[Doubt]]] = WeakKeyDictionary()


def list_doubts(
    service: Service,
    connection: Connection,
    closed_days: bool = False,
    *,
    symbol: str | None = None,
    portfolios: Sequence[str] | None = None,
) -> list[Doubt]:
    """By day, under the newest tickers. With `closed_days`, the rows held from those instead.

    The effects are worked out for the `portfolios`, by default all.
    """
    view = view_on(service.market.current(connection), date.max)
    kept = _found.setdefault(view, {})
    if closed_days not in kept:
        held = {(one.action.symbol, one.action.day, one.cause.value): one for one in view.held()}
        rows = coverage.quarantine(view, closed_days=closed_days)
        kept[closed_days] = [_doubt(r, held.get((r["symbol"], r["day"], r["cause"]))) for r in rows]
    doubts = [doubt for doubt in kept[closed_days] if symbol in (None, doubt.symbol)]
    if closed_days or not doubts:
        return doubts
    effects = defaultdict[int, dict[str, Effect]](dict)
    for name in portfolio_names(connection) if portfolios is None else portfolios:
        # A portfolio's other faults, which `status` tells, must not hide the doubts.
        with suppress(ConflictError, DataError, EstimationError, InfeasibleError, SettingsError):
            exposure = _Exposure(connection, snapshot_for_run(service, connection, name), view)
            for place, doubt in enumerate(doubts):
                if (doubt.held or doubt.symbol in exposure.symbols) and (e := exposure.to(doubt)):
                    effects[place][name] = e
    return [replace(d, effects=effects[i]) if i in effects else d for i, d in enumerate(doubts)]


class _Exposure:
    """Which data a portfolio depends on, under the newest tickers."""

    def __init__(self, connection: Connection, snapshot: Snapshot, view: MarketView) -> None:
        self._connection, self._snapshot, self._view = connection, snapshot, view
        mandate, previous = snapshot.mandate, snapshot.previous
        universe = () if mandate.closed else _universe(snapshot)
        if previous and previous.mandate.history_from == mandate.history_from:
            self._since = previous.history_start
        else:
            start = history_start(mandate, snapshot.panel, universe) if universe else None
            self._since = start or mandate.history_from or date.min
        self._decided = previous.day if previous else date.min
        self._universe = set(map(self._named, universe))
        account = load_account(connection, snapshot.portfolio.id)
        self._holdings = set(map(self._named, account.positions))
        self.symbols = self._universe | self._holdings

    def to(self, doubt: Doubt) -> Effect | None:
        symbol, day, cause, held = doubt.symbol, doubt.day, doubt.cause, doubt.held
        if day > self._snapshot.today:
            return None
        waits = self._snapshot.mandate.doubts == "wait"
        estimated = symbol in self._universe and day >= self._since
        valued = symbol in self._holdings and day > self._decided
        unbooked = held and (symbol, day) in self._unbooked
        if waits:
            if unbooked if held else estimated or (valued and cause == Quality.JUMP.label):
                return "waits"
        elif symbol in self.symbols:
            trusted, too_many = self._frozen
            if day > trusted.get(symbol, date.max):
                return "waits" if too_many else "frozen"
        if held:
            return "not booked" if unbooked else None
        return "set aside" if estimated or valued else None

    def _named(self, symbol: str) -> str:
        return self._view.follow(symbol, self._snapshot.panel.named_on or self._snapshot.today)

    @cached_property
    def _unbooked(self) -> set[tuple[str, date]]:
        unruled = unruled_actions(self._connection, self._snapshot)
        return {(self._named(held.action.symbol), held.action.day) for held in unruled}

    @cached_property
    def _frozen(self) -> tuple[dict[str, date], bool]:
        """On the newest data: each frozen symbol's last trusted day, and if they stop all trade."""
        snapshot, previous = self._snapshot, self._snapshot.previous
        day, trusted = snapshot.decision_day(snapshot.today), {}
        try:
            if previous and day and not snapshot.mandate.closed:
                due = Due(day, Universe(previous.mandate, previous.left_out), self._since)
            else:
                due = find_due(snapshot, None)
            inputs = gather_inputs(self._connection, snapshot, due)
            trusted = {self._named(s): f.priced_on or date.min for s, f in inputs.frozen.items()}
            inputs.require_sure_equity()
        except (Waiting, DataError):
            # Before that, it waits for something else, which `status` tells.
            return trusted, bool(trusted)
        return trusted, False


def _universe(snapshot: Snapshot) -> Sequence[str]:
    """With all that can enter a listed one, and before the first rebalance all that it may take."""
    mandate, panel = snapshot.settled(snapshot.mandate), snapshot.panel
    # While no universe can be chosen, any symbol may end up in it. `status` tells why.
    with suppress(DataError):
        sessions = stored_sessions(mandate, panel, snapshot.calendar, snapshot.today)
        mandate, _ = choose_universe(mandate, panel, sessions)
    return candidates(mandate, panel.symbols)


def _doubt(row: Mapping[str, Any], held: HeldAction | None) -> Doubt:
    symbol, day, cause = row["symbol"], row["day"], row["cause"]
    return Doubt(
        symbol,
        day,
        cause,
        row["return"],
        row["close"],
        row["previous_close"],
        f"{name_held(held)} is not booked: {held.evidence}" if held else _EXPLANATIONS[cause],
        held is not None,
        held is not None and held.holds_split,
        _FITTING[cause],
    )
