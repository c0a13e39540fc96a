"""From returns and holdings to target weights.

The paper's strategies take a step, and the constraints come after. `adaptive` solves one problem
over the weights held. A live run, a dry run, a replay and a backtest all call `decide`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from math import fsum
from typing import NamedTuple, TypeVar

import numpy as np

from minvar.decision.trigger import Trigger
from minvar.decision.universe import without
from minvar.errors import EstimationError, InfeasibleError
from minvar.estimation.adaptive import Forecast, TradeOff, turnover_penalty
from minvar.estimation.constraints import (
    Cap,
    Constrained,
    Rule,
    binding_on,
    constrain,
    list_rules,
    region_of,
    require_feasible,
)
from minvar.estimation.gaps import step_over_gaps
from minvar.estimation.qp import L1Limit, Region
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.estimation.strategies import least_history, require_history, step
from minvar.estimation.types import (
    Cache,
    Diagnostics,
    History,
    Matrix,
    State,
    Step,
    Vector,
    as_vector,
)
from minvar.formats import name_some
from minvar.marketdata.schedule import Schedule
from minvar.trading.mandate import Mandate

MOST_FROZEN = 0.4
"""Of the universe, or of equity. Beyond it equity is unsure, and a rebalance waits."""

_NEARLY_ALL = 0.9
_ROUNDING = 1e-9
_Result = TypeVar("_Result")


class Waiting(Exception):  # noqa: N818 (no fault: the next data or command may end it)
    """A rebalance is due but cannot be made yet. The message gives the reason and the way out."""


@dataclass(frozen=True)
class Universe:
    """A mandate with its symbols spelled out, and those of them that the estimate leaves out."""

    mandate: Mandate
    left_out: tuple[str, ...] = ()
    """They have too many unknown returns, and stay as they are held."""
    complete: bool = False
    """No return is NaN, which spares looking for one."""

    @cached_property
    def estimated(self) -> tuple[str, ...]:
        left_out = set(self.left_out)
        return tuple(symbol for symbol in self.mandate.symbols if symbol not in left_out)

    @cached_property
    def spec(self) -> StrategySpec:
        return without(self.mandate, self.left_out).strategy

    @cached_property
    def needs_holdings(self) -> bool:
        """Whether the target weights can depend on what is held, even with nothing frozen."""
        constrained = self.left_out or self.mandate.constraints != Constraints()
        return bool(constrained) or self.mandate.decides_from_holdings

    def step(self, state: State | None, history: History, cache: Cache) -> Step:
        """`history` has the estimated symbols."""
        stepper = step if self.complete else step_over_gaps
        return stepper(self.spec, self.estimated, state, history, cache)


class HeldWeights(NamedTuple):
    """Weights by symbol. Both are empty at a first purchase."""

    previous: Mapping[str, float]
    """The last target weights."""
    held: Mapping[str, float]
    """What they have drifted to."""
    frozen: Collection[str] = ()
    """Symbols without a trusted price today."""


class Memory(NamedTuple):
    """What the strategy brings from earlier rebalances. Both are empty at the first."""

    state: State | None = None
    replay_stops: Sequence[int] = ()
    """In place of a state that no longer holds: how many rows each earlier rebalance saw."""
    keeps_model: bool = False
    """Trade to the state's model weights again, as too few returns have come for another step."""


class Replayed(NamedTuple):
    """The earlier rebalances that were stepped through again."""

    steps: Mapping[int, Diagnostics]
    """By stop, for those whose history was long enough."""
    failure: tuple[int, str] | None
    """The last stop that gave no weights, and why."""


_NOTHING_REPLAYED = Replayed({}, None)


class Allocation(NamedTuple):
    """The target weights, and how they came about."""

    step: Step
    """Of the estimated symbols."""
    weights: Vector
    """Of the whole universe, after constraints."""
    binding: tuple[str, ...]
    covariance: Callable[[], Matrix]
    """Of the whole universe."""
    region: Region | None = None
    """The weights that the constraints allow. None if the holdings were not given."""
    replayed: Replayed = _NOTHING_REPLAYED
    trigger: Trigger | None = None
    """With `--every auto`: says whether the target weights are worth trading to."""


def decide(
    universe: Universe, history: History, memory: Memory, holdings: HeldWeights | None, cache: Cache
) -> Allocation:
    """The target weights after the last row of `history`, which has the estimated symbols.

    `holdings` may be None if nothing is frozen and the universe does not need them.
    """
    if holdings is not None and universe.mandate.decides_from_holdings:
        posed = _pose(universe, history, memory.state, holdings, cache)
        made = _optimise(*posed, len(history))
    else:
        made = _step_and_constrain(universe, history, memory, holdings, cache)
    return _noting_concentration(made, universe.mandate)


