"""Each of the user's constraints as a named rule, so that messages can say which one matters."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from minvar.errors import InfeasibleError
from minvar.estimation.qp import Ball, Region
from minvar.estimation.spec import Constraints
from minvar.estimation.types import Vector

AT_CAP = 1e-9
MOST_NAMES = 8


@dataclass(frozen=True)
class Bound:
    name: str
    assets: list[int]
    low: float = -np.inf
    high: float = np.inf

    def binding(self, weights: Vector) -> Iterator[str]:
        for level in sorted({self.low, self.high}):
            if count := int(np.sum(weights[self.assets] == level)):
                yield f"{self.name}: {count} asset{'s' * (count > 1)} at {level:.6g}"


@dataclass(frozen=True)
class Cap:
    name: str
    ball: Ball
    on_turnover: bool = False

    def binding(self, weights: Vector) -> Iterator[str]:
        if self.ball.slack(weights) < AT_CAP:
            yield f"{self.name}: reached"


Rule = Bound | Cap


def list_rules(
    constraints: Constraints,
    symbols: Sequence[str],
    previous: Vector | None,
    held: Vector | None,
    frozen: Collection[str] = (),
) -> list[Rule]:
    """Frozen and do-not-trade symbols are pinned at `held`, or free if that is not known yet."""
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
    if (gross := constraints.max_gross) is not None:
        rules.append(Cap(f"max gross {gross:.6g}", Ball(np.zeros(len(symbols)), gross)))
    if (turnover := constraints.max_turnover) is not None and previous is not None:
        rules.append(Cap(f"max turnover {turnover:.6g}", Ball(previous, turnover), True))
    return rules


def _weight_bounds(constraints: Constraints, traded: dict[int, str]) -> Iterator[Bound]:
    """A side that a symbol's own bounds leave open keeps the general limit."""
    own = {i: constraints.bounds.get(symbol, (None, None)) for i, symbol in traded.items()}
    if (least := constraints.min_weight) is not None:
        yield Bound(f"min weight {least:.6g}", [i for i in own if own[i][0] is None], low=least)
    if (most := constraints.max_weight) is not None:
        yield Bound(f"max weight {most:.6g}", [i for i in own if own[i][1] is None], high=most)
    for i, (low, high) in own.items():
        if low is not None:
            yield Bound(f"min weight {low:.6g} of {traded[i]}", [i], low=low)
        if high is not None:
            yield Bound(f"max weight {high:.6g} of {traded[i]}", [i], high=high)


def region_of(rules: Sequence[Rule], size: int) -> Region:
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    caps = {rule.on_turnover: rule.ball for rule in rules if isinstance(rule, Cap)}
    for rule in rules:
        if isinstance(rule, Bound):
            lower[rule.assets] = np.maximum(lower[rule.assets], rule.low)
            upper[rule.assets] = np.minimum(upper[rule.assets], rule.high)
    return Region(lower, upper, gross=caps.get(False), turnover=caps.get(True))


def require_feasible(rules: Sequence[Rule], size: int) -> None:
    """Raise naming rules that conflict, none of which can be left out of the conflict."""
    if region_of(rules, size).shortfall() is None:
        return
    conflict = list(rules)
    for rule in reversed(rules):
        others = [other for other in conflict if other is not rule]
        if region_of(others, size).shortfall():
            conflict = others
    names = [rule.name for rule in conflict[:MOST_NAMES]]
    if len(conflict) > MOST_NAMES:
        names.append(f"{len(conflict) - MOST_NAMES} more")
    raise InfeasibleError(
        f"No fully invested portfolio of {size} assets satisfies {' and '.join(names)}: "
        f"{region_of(conflict, size).shortfall()}. "
        f"Loosen or remove {'one of them' if len(conflict) > 1 else 'it'}."
    )
