"""From returns to target weights: the strategy's step, and then the constraints.

A live run, a dry run, a replay and a backtest all get their weights from `decide`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import fsum
from typing import NamedTuple

import numpy as np

from minvar.decision.universe import without
from minvar.errors import EstimationError, InfeasibleError
from minvar.estimation.constraints import Constrained, constrain
from minvar.estimation.gaps import step_over_gaps
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.estimation.strategies import least_history, step
from minvar.estimation.types import Cache, Diagnostics, History, Matrix, State, Step, Vector
from minvar.formats import name_some
from minvar.trading.mandate import Mandate

MOST_FROZEN = 0.4
"""Of the universe, or of equity. Beyond it equity is unsure, and a rebalance waits."""

_ROUNDING = 1e-9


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
    def constrained(self) -> bool:
        return bool(self.left_out) or self.mandate.constraints != Constraints()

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


class Replayed(NamedTuple):
    """The earlier rebalances that were stepped through again."""

    steps: Mapping[int, Diagnostics]
    """By stop, for those whose history was long enough."""
    failure: tuple[int, str] | None
    """The last stop that gave no weights, and why."""


class Allocation(NamedTuple):
    """The target weights, and how they came about."""

    step: Step
    """Of the estimated symbols."""
    weights: Vector
    """Of the whole universe, after constraints."""
    binding: tuple[str, ...]
    covariance: Callable[[], Matrix]
    """Of the whole universe."""
    replayed: Replayed


_NOTHING_REPLAYED = Replayed({}, None)


def decide(
    universe: Universe, history: History, memory: Memory, holdings: HeldWeights | None, cache: Cache
) -> Allocation:
    """The target weights after the last row of `history`, which has the estimated symbols.

    `holdings` may be None if nothing is frozen and the universe is not constrained.
    """
    state, replayed = memory.state, _NOTHING_REPLAYED
    if memory.replay_stops:
        state, replayed = _replay(universe, history, memory.replay_stops, cache)
    made = universe.step(state, history, cache)
    if holdings is None:
        return Allocation(made, made.weights, (), made.covariance, replayed)
    model, covariance = _over_the_universe(universe, made, holdings.held)
    stuck = set(universe.left_out).union(holdings.frozen).intersection(universe.mandate.symbols)
    try:
        target = _constrain(universe.mandate, model, covariance, holdings, stuck)
    except InfeasibleError as error:
        if not stuck:
            raise
        # Raises if the constraints conflict even so.
        _constrain(universe.mandate, model, covariance, holdings, set())
        raise Waiting(f"while {name_some(stuck)} cannot be traded: {error}") from None
    return Allocation(made, target.weights, target.binding, covariance, replayed)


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


def as_vector(weights: Mapping[str, float], symbols: Sequence[str]) -> Vector:
    """In the order of `symbols`, with 0 for one that has no weight."""
    return np.array([weights.get(symbol, 0.0) for symbol in symbols], dtype=float)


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
    if constraints.max_turnover is not None:
        sold = fsum(abs(previous[symbol]) for symbol in previous.keys() - set(symbols))
        # The weight of what left has to go somewhere, even if that alone is over the cap.
        drift = [holdings.held.get(symbol, 0.0) - previous.get(symbol, 0.0) for symbol in frozen]
        least = abs(1 - fsum([*drift, *(previous.get(symbol, 0.0) for symbol in symbols)]))
        least += fsum(map(abs, drift))
        allowed = constraints.max_turnover - sold
        if previous and allowed < least - _ROUNDING:
            allowed = least + _ROUNDING
            forced = (f"max turnover is passed: the change of holdings forces {sold + least:.3g}",)
        constraints = replace(constraints, max_turnover=max(0.0, allowed))
    target = constrain(
        model,
        covariance,
        constraints,
        symbols,
        previous=as_vector(previous, symbols) if previous else None,
        held=as_vector(holdings.held, symbols),
        frozen=frozen,
    )
    return Constrained(target.weights, (*target.binding, *forced))
