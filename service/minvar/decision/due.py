"""Whether a portfolio should decide now, on which day's data, and if not, why not."""

from dataclasses import dataclass
from datetime import date, timedelta
from itertools import compress

from minvar.decision.decide import Universe, Waiting
from minvar.decision.instruments import with_instrument_limits
from minvar.decision.snapshot import Snapshot
from minvar.decision.universe import (
    candidates,
    choose_universe,
    estimable,
    fewest_symbols,
    history_start,
    limited_to,
    listed_on,
    rows_to_judge,
    without,
)
from minvar.estimation.strategies import least_history
from minvar.formats import counted, name_some
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.history import Market, StoredHistory
from minvar.marketdata.panel import Panel
from minvar.marketdata.problems import explain_for_store
from minvar.marketdata.schedule import Schedule
from minvar.trading.mandate import Mandate
from minvar.trading.states import ADOPTED, Status


class LateData(Waiting):
    """The data does not reach the last close."""

    def __init__(self, message: str, ends: date) -> None:
        super().__init__(message)
        self.ends = ends


@dataclass(frozen=True)
class Due:
    """The day and the universe of the decision to be made."""

    day: date
    universe: Universe
    history_start: date
    notes: tuple[str, ...] = ()
    keeps_model: bool = False
    """It comes out of turn, too soon for the strategy to take another step."""

    @property
    def mandate(self) -> Mandate:
        """With the universe spelled out."""
        return self.universe.mandate


def next_rebalance(snapshot: Snapshot) -> date | None:
    """The first day whose data calls for a decision. None: as soon as there is any.

    A rejection skips a rebalance. A blocked one is tried again on the next day's data, and an
    expired one at once. So is one that was asked for, and a closed portfolio's sale.
    """
    latest, calendar, closed = snapshot.latest, snapshot.calendar, snapshot.mandate.closed
    if latest is None:
        return None
    if snapshot.requested or (closed and not latest.mandate.closed):
        return calendar.after(latest.day) if latest.status is Status.BLOCKED else latest.day
    schedule = Schedule.parse("daily" if closed else snapshot.mandate.every)
    if snapshot.review:
        return schedule.next_after(snapshot.review.day, calendar)
    if latest.status not in (Status.BLOCKED, Status.EXPIRED):
        return schedule.next_after(latest.day, calendar)
    retry = calendar.after(latest.day) if latest.status is Status.BLOCKED else latest.day
    answered = snapshot.answered
    return max(retry, schedule.next_after(answered.day, calendar)) if answered else retry


def find_due(snapshot: Snapshot, earliest: date | None) -> Due:
    """What to decide on, given that a rebalance is called for from `earliest` on."""
    day = _decision_day(snapshot, earliest)
    named_on = {"named_on": snapshot.panel.named_on}
    if snapshot.mandate.closed:
        # With no universe, all that is held lies outside it, and is sold.
        nothing = {"symbols": (), "members": ()}
        return Due(day, Universe(snapshot.mandate.model_copy(update=named_on | nothing)), day)
    mandate, notes = _resolve_universe(snapshot, day)
    mandate = mandate.model_copy(update=named_on)
    mandate, on_instruments = with_instrument_limits(mandate, snapshot.panel.instruments)
    start = _history_start(snapshot, mandate)
    _require_rows(snapshot, mandate, start, day)
    too_soon = _why_too_soon(snapshot, mandate, day)
    if too_soon and not snapshot.requested:
        raise Waiting(too_soon)
    notes += on_instruments + [f"The model weights are kept: {too_soon}"] * bool(too_soon)
    left_out = _left_out(snapshot, mandate, snapshot.calendar.sessions(start, day))
    return Due(day, Universe(mandate, left_out), start, tuple(notes), bool(too_soon))


def stored_sessions(mandate: Mandate, panel: Panel, calendar: Calendar, day: date) -> Days:
    """The trading days up to `day` that the mandate may read."""
    first = max(panel.first_day or day + timedelta(days=1), mandate.history_from or date.min)
    return calendar.sessions(first, day)


def listed_symbols(mandate: Mandate, panel: Panel, calendar: Calendar, day: date) -> list[str]:
    """A listed universe on `day`."""
    symbols = candidates(mandate, set(panel.symbols) - panel.delistings(day).keys())
    if not symbols or not len(sessions := stored_sessions(mandate, panel, calendar, day)):
        return []
    history = StoredHistory(panel, symbols, sessions, calendar, mandate.zero_halts)
    market = Market.of_stored(history, rows_to_judge(mandate.strategy, 0))
    return list(compress(symbols, listed_on(mandate, market, len(market.returns))))


def _decision_day(snapshot: Snapshot, earliest: date | None) -> date:
    day, last_close = snapshot.decision_day(snapshot.last_close), snapshot.last_close
    _require_sound_clock(snapshot)
    if day is None:
        raise Waiting(f"there is no data up to {last_close}. Load some with `minvar ingest FILE`.")
    is_current, is_lagging = snapshot.is_current(day, last_close), snapshot.mandate.data_lag > 0
    if is_current and is_lagging and earliest and day < earliest:
        raise Waiting(f"the data ends on {day}, and the next decision needs that of {earliest}.")
    if not is_current or (earliest and day < earliest):
        behind = snapshot.calendar.sessions_between(day, last_close)
        raise LateData(
            f"the data is {'late' if behind == 1 else 'stale'}: it ends on {day}, and the last "
            f"close was {last_close}. Ingest newer data.",
            day,
        )
    latest, asked = snapshot.latest, snapshot.requested or snapshot.mandate.closed
    repeats = latest and day == latest.day and latest.status in ADOPTED
    if latest and (day < latest.day or (repeats and not asked)):
        raise already_decided(latest.day)
    return day


