"""Whether a portfolio should decide now, on which day's data, and if not, why not."""

from dataclasses import dataclass
from datetime import date, timedelta

from sqlalchemy import Connection

from minvar.estimation.strategies import least_history
from minvar.formats import counted, name_some
from minvar.marketdata.schedule import Schedule
from minvar.store.decisions import latest_decision
from minvar.trading.mandate import Mandate
from minvar.trading.states import ADOPTED, Status
from minvar.workflows.setup.universe import common_start, with_full_history, without
from minvar.workflows.snapshot import Snapshot, why_not_as_of


class Waiting(Exception):  # noqa: N818 (no fault: the next data or command may end it)
    """A rebalance is due but cannot be made yet. The message gives the reason and the way out."""


@dataclass(frozen=True)
class Due:
    day: date
    mandate: Mandate
    """With the universe spelled out."""
    history_start: date
    notes: tuple[str, ...]


def next_rebalance(connection: Connection, snapshot: Snapshot) -> date | None:
    """The first day whose data calls for a decision. None: as soon as there is any.

    A rejection skips a rebalance. A blocked one is tried again on the next day's data, and an
    expired one at once.
    """
    latest, calendar = snapshot.latest, snapshot.calendar
    if latest is None:
        return None
    schedule = Schedule.parse(snapshot.mandate.every)
    if latest.status not in (Status.BLOCKED, Status.EXPIRED):
        return schedule.next_after(latest.day, calendar)
    retry = calendar.after(latest.day) if latest.status is Status.BLOCKED else latest.day
    # One that was asked for out of turn is not tried again unasked.
    anchor = latest_decision(connection, snapshot.portfolio.id, (*ADOPTED, Status.REJECTED))
    return max(retry, schedule.next_after(anchor.day, calendar)) if anchor else retry


def find_due(snapshot: Snapshot, earliest: date | None) -> Due:
    """What to decide on, given that a rebalance is called for from `earliest` on."""
    day = _decision_day(snapshot, earliest)
    mandate, notes = _resolve_universe(snapshot, day)
    start = _history_start(snapshot, mandate)
    _require_rows(snapshot, mandate, start, day)
    return Due(day, mandate, start, tuple(notes))


def _decision_day(snapshot: Snapshot, earliest: date | None) -> date:
    day, last_close = snapshot.data_day(snapshot.last_close), snapshot.last_close
    _require_sound_clock(snapshot)
    if day is None:
        raise Waiting(f"there is no data up to {last_close}. Load some with `minvar ingest FILE`.")
    if not snapshot.is_current(day, last_close) or (earliest and day < earliest):
        behind = snapshot.calendar.sessions_between(day, last_close)
        way_out = "Ingest newer data"
        if not why_not_as_of(snapshot):
            way_out += f", or step through old data with `minvar run --as-of {day}`"
        raise Waiting(
            f"the data is {'late' if behind == 1 else 'stale'}: it ends on {day}, and the last "
            f"close was {last_close}. {way_out}."
        )
    latest = snapshot.latest
    if latest and (day < latest.day or (day == latest.day and latest.status in ADOPTED)):
        raise Waiting(f"it has already decided on {latest.day}, and needs a later day's data.")
    return day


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
    mandate, panel = snapshot.mandate, snapshot.panel
    symbols, notes = snapshot.symbols, list[str]()
    if not symbols:
        symbols, notes = with_full_history(panel, snapshot.calendar, mandate.history_from, day)
        if not symbols:
            raise Waiting(
                f"no symbol has full history up to {day}. Ingest more, or choose with "
                "`minvar portfolio update --symbols` or `--history-from`."
            )
    delisted = panel.delistings(day).keys()
    if leaving := delisted & set(snapshot.adopted.mandate.symbols if snapshot.adopted else symbols):
        notes.append(f"Delisted, and so out of the universe: {name_some(leaving)}.")
    return without(mandate.model_copy(update={"symbols": symbols}), delisted), notes


def _history_start(snapshot: Snapshot, mandate: Mandate) -> date:
    if snapshot.adopted:
        then = snapshot.adopted.mandate
        # Older data that arrives later must not move the start of a running recursion.
        if (then.symbols, then.history_from) == (mandate.symbols, mandate.history_from):
            return snapshot.adopted.history_start
    start = common_start(snapshot.panel, mandate.symbols, mandate.history_from)
    if start is None:
        absent = [s for s in mandate.symbols if snapshot.panel.first_return_day(s) is None]
        raise Waiting(
            f"there are no returns for {name_some(absent)}. Ingest them, or use "
            "`minvar portfolio update --remove`."
        )
    return start


def _require_rows(snapshot: Snapshot, mandate: Mandate, start: date, day: date) -> None:
    calendar, spec, assets = snapshot.calendar, mandate.strategy, len(mandate.symbols)
    rows, needed = len(calendar.sessions(start, day)), least_history(spec)
    if rows < needed:
        ready = calendar.after(start - timedelta(days=1), needed)
        raise Waiting(
            f"it has {counted(rows, 'return')} from {start} to {day}, and needs {needed}: "
            f"enough on {ready}. Ingest more history, or use a shorter --window."
        )
    if snapshot.adopted and spec.name.startswith("non-overlapping"):
        since = snapshot.adopted.day
        if (fresh := calendar.sessions_between(since, day)) <= assets:
            raise Waiting(
                f"{spec.name} has {fresh} returns since {since} for {assets} assets, and needs "
                f"{assets + 1}: enough on {calendar.after(since, assets + 1)}."
            )