def decide_unless_quiet(
    universe: Universe, history: History, memory: Memory, holdings: HeldWeights, cache: Cache
) -> Allocation | None:
    """`decide` for `--every auto`, or None if the trigger would find no cause to trade.

    It spares the search on most quiet days, for a caller that keeps no record of them.
    """
    trigger, rules = _pose(universe, history, memory.state, holdings, cache)
    if trigger.surely_quiet():
        return None
    made = _optimise(trigger, rules, len(history))
    after = dict(zip(universe.mandate.symbols, made.weights.tolist(), strict=True))
    return _noting_concentration(made, universe.mandate) if trigger.verdict(after).causes else None


def why_too_frozen(
    universe: Universe,
    frozen: Collection[str],
    held: Mapping[str, float],
    owed: Collection[str] = (),
) -> str | None:
    """Why the rest cannot trade around the frozen symbols, if so. `owed` are shorts outside."""
    symbols = universe.mandate.symbols
    if len(universe.left_out) > MOST_FROZEN * len(symbols):
        return (
            f"{universe.spec.name} needs days on which every return is known, and "
            f"{name_some(universe.left_out)} lack too many. Use --strategy adaptive, which takes "
            "each asset's own days."
        )
    inside = set(frozen).intersection(symbols)
    if len(inside) > MOST_FROZEN * len(symbols):
        return f"{len(inside):,} of {len(symbols):,} symbols have no trusted price."
    if (share := fsum(abs(held.get(symbol, 0.0)) for symbol in {*inside, *owed})) > MOST_FROZEN:
        return f"holdings worth {share:.0%} of equity have no trusted price, so equity is unsure."
    return None


def _pose(
    universe: Universe, history: History, state: State | None, holdings: HeldWeights, cache: Cache
) -> tuple[Trigger, list[Rule]]:
    """The one problem of `adaptive`, and the rules behind its region."""
    mandate, symbols = universe.mandate, universe.mandate.symbols
    require_history(mandate.strategy, history)
    forecast = Forecast.of(symbols, history, cache)
    held, auto = as_vector(holdings.held, symbols), Schedule.parse(mandate.every).is_auto

    def feasible_rules(frozen: Collection[str]) -> list[Rule]:
        rules = list_rules(mandate.universe_constraints, symbols, None, held, frozen)
        require_feasible(rules, len(symbols))
        return rules

    rules = _around_frozen(universe, holdings, feasible_rules)
    region = region_of(rules, len(symbols))
    gap = len(history) - state.rows if state else None
    penalty = turnover_penalty(gap, mandate.strategy.trading_cost_bps, auto=auto)
    # From cash everything has to be bought, so there is no trade to spare.
    trade_off = TradeOff(forecast, held, penalty * held.any(), region)
    return Trigger(trade_off, mandate, holdings.held), rules


def _optimise(trigger: Trigger, rules: list[Rule], rows: int) -> Allocation:
    trade_off, mandate, symbols = trigger.trade_off, trigger.mandate, trigger.mandate.symbols
    forecast, held, region = trade_off.forecast, trade_off.held, trade_off.region
    most, forced = np.inf, tuple[str, ...]()
    if (cap := mandate.constraints.max_turnover) is not None and any(trigger.held.values()):
        sold = _outside(trigger.held, symbols)
        least = region.least_turnover(held)
        most, forced = _turnover_allowed(cap, sold, least)
        most = max(most, least)
        rules = [*rules, Cap(f"max turnover {cap:.6g}", L1Limit(held, most), on_turnover=True)]
        region = region_of(rules, len(symbols))
    weights = trade_off.best(most)
    return Allocation(
        Step(State(rows, weights), forecast.diagnostics, lambda: forecast.covariance),
        weights,
        (*binding_on(rules, weights), *forced),
        lambda: forecast.covariance,
        region,
        trigger=trigger if Schedule.parse(mandate.every).is_auto else None,
    )


def _step_and_constrain(
    universe: Universe, history: History, memory: Memory, holdings: HeldWeights | None, cache: Cache
) -> Allocation:
    state, replayed = memory.state, _NOTHING_REPLAYED
    if memory.replay_stops:
        state, replayed = _replay(universe, history, memory.replay_stops, cache)
    if state and memory.keeps_model:
        # The covariance of the step that gave the state is gone, and this one needs no sample size.
        forecast = Forecast.of(universe.estimated, history, Cache())
        made = Step(state, Diagnostics(forecast.diagnostics.span), lambda: forecast.covariance)
    else:
        made = universe.step(state, history, cache)
    if holdings is None:
        return Allocation(made, made.weights, (), made.covariance, None, replayed)
    model, covariance = _over_the_universe(universe, made, holdings.held)
    target = _around_frozen(
        universe, holdings, partial(_constrain, universe.mandate, model, covariance, holdings)
    )
    return Allocation(made, target.weights, target.binding, covariance, target.region, replayed)