def already_decided(day: date) -> Waiting:
    return Waiting(f"it has already decided on {day}, and needs a later day's data.")


def _require_sound_clock(snapshot: Snapshot) -> None:
    """Ingest takes no day before its close, so later data shows that the clock was set back."""
    newest = None if snapshot.simulated else snapshot.data_day(date.max)
    # Another exchange may be a day ahead.
    if newest and newest > snapshot.calendar.after(snapshot.last_close):
        raise Waiting(
            f"the data reaches {newest}, but by this machine's clock the last close was "
            f"{snapshot.last_close}. Set the clock right."
        )


def _resolve_universe(snapshot: Snapshot, day: date) -> tuple[Mandate, list[str]]:
    panel, before = snapshot.panel, snapshot.previous.mandate.symbols if snapshot.previous else ()
    sessions = stored_sessions(snapshot.mandate, panel, snapshot.calendar, day)
    mandate, notes = choose_universe(snapshot.settled(snapshot.mandate), panel, sessions)
    delisted = panel.delistings(day).keys()
    if leaving := delisted & set(before or mandate.symbols):
        notes.append(f"Delisted, and so out of the universe: {name_some(leaving)}.")
    if mandate.universe == "listed":
        symbols = listed_symbols(mandate, panel, snapshot.calendar, day)
        fewest = 1 if before else fewest_symbols(mandate, len(candidates(mandate, panel.symbols)))
        if len(symbols) < max(1, fewest):
            raise Waiting(
                f"{counted(len(symbols), 'symbol')} on {day} can be in the universe: each needs "
                f"{least_history(mandate.strategy)} returns and current data. Ingest more, or use "
                "a shorter --window."
            )
        changes = {"Entered": {*symbols} - {*before}, "Left": {*before} - {*symbols, *delisted}}
        notes += [
            f"{how} the universe: {name_some(who)}."
            for how, who in changes.items()
            if before and who
        ]
        return limited_to(mandate, symbols), notes
    if not mandate.symbols:
        raise Waiting(
            f"no symbol has full history up to {day}. Ingest more, or choose with "
            "`minvar portfolio update --symbols` or `--history-from`."
        )
    return without(mandate, delisted), notes


def _history_start(snapshot: Snapshot, mandate: Mandate) -> date:
    def basis(of: Mandate) -> object:
        return of.symbols, of.history_from, of.takes_own_histories

    # Older data that arrives later must not move the start of a running recursion.
    if snapshot.previous and basis(snapshot.previous.mandate) == basis(mandate):
        return snapshot.previous.history_start
    start = history_start(mandate, snapshot.panel, mandate.symbols)
    if start is None:
        absent = [s for s in mandate.symbols if snapshot.panel.first_return_day(s) is None]
        raise Waiting(
            f"there are no returns for {name_some(absent)}. Ingest them, or use "
            "`minvar portfolio update --remove`."
        )
    return start


def _left_out(snapshot: Snapshot, mandate: Mandate, sessions: Days) -> tuple[str, ...]:
    spec, symbols = mandate.strategy, mandate.symbols
    if mandate.zero_halts or spec.name == "adaptive":
        return ()
    history = StoredHistory(snapshot.panel, symbols, sessions, snapshot.calendar)
    recent = history[-rows_to_judge(spec, len(symbols)) :]
    return tuple(compress(symbols, ~estimable(spec, recent)))


def _require_rows(snapshot: Snapshot, mandate: Mandate, start: date, day: date) -> None:
    calendar, spec = snapshot.calendar, mandate.strategy
    if mandate.takes_own_histories:
        start = max(start, *filter(None, map(snapshot.panel.first_return_day, mandate.symbols)))
    rows, needed = len(calendar.sessions(start, day)), least_history(spec)
    if rows < needed:
        ready = calendar.after(start - timedelta(days=1), needed)
        raise Waiting(
            f"it has {counted(rows, 'return')} from {start} to {day}, and needs {needed}: "
            f"enough on {ready}. Ingest more history, or use a shorter --window."
        )


def _why_too_soon(snapshot: Snapshot, mandate: Mandate, day: date) -> str | None:
    """Why a recursion cannot take another step yet, if so."""
    adopted, calendar, name = snapshot.adopted, snapshot.calendar, mandate.strategy.name
    if adopted is None or adopted.mandate.closed or not mandate.has_recursion:
        return None
    since, assets = adopted.model_day, len(mandate.symbols)
    fresh = calendar.sessions_between(since, day)
    if name.startswith("non-overlapping") and fresh <= assets:
        return (
            f"{name} has {fresh} returns since {since} for {assets} assets, and needs "
            f"{assets + 1}: enough on {calendar.after(since, assets + 1)}."
        )
    return None if fresh else f"no return has come since {since}."


def require_clean_data(snapshot: Snapshot, due: Due, checked_through: date | None = None) -> None:
    """Only a portfolio with `--doubts wait` needs it."""
    first = checked_through + timedelta(days=1) if checked_through else due.history_start
    waits = due.mandate.doubts == "wait" and not due.mandate.closed
    if waits and len(sessions := snapshot.calendar.sessions(first, due.day)):
        history = StoredHistory(snapshot.panel, due.mandate.symbols, sessions, snapshot.calendar)
        if problems := explain_for_store(history, least_history(due.mandate.strategy)):
            raise Waiting(problems)
