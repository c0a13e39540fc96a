"""From a strategy's model weights to target weights: the nearest that the account may hold."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from minvar.errors import EstimationError, InfeasibleError, SettingsError
from minvar.estimation.qp import GroupLimit, L1Limit, Problem, Region, make_definite, minimise
from minvar.estimation.spec import Constraints
from minvar.estimation.types import Matrix, Vector
from minvar.formats import name_some

_AT_CAP = 1e-9
_MOST_NAMES = 8


@dataclass(frozen=True)
class Constrained:
    """Target weights, shape (p,), and the constraints that shaped them."""

    weights: Vector
    region: Region
    """All the weights that they allow."""
    binding: tuple[str, ...] = ()
    """A line for each constraint that the weights touch."""


@dataclass(frozen=True)
class Bound:
    """A least and a greatest weight for each of some assets, under the name that users see."""

    name: str
    assets: list[int]
    low: float = -np.inf
    high: float = np.inf

    def binding(self, weights: Vector) -> Iterator[str]:
        for level in sorted({self.low, self.high}):
            if self.low == self.high:
                yield f"{self.name}: kept at {level:.6g}"
            elif count := int(np.sum(weights[self.assets] == level)):
                yield f"{self.name}: {count} asset{'s' * (count > 1)} at {level:.6g}"


@dataclass(frozen=True)
class Cap:
    """A limit on gross exposure or on turnover, under the name that users see."""

    name: str
    limit: L1Limit
    on_turnover: bool = False

    def binding(self, weights: Vector) -> Iterator[str]:
        if self.limit.slack(weights) < _AT_CAP:
            yield f"{self.name}: reached"


@dataclass(frozen=True)
class Group:
    """A limit on a sector's summed weight, under the name that users see."""

    name: str
    limit: GroupLimit

    def binding(self, weights: Vector) -> Iterator[str]:
        if self.limit.slack(weights) < _AT_CAP:
            yield f"{self.name}: at {self.limit.total(weights):z.6f}".rstrip("0").rstrip(".")


Rule = Bound | Cap | Group


def constrain(
    model: Vector,
    covariance: Callable[[], Matrix],
    constraints: Constraints,
    symbols: Sequence[str],
    previous: Vector | None,
    held: Vector | None,
    frozen: Collection[str] = (),
) -> Constrained:
    """Minimise (w − model)'S(w − model) over the weights that the constraints allow.

    `previous` has the last target weights, and is None at the first rebalance. Do-not-trade and
    `frozen` symbols stay at `held`, the present drifted weights, or zero if None. All have shape
    (p,). `covariance` gives S, and is called only if the model weights break a constraint.
    """
    held = np.zeros(len(symbols)) if held is None else held
    _require_finite({"model weights": model, "previous target": previous, "held weights": held})
    rules = list_rules(constraints, symbols, previous, held, frozen)
    region = region_of(rules, len(symbols))
    if region.contains(model):
        return Constrained(model, region)
    require_feasible(rules, len(symbols))
    risk = covariance()
    _require_finite({"covariance": risk})
    weights = minimise(Problem(model, make_definite(risk), region))
    return Constrained(weights, region, binding_on(rules, weights))


def binding_on(rules: Sequence[Rule], weights: Vector) -> tuple[str, ...]:
    """A line for each rule that the weights touch."""
    return tuple(line for rule in rules for line in rule.binding(weights))


def check_constraints(constraints: Constraints, symbols: Sequence[str]) -> None:
    """Refuse constraints that are malformed, or that no first purchase could satisfy."""
    _check_symbols(constraints, symbols)
    _check_range("", constraints.min_weight, constraints.max_weight)
    for symbol, (low, high) in constraints.bounds.items():
        _check_range(f" of {symbol}", low, high)
    for sector, (low, high) in constraints.group_limits.items():
        _check_range(f" of the sector {sector}", low, high)
    check_sectors(constraints.group_limits, constraints.sectors.values())
    caps = {"max gross": constraints.max_gross, "max turnover": constraints.max_turnover}
    for name, cap in caps.items():
        _check_finite(name, cap)
        if cap is not None and cap < 0:
            raise SettingsError(f"The {name} is {cap:g}, but it cannot be negative.")
    if symbols and set(symbols) <= set(constraints.do_not_trade):
        raise InfeasibleError("Every symbol is on the do-not-trade list. Take some off it.")
    require_feasible(list_rules(constraints, symbols, previous=None, held=None), len(symbols))


def check_sectors(limited: Collection[str], known: Collection[str]) -> None:
    """A limit on a misspelt sector would limit nothing. Case does not matter."""
    if len({sector.casefold() for sector in limited}) < len(limited):
        raise SettingsError("The group limits name a sector twice. Give each one limit.")
    spellings = {sector.casefold() for sector in known}
    if unknown := [sector for sector in limited if sector.casefold() not in spellings]:
        raise SettingsError(
            f"--group-limit names {name_some(unknown)}, but no instrument has that sector. "
            + (f"The sectors are: {name_some(set(known))}. " if known else "")
            + "Sectors come from an instruments file with the columns symbol,sector."
        )