def _around_frozen(
    universe: Universe, holdings: HeldWeights, attempt: Callable[[Collection[str]], _Result]
) -> _Result:
    """Raises Waiting if it is only the frozen symbols that make the constraints conflict."""
    stuck = set(universe.left_out).union(holdings.frozen).intersection(universe.mandate.symbols)
    try:
        return attempt(stuck)
    except InfeasibleError as error:
        if not stuck:
            raise
        attempt(set())
        raise Waiting(f"while {name_some(stuck)} cannot be traded: {error}") from None


def _noting_concentration(made: Allocation, mandate: Mandate) -> Allocation:
    sizes = np.abs(made.weights)
    largest = int(sizes.argmax())
    chosen = len(sizes) > 1 and mandate.strategy.name != "target"
    if not chosen or sizes[largest] < _NEARLY_ALL * sizes.sum():
        return made
    note = (
        f"{mandate.symbols[largest]} takes nearly everything (over {_NEARLY_ALL:.0%}), as a bill "
        "fund would among stocks. If that is not meant, cap it with --max-weight or --bound, or "
        "leave it out of the universe."
    )
    diagnostics = replace(made.step.diagnostics, notes=(*made.step.diagnostics.notes, note))
    return made._replace(step=replace(made.step, diagnostics=diagnostics))


def _replay(
    universe: Universe, history: History, stops: Sequence[int], cache: Cache
) -> tuple[State | None, Replayed]:
    """Step from the shrinkage target through earlier rebalances."""
    state, steps, failure = None, {}, None
    for stop in stops:
        if stop >= least_history(universe.spec):
            try:
                past = universe.step(state, _Prefix(history, stop), cache)
            except EstimationError as error:
                failure = stop, str(error)
            else:
                state, steps[stop] = past.state, past.diagnostics
    return state, Replayed(steps, failure)


@dataclass(frozen=True)
class _Prefix:
    history: History
    stop: int

    def __len__(self) -> int:
        return self.stop

    def __getitem__(self, rows: slice, /) -> Matrix:
        return self.history[slice(*rows.indices(self.stop))]


def _over_the_universe(
    universe: Universe, made: Step, held: Mapping[str, float]
) -> tuple[Vector, Callable[[], Matrix]]:
    """Those left out keep their weights, and count as typical assets that move alone."""
    if not universe.left_out:
        return made.weights, cache(made.covariance)
    estimated = np.isin(universe.mandate.symbols, universe.estimated)
    model = as_vector(held, universe.mandate.symbols)
    model[estimated] = made.weights * (1 - model[~estimated].sum())

    @cache
    def covariance() -> Matrix:
        known = made.covariance()
        whole = np.eye(len(model)) * np.median(known.diagonal())
        whole[np.ix_(estimated, estimated)] = known
        return whole

    return model, covariance


def _constrain(
    mandate: Mandate,
    model: Vector,
    covariance: Callable[[], Matrix],
    holdings: HeldWeights,
    frozen: Collection[str],
) -> Constrained:
    symbols, constraints, previous = (
        mandate.symbols,
        mandate.universe_constraints,
        holdings.previous,
    )
    forced: tuple[str, ...] = ()
    if constraints.max_turnover is not None and previous:
        drift = [holdings.held.get(symbol, 0.0) - previous.get(symbol, 0.0) for symbol in frozen]
        least = abs(1 - fsum([*drift, *(previous.get(symbol, 0.0) for symbol in symbols)]))
        least += fsum(map(abs, drift))
        sold = _outside(previous, symbols)
        allowed, forced = _turnover_allowed(constraints.max_turnover, sold, least)
        constraints = replace(constraints, max_turnover=allowed)
    target = constrain(
        model,
        covariance,
        constraints,
        symbols,
        previous=as_vector(previous, symbols) if previous else None,
        held=as_vector(holdings.held, symbols),
        frozen=frozen,
    )
    return replace(target, binding=(*target.binding, *forced))


def _outside(weights: Mapping[str, float], symbols: Sequence[str]) -> float:
    return fsum(abs(weights[symbol]) for symbol in weights.keys() - set(symbols))


def _turnover_allowed(cap: float, sold: float, least: float) -> tuple[float, tuple[str, ...]]:
    """Within the universe. What has to move does so, even if that alone is over the cap."""
    if cap - sold >= least - _ROUNDING:
        return max(0.0, cap - sold), ()
    forced = f"max turnover is passed: the change of holdings forces {sold + least:.3g}"
    return least + _ROUNDING, (forced,)
