"""A strategy walked forward through a history, with a live portfolio's decision at each rebalance.

A rebalance is placed by its `stop`: it sees `returns[:stop]`, and its weights earn from that row,
or from a later one if the fills are delayed.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from minvar.decision.decide import (
    HeldWeights,
    Memory,
    Universe,
    Waiting,
    decide,
    decide_unless_quiet,
    why_too_frozen,
)
from minvar.decision.trigger import check_auto
from minvar.decision.universe import (
    estimable,
    fewest_symbols,
    limited_to,
    listed_on,
    rows_to_judge,
    without,
)
from minvar.errors import EstimationError, InfeasibleError, SolverError
from minvar.estimation.drift import drift
from minvar.estimation.gmv import ShortSampleError
from minvar.estimation.spec import MEMORYLESS, StrategySpec
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, Diagnostics, Matrix, State, Vector, as_vector
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.schedule import Schedule
from minvar.progress import Progress
from minvar.research.dataset import Dataset


@dataclass(frozen=True)
class EveryRows:
    """A rebalance after every so many returns, whatever their dates."""

    rows: int

    def next_stop(self, stop: int) -> int:
        return stop + self.rows

    def longest_gap(self) -> int:
        return self.rows


@dataclass(frozen=True)
class PeriodEnds:
    """The calendar says when a period ends, so the data's last day is not mistaken for an end."""

    schedule: Schedule
    calendar: Calendar
    days: Days

    def next_stop(self, stop: int) -> int:
        due = self.schedule.next_after(self.days[stop - 1].item(), self.calendar)
        return int(np.searchsorted(self.days, np.datetime64(due))) + 1

    def longest_gap(self) -> int:
        return self.schedule.longest_gap(self.calendar, self.days[-1].item())


Timetable = EveryRows | PeriodEnds


@dataclass
class Walk:
    """One entry of each list for each rebalance."""

    spec: StrategySpec
    delay: int = 0
    """Closes from a decision to its fills."""
    stops: list[int] = field(default_factory=list)
    """How many returns the rebalance saw."""
    weights: list[Vector] = field(default_factory=list)
    """Target weights, after constraints. Of all the market's symbols: 0 outside the universe."""
    filled: list[Vector] = field(default_factory=list)
    """The weights held after the fills. What they lack of 1 is cash. Not with an account."""
    diagnostics: list[Diagnostics] = field(default_factory=list)
    binding: list[tuple[str, ...]] = field(default_factory=list)
    frozen: list[tuple[str, ...]] = field(default_factory=list)
    """Symbols of the universe that stayed as they were held."""
    sizes: list[int] = field(default_factory=list)
    """Of the universe."""
    postponed_days: int = 0
    """Days on which a rebalance was due, but waited for more returns than assets."""
    unsure_days: int = 0
    """Days on which it waited because too much was frozen."""
    waited_days: int = 0
    """With an account, days on which it waited for any reason, of which `last_wait` is one."""
    last_wait: str = ""

    @property
    def rows(self) -> NDArray[np.intp]:
        """The row of each rebalance's own day."""
        return np.array(self.stops, dtype=np.intp) - 1

    def held_into(self, row: int, earned: Matrix) -> Vector:
        """The weights at the close before a row, after that close's fills."""
        last = bisect_right(self.stops, row - self.delay) - 1
        if last < 0:
            return np.zeros(earned.shape[1])
        return drift(self.filled[last], earned[self.stops[last] + self.delay : row]).weights


@dataclass
class _Recursion:
    """A strategy's progress on one universe."""

    universe: Universe
    columns: NDArray[np.intp]
    """Of the universe, among the market's symbols."""
    start: int
    returns: Matrix
    """Of the estimated symbols, from row `start` to the market's end."""
    memory: Memory = field(default_factory=Memory)
    cache: Cache = field(default_factory=Cache)


