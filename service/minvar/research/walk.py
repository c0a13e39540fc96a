"""A strategy walked forward through a history, one `step` at each rebalance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.errors import EstimationError, InfeasibleError, SolverError
from minvar.estimation.constraints import check_constraints, constrain
from minvar.estimation.degeneracy import ShortSampleError
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.estimation.strategies import step
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, Diagnostics, Matrix, State, Vector
from minvar.research.timetable import Timetable

Progress = Callable[[int, int], None]
"""Called with how much is done, and the total."""


@dataclass(frozen=True)
class Market:
    returns: Matrix
    """Simple returns, shape (n, p), oldest first."""
    symbols: Sequence[str]
    """Sorted."""
    labels: NDArray[Any]
    """What each row is called: as a rule its day, as datetime64[D]."""


@dataclass
class Walk:
    """One entry of each list for each rebalance."""

    spec: StrategySpec
    stops: list[int] = field(default_factory=list)
    """How many returns the rebalance saw. Its weights earn from that row on."""
    weights: list[Vector] = field(default_factory=list)
    """As traded: after constraints."""
    diagnostics: list[Diagnostics] = field(default_factory=list)
    binding: list[tuple[str, ...]] = field(default_factory=list)
    postponed_days: int = 0
    """Days on which a rebalance was due, but waited for more returns than assets."""

    @property
    def rows(self) -> NDArray[np.intp]:
        """The row of each rebalance's own day."""
        return np.array(self.stops, dtype=np.intp) - 1


@dataclass(frozen=True)
class Walker:
    market: Market
    timetable: Timetable
    first_stop: int
    last_stop: int
    constraints: Constraints = field(default_factory=Constraints)

    def walk(self, spec: StrategySpec, progress: Progress | None = None) -> Walk:
        check_constraints(self.constraints, self.market.symbols)
        walk, cache, state = Walk(spec), Cache(), None
        stop, end = self.first_stop, self.last_stop
        with blas_threads(len(self.market.symbols)):
            while stop <= end:
                try:
                    state = self._rebalance(walk, stop, state, cache)
                except (EstimationError, InfeasibleError, SolverError) as error:
                    if state is None or not isinstance(error, ShortSampleError):
                        day = self.market.labels[stop - 1]
                        raise type(error)(f"{spec.name} on {day}: {error}") from error
                    # A live portfolio, too, stays due until its sample is long enough.
                    walk.postponed_days += 1
                    stop += 1
                    continue
                if progress:
                    progress(stop, end)
                stop = self.timetable.next_stop(stop)
        return walk

    @cached_property
    def _constrained(self) -> bool:
        return self.constraints != Constraints()

    def _rebalance(self, walk: Walk, stop: int, state: State | None, cache: Cache) -> State:
        symbols, history = self.market.symbols, self.market.returns[:stop]
        made = step(walk.spec, symbols, state, history, cache)
        weights = made.weights
        binding: tuple[str, ...] = ()
        if self._constrained:
            previous = walk.weights[-1] if walk.weights else None
            held = None if previous is None else _drifted(previous, history[walk.stops[-1] :])
            traded = constrain(weights, made.covariance, self.constraints, symbols, previous, held)
            weights, binding = traded.weights, traded.binding
        walk.stops.append(stop)
        walk.weights.append(weights)
        walk.diagnostics.append(made.diagnostics)
        walk.binding.append(binding)
        return made.state


def _drifted(weights: Vector, returns: Matrix) -> Vector | None:
    """What the weights have become after the returns; None if the wealth is gone."""
    values = weights * np.prod(1 + returns, axis=0)
    return values / values.sum() if values.sum() > 0 else None