def list_rules(
    constraints: Constraints,
    symbols: Sequence[str],
    previous: Vector | None,
    held: Vector | None,
    frozen: Collection[str] = (),
) -> list[Rule]:
    """The constraints one by one, so that those that bind or conflict can be named.

    Frozen and do-not-trade symbols are pinned at `held`, or free if that is not known yet.
    """
    pinned = dict.fromkeys(frozen, "frozen") | dict.fromkeys(
        constraints.do_not_trade, "do not trade"
    )
    traded = [i for i, symbol in enumerate(symbols) if symbol not in pinned]
    rules: list[Rule] = [Bound("long-only", traded, low=0.0)] if constraints.long_only else []
    rules += _weight_bounds(constraints, {i: symbols[i] for i in traded})
    if held is not None:
        rules += [
            Bound(f"{pinned[symbol]} {symbol}", [i], float(held[i]), float(held[i]))
            for i, symbol in enumerate(symbols)
            if symbol in pinned
        ]
    rules += _group_limits(constraints, symbols)
    if (gross := constraints.max_gross) is not None:
        rules.append(Cap(f"max gross {gross:.6g}", L1Limit(np.zeros(len(symbols)), gross)))
    if (turnover := constraints.max_turnover) is not None and previous is not None:
        limit = L1Limit(previous, turnover)
        rules.append(Cap(f"max turnover {turnover:.6g}", limit, on_turnover=True))
    return rules


def region_of(rules: Sequence[Rule], size: int) -> Region:
    """The weights of `size` assets that satisfy all the rules."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    limits = {rule.on_turnover: rule.limit for rule in rules if isinstance(rule, Cap)}
    for rule in rules:
        if isinstance(rule, Bound):
            lower[rule.assets] = np.maximum(lower[rule.assets], rule.low)
            upper[rule.assets] = np.minimum(upper[rule.assets], rule.high)
    groups = tuple(rule.limit for rule in rules if isinstance(rule, Group))
    return Region(lower, upper, limits.get(False), limits.get(True), groups)


def _require_finite(inputs: dict[str, Vector | None]) -> None:
    for name, values in inputs.items():
        if values is not None and not np.isfinite(values).all():
            raise EstimationError(
                f"Constraints cannot be applied: not every number in the {name} is finite. "
                "Check the prices and positions behind this rebalance."
            )


def require_feasible(rules: Sequence[Rule], size: int) -> None:
    """Raise naming rules that conflict, none of which can be left out of the conflict."""
    if region_of(rules, size).shortfall() is None:
        return
    conflict = list(rules)
    for rule in reversed(rules):
        others = [other for other in conflict if other is not rule]
        if region_of(others, size).shortfall():
            conflict = others
    names = [rule.name for rule in conflict[:_MOST_NAMES]]
    if len(conflict) > _MOST_NAMES:
        names.append(f"{len(conflict) - _MOST_NAMES} more")
    raise InfeasibleError(
        f"No fully invested portfolio of {size} assets satisfies {' and '.join(names)}: "
        f"{region_of(conflict, size).shortfall()}. "
        f"Loosen or remove {'one of them' if len(conflict) > 1 else 'it'}."
    )


def _check_symbols(constraints: Constraints, symbols: Sequence[str]) -> None:
    lists = {"bounds": tuple(constraints.bounds), "do-not-trade list": constraints.do_not_trade}
    for place, named in lists.items():
        if unknown := sorted(set(named) - set(symbols)):
            way_out = "Check the spelling, or remove the entry."
            if "+" in unknown[0]:
                way_out = (
                    "To bound a sum, give its symbols a sector in an instruments file "
                    "(symbol,sector), and use --group-limit SECTOR=LOW:HIGH."
                )
            raise SettingsError(
                f"{', '.join(unknown)} in the {place}: not among the portfolio's "
                f"{len(symbols)} symbols. {way_out}"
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


def _weight_bounds(constraints: Constraints, traded: dict[int, str]) -> Iterator[Bound]:
    """A side that a symbol's own bounds leave open keeps the general limit."""
    own = {i: constraints.bounds[s] for i, s in traded.items() if s in constraints.bounds}

    def open_on(side: int) -> list[int]:
        return [i for i in traded if i not in own or own[i][side] is None]

    if (least := constraints.min_weight) is not None:
        yield Bound(f"min weight {least:.6g}", open_on(0), low=least)
    if (most := constraints.max_weight) is not None:
        yield Bound(f"max weight {most:.6g}", open_on(1), high=most)
    for i, (low, high) in own.items():
        if low is not None:
            yield Bound(f"min weight {low:.6g} of {traded[i]}", [i], low=low)
        if high is not None:
            yield Bound(f"max weight {high:.6g} of {traded[i]}", [i], high=high)


def _group_limits(constraints: Constraints, symbols: Sequence[str]) -> Iterator[Group]:
    for sector, (low, high) in constraints.group_limits.items():
        members = [constraints.sectors.get(s, "").casefold() == sector.casefold() for s in symbols]
        sides = ":".join("" if side is None else f"{side:.6g}" for side in (low, high))
        span = -np.inf if low is None else low, np.inf if high is None else high
        yield Group(f"group limit {sector}={sides}", GroupLimit(np.array(members, bool), *span))
