"""Building a portfolio's settings, and refusing those that could never work."""

from collections.abc import Collection, Mapping
from datetime import date, timedelta
from typing import Any

from minvar.brokers.registry import broker_class
from minvar.decision.universe import (
    candidates,
    check_listed,
    choose_universe,
    history_start,
    limited_to,
)
from minvar.errors import SettingsError
from minvar.estimation.constraints import check_constraints
from minvar.estimation.strategies import check_schedule, check_spec, check_target, least_history
from minvar.formats import name_some
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.calendar_fit import calendar_of
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.panel import Panel
from minvar.marketdata.problems import explain_for_store
from minvar.marketdata.schedule import Schedule
from minvar.trading.mandate import Mandate
from minvar.workflows.connect import open_broker
from minvar.workflows.deciding.due import listed_symbols, stored_sessions
from minvar.workflows.service import Service

_REQUIRED_LIMITS = {
    "order_value": "--limit-order-value",
    "turnover": "--limit-turnover",
    "gross": "--limit-gross",
}


def amend(mandate: Mandate, changes: Mapping[str, Any]) -> Mandate:
    """Apply changes given by dotted path, such as {"strategy.window": 500}."""
    settings = mandate.model_dump()
    for path, value in changes.items():
        section, _, key = path.rpartition(".")
        (settings[section] if section else settings)[key] = value
    settings["symbols"] = sorted(set(settings["symbols"]))
    if "broker" in changes and changes["broker"] != mandate.broker:
        settings["broker_options"] = changes.get("broker_options", {})
        if "approval" not in changes and broker_class(changes["broker"]).reaches_real_account:
            settings["approval"] = "manual"
    return Mandate.new(settings)


def check_mandate(
    service: Service, mandate: Mandate, panel: Panel, held: Collection[str] = ()
) -> None:
    """What depends on data that has not arrived yet is checked by the first run instead."""
    check_spec(mandate.strategy, live=True)
    Schedule.parse(mandate.every)
    calendar = service.calendar(mandate.calendar)
    _check_execution(service, mandate)
    named = [*mandate.symbols, *mandate.constraints.do_not_trade]
    if odd := [symbol for symbol in named if not symbol.isprintable()]:
        raise SettingsError(f"{odd[0]!r} is not a symbol.")
    if panel.symbols:
        check_known(mandate, {*panel.symbols, *held})
    today = calendar.last_closed(service.clock())
    chosen = chosen_on_newest_data(service, mandate, panel)[0]
    if chosen.universe == "listed" and panel.symbols:
        check_listed(chosen, panel.symbols)
        newest = min(today, panel.last_day or today)
        symbols = listed_symbols(chosen, panel, calendar, newest)
        chosen = limited_to(chosen, symbols) if symbols else amend(chosen, {"symbols": ()})
    if chosen.symbols:
        check_fit(chosen, calendar, today)


def chosen_on_newest_data(
    service: Service, mandate: Mandate, panel: Panel
) -> tuple[Mandate, list[str]]:
    """The universe that the mandate would get today, and notes on that choice."""
    calendar = service.calendar(mandate.calendar)
    newest = min(calendar.last_closed(service.clock()), panel.last_day or date.max)
    return choose_universe(mandate, panel, stored_sessions(mandate, panel, calendar, newest))


def with_calendar_of_data(service: Service, mandate: Mandate, panel: Panel) -> Mandate:
    """The calendar, perhaps of several exchanges, by which the portfolio's symbols are stored."""

    def following(symbols: Collection[str]) -> Mandate:
        return amend(mandate, {"calendar": calendar_of(panel, symbols, mandate.calendar)})

    widest = following(candidates(mandate, panel.symbols))
    chosen = chosen_on_newest_data(service, widest, panel)[0].symbols
    return following(chosen) if chosen else widest


def check_known(mandate: Mandate, known: set[str]) -> None:
    """A misspelt do-not-trade symbol would otherwise be traded."""
    if unknown := {*mandate.symbols, *mandate.constraints.do_not_trade} - known:
        raise SettingsError(
            f"There is no data or holding for {name_some(unknown)}. `minvar data list` shows "
            "the symbols. Ingest their prices, or import the positions, first."
        )


def check_fit(mandate: Mandate, calendar: Calendar, day: date) -> None:
    """Whether the strategy and the constraints can work on the mandate's symbols."""
    longest_gap = Schedule.parse(mandate.every).longest_gap(calendar, day)
    check_target(mandate.strategy, mandate.symbols)
    check_schedule(mandate.strategy, len(mandate.symbols), longest_gap)
    check_constraints(mandate.universe_constraints, mandate.symbols)


def check_newcomers(
    mandate: Mandate, newcomers: Collection[str], panel: Panel, calendar: Calendar, day: date
) -> None:
    spec = mandate.strategy
    if gone := set(newcomers) & panel.delistings(day).keys():
        raise SettingsError(f"{name_some(gone)} cannot be added: delisted.")
    needed = least_history(spec)
    if "overlapping" in spec.name:
        # The first sample of a recursion must also be longer than the universe is wide.
        needed = max(needed, needed - spec.window + len(mandate.symbols) + 1)
    starts = {symbol: history_start(mandate, panel, [symbol]) for symbol in newcomers}
    if empty := [symbol for symbol, start in starts.items() if start is None]:
        raise SettingsError(f"There are no returns for {name_some(empty)} yet. Ingest them first.")
    start, youngest = max((start, symbol) for symbol, start in starts.items() if start)
    if (rows := len(calendar.sessions(start, day))) < needed:
        raise SettingsError(
            f"{youngest} has {rows} returns up to {day}, and {spec.name} needs {needed}. It will "
            f"qualify on {calendar.after(start - timedelta(days=1), needed)}. Nothing was changed."
        )
    sessions = calendar.sessions(history_start(mandate, panel, mandate.symbols) or start, day)
    history = StoredHistory(panel, sorted(newcomers), sessions, calendar)
    if mandate.doubts == "wait" and (problems := explain_for_store(history)):
        raise SettingsError(f"Nothing was changed. {problems}")


def _check_execution(service: Service, mandate: Mandate) -> None:
    if mandate.sizing.fractional and mandate.sizing.lot != 1:
        raise SettingsError("Give --lot or --fractional, not both.")
    if broker_class(mandate.broker).reaches_real_account:
        unset = [f for name, f in _REQUIRED_LIMITS.items() if getattr(mandate.limits, name) is None]
        if unset:
            raise SettingsError(
                f"The {mandate.broker} broker reaches a real account, so it needs limits. "
                f"Give {', '.join(unset)}."
            )
    # A broker checks its options and credentials when it is made.
    with open_broker(service, mandate):
        pass
