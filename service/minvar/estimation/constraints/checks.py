"""Refuses constraints that are nonsense or can never hold, before any price is seen."""

import math
from collections.abc import Sequence

from minvar.errors import InfeasibleError, SettingsError
from minvar.estimation.constraints.rules import list_rules, require_feasible
from minvar.estimation.spec import Constraints


def check_constraints(constraints: Constraints, symbols: Sequence[str]) -> None:
    _check_symbols(constraints, symbols)
    _check_range("", constraints.min_weight, constraints.max_weight)
    for symbol, (low, high) in constraints.bounds.items():
        _check_range(f" of {symbol}", low, high)
    caps = {"max gross": constraints.max_gross, "max turnover": constraints.max_turnover}
    for name, cap in caps.items():
        _check_finite(name, cap)
        if cap is not None and cap < 0:
            raise SettingsError(f"The {name} is {cap:g}, but it cannot be negative.")
    if symbols and set(symbols) <= set(constraints.do_not_trade):
        raise InfeasibleError("Every symbol is on the do-not-trade list. Take some off it.")
    require_feasible(list_rules(constraints, symbols, previous=None, held=None), len(symbols))


def _check_symbols(constraints: Constraints, symbols: Sequence[str]) -> None:
    lists = {"bounds": tuple(constraints.bounds), "do-not-trade list": constraints.do_not_trade}
    for place, named in lists.items():
        if unknown := sorted(set(named) - set(symbols)):
            raise SettingsError(
                f"{', '.join(unknown)} in the {place}: not among the portfolio's "
                f"{len(symbols)} symbols. Check the spelling, or remove the entry."
            )


def _check_range(owner: str, low: float | None, high: float | None) -> None:
    _check_finite(f"min weight{owner}", low)
    _check_finite(f"max weight{owner}", high)
    if low is not None and high is not None and low > high:
        raise SettingsError(
            f"The min weight{owner}, {low:g}, is above the max weight, {high:g}. "
            "Lower the first or raise the second."
        )


def _check_finite(name: str, value: float | None) -> None:
    if value is not None and not math.isfinite(value):
        raise SettingsError(
            f"The {name} is {value}. Give a share of the portfolio's value, such as 0.05 for 5%, "
            "or leave it out."
        )
