"""Which symbols a portfolio estimates from, and over which days."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date

from minvar.errors import SettingsError
from minvar.formats import name_some
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.panel import Panel, default_universe
from minvar.trading.mandate import Mandate


def with_full_history(
    panel: Panel, calendar: Calendar, history_from: date | None, day: date
) -> tuple[tuple[str, ...], list[str]]:
    """The default universe on `day`, and notes on what it leaves out."""
    if panel.first_day is None:
        return (), []
    sessions = calendar.sessions(max(panel.first_day, history_from or date.min), day)
    return default_universe(panel, sessions) if len(sessions) else ((), [])


def common_start(panel: Panel, symbols: Sequence[str], history_from: date | None) -> date | None:
    """The first day on which all the symbols have a return; None if one has none at all."""
    firsts = [panel.first_return_day(symbol) for symbol in symbols]
    if None in firsts:
        return None
    return max(filter(None, [*firsts, history_from]))


def without(mandate: Mandate, gone: Collection[str]) -> Mandate:
    """Take symbols out of the universe, of the bounds, and of a target given by weights."""
    if not gone:
        return mandate
    symbols = tuple(symbol for symbol in mandate.symbols if symbol not in gone)
    if not symbols:
        raise SettingsError("No symbol would be left. Add some with `portfolio update --add`.")
    strategy = mandate.strategy
    if not isinstance(strategy.target, str):
        kept = {s: weight for s, weight in strategy.target.items() if s not in gone}
        if (total := sum(kept.values())) <= 0:
            raise SettingsError(
                f"Without {name_some(gone)} the target has no weight left. Give a new --target."
            )
        strategy = replace(strategy, target={s: weight / total for s, weight in kept.items()})
    bounds = {s: bound for s, bound in mandate.constraints.bounds.items() if s not in gone}
    constraints = replace(mandate.constraints, bounds=bounds)
    return mandate.model_copy(
        update={"symbols": symbols, "strategy": strategy, "constraints": constraints}
    )