class Walker:
    """One strategy on one dataset."""

    def __init__(self, dataset: Dataset, spec: StrategySpec, delay: int = 0) -> None:
        self._market, self._earned = dataset.market, dataset.earned
        self._mandate = dataset.mandate.model_copy(update={"strategy": spec})
        check_auto(self._mandate)
        self._listed = self._mandate.universe == "listed"
        self._auto = Schedule.parse(self._mandate.every).is_auto
        self._gone = dataset.gone
        self._ragged = self._listed or bool(self._gone) or not self._market.complete
        self._walk = Walk(spec, delay)
        self._recursion: _Recursion | None = None

    def why_not_ready(self, stop: int) -> str | None:
        """Why a first rebalance cannot be made on `stop` rows, whose history is long enough."""
        if not self._ragged:
            return None
        try:
            self._holdings(self._universe_at(stop)[0], stop)
        except Waiting as reason:
            return str(reason)
        return None

    def size_at(self, stop: int) -> int:
        """How many symbols the universe has."""
        return len(self._universe_at(stop)[1])

    def walk(self, timetable: Timetable, stop: int, end: int, progress: Progress) -> Walk:
        """Rebalance from `stop` to `end`. One that cannot be made yet is tried again each day."""
        walk = self._walk
        with blas_threads(len(self._market.symbols)):
            while stop <= end:
                try:
                    self._rebalance(stop)
                except (EstimationError, InfeasibleError, SolverError, Waiting) as error:
                    if not walk.stops or not isinstance(error, ShortSampleError | Waiting):
                        kind = InfeasibleError if isinstance(error, Waiting) else type(error)
                        day = self._market.labels[stop - 1]
                        raise kind(f"{walk.spec.name} on {day}: {error}") from error
                    # A live portfolio, too, stays due until it can decide.
                    walk.unsure_days += isinstance(error, Waiting)
                    walk.postponed_days += isinstance(error, ShortSampleError)
                    stop += 1
                    continue
                progress(stop, end)
                # Nothing is decided while orders are open.
                stop = max(timetable.next_stop(stop), walk.stops[-1] + walk.delay)
        return walk

    def _rebalance(self, stop: int) -> None:
        walk, now = self._walk, self._recursion
        if now is None or self._ragged:
            now = self._recursion_at(stop)
        universe = now.universe
        holdings = (
            self._holdings(universe, stop) if self._ragged or universe.needs_holdings else None
        )
        history, before = now.returns[: stop - now.start], self._recursion
        same_universe = before and before.universe.mandate.symbols == universe.mandate.symbols
        if self._auto and holdings and same_universe:
            made = decide_unless_quiet(universe, history, now.memory, holdings, now.cache)
        else:
            made = decide(universe, history, now.memory, holdings, now.cache)
        if made is None:
            return
        now.memory, self._recursion = Memory(made.step.state), now
        weights = made.weights
        if len(weights) < len(self._market.symbols):
            weights = np.zeros(len(self._market.symbols))
            weights[now.columns] = made.weights
        walk.filled.append(self._after_fills(weights, stop))
        walk.stops.append(stop)
        walk.weights.append(weights)
        walk.diagnostics.append(made.step.diagnostics)
        walk.binding.append(made.binding)
        walk.frozen.append((*universe.left_out, *holdings.frozen) if holdings else ())
        walk.sizes.append(len(now.columns))

    def _after_fills(self, weights: Vector, stop: int) -> Vector:
        """The shares are fixed at the decision's close, and the old ones earn until the fills."""
        if not (delay := self._walk.delay):
            return weights
        growth = np.prod(1 + self._earned[stop : stop + delay], axis=0)
        wealth = 1 + self._walk.held_into(stop, self._earned) @ (growth - 1)
        return weights * growth / wealth if wealth > 0 else weights

    def _universe_at(self, stop: int) -> tuple[Universe, NDArray[np.intp], int]:
        """The universe, its columns, and the row at which its history starts."""
        market, mandate = self._market, self._mandate
        columns = np.arange(len(market.symbols))
        if self._listed:
            columns = np.flatnonzero(listed_on(mandate, market, stop))
            if len(columns) < (
                1 if self._walk.stops else fewest_symbols(mandate, len(market.symbols))
            ):
                raise Waiting("too few symbols have enough history and current data.")
            mandate = limited_to(mandate, [market.symbols[column] for column in columns.tolist()])
        if gone := {symbol for symbol, row in self._gone.items() if row < stop}:
            columns = columns[[market.symbols[column] not in gone for column in columns.tolist()]]
            if not len(columns):
                raise Waiting("every symbol has been delisted.")
            mandate = without(mandate, gone)
        if market.complete:
            return Universe(mandate, complete=True), columns, 0
        firsts = market.first_rows[columns]
        start = max(0, int(firsts.min() if mandate.takes_own_histories else firsts.max()))
        left_out: tuple[str, ...] = ()
        if mandate.strategy.name != "adaptive":
            first = max(start, stop - rows_to_judge(mandate.strategy, len(columns)))
            chosen = estimable(mandate.strategy, market.returns[first:stop, columns])
            left_out = tuple(compress(mandate.symbols, ~chosen))
        return Universe(mandate, left_out), columns, start

    def _recursion_at(self, stop: int) -> _Recursion:
        """The one so far, or after a change of universe, one that is brought up to date."""
        (universe, columns, start), before = self._universe_at(stop), self._recursion
        if before and (before.universe, before.start) == (universe, start):
            return before
        if why := why_too_frozen(universe, (), {}):
            raise Waiting(why)
        returns = self._market.returns[start:]
        if len(universe.estimated) < len(self._market.symbols):
            returns = returns.take(
                np.searchsorted(self._market.symbols, universe.estimated), axis=1
            )
        now = _Recursion(universe, columns, start, returns)
        stops = [earlier - start for earlier in self._walk.stops]
        if before and (state := before.memory.state) and universe.mandate.takes_own_histories:
            model = dict(zip(before.universe.estimated, state.weights, strict=True))
            now.memory = Memory(State(stops[-1], as_vector(model, universe.estimated)))
        elif universe.spec.name not in MEMORYLESS:
            now.memory = Memory(replay_stops=stops)
        return now

    def _holdings(self, universe: Universe, stop: int) -> HeldWeights | None:
        """None where they make no difference. Raises Waiting if too much is frozen."""
        market, walk = self._market, self._walk
        frozen: list[str] = []
        if not market.priced[stop - 1].all():
            unpriced = set(compress(market.symbols, ~market.priced[stop - 1]))
            frozen = sorted(unpriced.intersection(universe.mandate.symbols))
        if not (frozen or universe.needs_holdings):
            return None
        previous, held = {}, {}
        if walk.stops:
            previous = dict(zip(market.symbols, walk.weights[-1].tolist(), strict=True))
            drifted = walk.held_into(stop, self._earned)
            held = dict(zip(market.symbols, drifted.tolist(), strict=True))
        if why := why_too_frozen(universe, frozen, held):
            raise Waiting(why)
        return HeldWeights(previous, held, frozen)
