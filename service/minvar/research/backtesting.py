"""Backtests of one or more strategies on arrays. `minvar.backtest` is the same on pandas."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from itertools import compress

import numpy as np

from minvar.errors import EstimationError, SettingsError
from minvar.estimation.constraints import check_constraints
from minvar.estimation.shrinkage_target import check_shrinkage_target
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies import (
    check_schedule,
    check_spec,
    least_history,
    needs_more_days_than_assets,
)
from minvar.estimation.types import Matrix, Vector
from minvar.formats import counted, name_some
from minvar.marketdata.calendar import Calendar, Days, get_calendar
from minvar.marketdata.history import Market, SetAside, describe_set_aside, tally_set_aside
from minvar.marketdata.schedule import Schedule
from minvar.progress import Progress
from minvar.research.dataset import Dataset
from minvar.research.performance import LAYOUT, Costs, Measures, Performance, measure, perform
from minvar.research.walk import EveryRows, PeriodEnds, Timetable, Walk, Walker


@dataclass(frozen=True)
class Plan:
    """What the strategies of one backtest have in common, besides the dataset's mandate."""

    start: date | int | None = None
    """The first rebalance, as a day or a row. By default the row that completes the window."""
    calendar: Calendar | str = "XNYS"
    """Consulted only for a named schedule."""
    costs: Costs = field(default_factory=Costs)
    include_last_row: bool = False
    """A rebalance on the last row earns nothing, so by default it is made only as the first."""
    delay: int = 0
    """Closes from a decision to its fills."""

    def __post_init__(self) -> None:
        if not isinstance(self.delay, int | np.integer) or self.delay < 0:
            raise SettingsError(f"--delay {self.delay!r} must be a number of closes, 0 or more.")


@dataclass(frozen=True)
class Outcome:
    """One strategy's part of a backtest."""

    walk: Walk
    dataset: Dataset
    costs: Costs

    @property
    def market(self) -> Market:
        return self.dataset.market

    @property
    def name(self) -> str:
        return self.walk.spec.name

    @cached_property
    def weights(self) -> Matrix:
        """Shape (rebalances, p)."""
        return np.array(self.walk.weights)

    @cached_property
    def performance(self) -> Performance:
        return perform(self.walk, self.dataset.earned, self.costs)

    @cached_property
    def measures(self) -> Measures:
        return measure(self.weights, self.performance, self.costs.days_per_year)

    def held_into(self, row: int) -> Vector:
        """The weights at the close before a row."""
        return self.walk.held_into(row, self.dataset.earned)

    def notes(self) -> list[str]:
        """What a reader of the measures should know."""
        walk, count = self.walk, counted(len(self.walk.stops), "rebalance")
        said = Counter(note for made in walk.diagnostics for note in made.notes)
        notes = [f"at {times} of {count}: {note}" for note, times in said.most_common(5)]
        if len(said) > len(notes):
            notes.append(
                f"{len(said) - len(notes)} rarer notes on single rebalances are not shown."
            )
        if bound := sum(any(not b.startswith("frozen") for b in lines) for lines in walk.binding):
            notes.append(f"constraints changed the weights at {bound} of {count}.")
        if walk.postponed_days:
            notes.append(
                f"rebalances waited {counted(walk.postponed_days, 'day')} in all for more returns "
                "than assets."
            )
        notes += self._ragged_notes(count)
        if self.performance.ruined:
            day = self.market.labels[walk.stops[0] + len(self.performance.net) - 1]
            notes.append(f"lost all its wealth on {day}; measures with shares held end there.")
        return [f"{self.name}: {note}" for note in notes]

    def _ragged_notes(self, count: str) -> Iterator[str]:
        walk, market = self.walk, self.market
        if skipped := max(made.skipped_days for made in walk.diagnostics):
            yield f"samples skipped up to {counted(skipped, 'day')} with an unknown return."
        if frozen := [symbols for symbols in walk.frozen if symbols]:
            names = name_some(set().union(*frozen))
            yield f"frozen as held, for want of trusted data, at {len(frozen)} of {count}: {names}."
        if walk.unsure_days:
            yield f"rebalances waited {counted(walk.unsure_days, 'day')} with too much frozen."
        if self.dataset.mandate.universe == "listed":
            yield f"the universe had from {min(walk.sizes):,} to {max(walk.sizes):,} symbols."
            sold = (
                (self.weights[:-1] != 0) & (self.weights[1:] == 0) & ~market.priced[walk.rows[1:]]
            )
            if sold.any():
                names = name_some(compress(market.symbols, sold.any(axis=0)))
                yield f"taken as closed at their last trusted price, which may flatter: {names}."


@dataclass(frozen=True)
class Unearned:
    """A suspect move that the backtest left out of its results."""

    symbol: str
    day: date
    cause: str
    move: float
    effects: dict[str, float]
    """By strategy: what it would have added to that day's return."""

    def __str__(self) -> str:
        effects = ", ".join(f"{effect:+z.2%} to {name}" for name, effect in self.effects.items())
        return (
            f"Not earned: {self.symbol} {self.move:+.1%} on {self.day} ({self.cause}), which would "
            f"have added {effects}."
        )


@dataclass(frozen=True)
class Backtest:
    """The outcome of each strategy, and the words and tables that present them."""

    dataset: Dataset
    plan: Plan
    outcomes: list[Outcome]

    @property
    def market(self) -> Market:
        return self.dataset.market

    @property
    def schedule(self) -> Schedule:
        return Schedule.parse(self.dataset.mandate.every)

    @cached_property
    def set_aside(self) -> list[SetAside]:
        """From the first day that any strategy read."""
        if not self.dataset.set_aside:
            return []
        first = min(one.walk.stops[0] - one.walk.diagnostics[0].span for one in self.outcomes)
        read = set(self.market.labels[first:].tolist())
        return tally_set_aside(cell for cell in self.dataset.set_aside if cell[0] in read)

    @cached_property
    def unearned(self) -> list[Unearned]:
        market, first = self.market, self.outcomes[0].walk.stops[0]
        return [
            Unearned(
                market.symbols[column],
                market.labels[row].item(),
                cause,
                move,
                {one.name: float(one.held_into(row)[column] * move) for one in self.outcomes},
            )
            for row, column, move, cause in self.dataset.suspects
            if row >= first
        ]

    def notes(self) -> list[str]:
        notes = [describe_set_aside(self.set_aside)] if self.set_aside else []
        if self.unearned:
            notes.append(
                f"{counted(len(self.unearned), 'suspect move')} not earned. If one was a split, "
                "give a file of splits too (date,symbol,split); if real, add --accept-suspect."
            )
        return [*notes, *(note for outcome in self.outcomes for note in outcome.notes())]

    def summary(self) -> str:
        labels, costs = self.market.labels, self.plan.costs
        pace = self.schedule.every
        if isinstance(pace, int):
            pace = "daily" if pace == 1 else f"every {pace} trading days"
        return (
            f"{counted(len(self.market.symbols), 'asset')}, rebalanced {pace} from "
            f"{labels[self.outcomes[0].walk.rows[0]]}, held to {labels[-1]}. Costs: "
            f"{costs.trading_bps:g} bp of each trade, {costs.borrowing_bps:g} bp a year of shorts."
        )

    def table(self) -> dict[str, list[list[str]]]:
        """For each group's heading, rows of a label and then each strategy's figure."""
        return {
            heading: [[label, *self._figures(key, style)] for key, (label, style) in group.items()]
            for heading, group in LAYOUT.items()
        }

    def _figures(self, key: str, style: str) -> list[str]:
        values = (outcome.measures[key] for outcome in self.outcomes)
        return ["n/a" if value is None else format(value, style) for value in values]


def run_backtest(
    dataset: Dataset, specs: Sequence[StrategySpec], plan: Plan, progress: Progress | None = None
) -> Backtest:
    """All strategies start on the same day, so that their measures cover the same returns."""
    market = dataset.market
    for spec in specs:
        check_spec(spec, live=False)
        check_shrinkage_target(spec, market.symbols)
    walkers = [Walker(dataset, spec, plan.delay) for spec in specs]
    stop = _first_ready(
        dataset, walkers, _first_stop(dataset, max(map(least_history, specs)), plan.start)
    )
    timetable = _timetable(market, Schedule.parse(dataset.mandate.every), plan.calendar)
    for spec, walker in zip(specs, walkers, strict=True):
        check_schedule(spec, walker.size_at(stop), timetable.longest_gap())
    check_constraints(dataset.mandate.constraints, market.symbols)
    if plan.delay > (left := len(market.returns) - stop):
        raise SettingsError(
            f"With --delay {plan.delay} nothing would fill: the data ends {counted(left, 'close')} "
            f"after the first rebalance, on {market.labels[stop - 1]}."
        )
    last_stop = max(stop, len(market.returns) - plan.delay - (0 if plan.include_last_row else 1))
    outcomes: list[Outcome] = []

    def advance(done: int, total: int) -> None:
        if progress:
            progress(len(outcomes) * total + done, len(specs) * total)

    for walker in walkers:
        outcomes.append(
            Outcome(walker.walk(timetable, stop, last_stop, advance), dataset, plan.costs)
        )
    return Backtest(dataset, plan, outcomes)


def with_windows_that_fit(
    specs: Sequence[StrategySpec], dataset: Dataset
) -> tuple[list[StrategySpec], list[str]]:
    """Widen the windows that are too short for so many assets, and say so."""
    assets = len(dataset.market.symbols)
    fitted, notes = [], []
    for spec in specs:
        if needs_more_days_than_assets(spec) and spec.window <= assets:
            need = f"{spec.name} needs more returns than there are assets"
            # On a listed universe a recursion waits by itself, for as long as its first one needs.
            if dataset.mandate.universe == "listed" and "overlapping" in spec.name:
                notes.append(f"{need}, so it starts as soon as it has them.")
            else:
                spec = replace(spec, window=assets + 1)
                notes.append(f"{need} ({assets:,}), so the window is {spec.window}.")
        fitted.append(spec)
    return fitted, notes


def _first_stop(dataset: Dataset, needed: int, start: date | int | None) -> int:
    """How many returns the first rebalance sees, where it needs `needed` of the universe's."""
    market = dataset.market
    # A fixed universe waits for its youngest symbol, a listed one for its oldest.
    pick = np.min if dataset.mandate.universe == "listed" else np.max
    begins = max(0, int(pick(market.first_rows)))
    if (least := begins + needed) > len(market.returns):
        raise EstimationError(
            f"The history has {counted(len(market.returns) - begins, 'return')}, and the first "
            f"rebalance needs {needed}. Supply more history, or use a shorter --window."
        )
    if start is None:
        return least
    stop = _stop_on_or_after(start, market.labels) if isinstance(start, date) else start + 1
    if stop < least:
        raise SettingsError(
            f"--start {market.labels[stop - 1]} has {counted(max(0, stop - begins), 'return')} "
            f"behind it, and needs {needed}. Start on {market.labels[least - 1]} or later, or use "
            "a shorter --window."
        )
    return stop


def _stop_on_or_after(start: date, days: Days) -> int:
    stop = int(np.searchsorted(days, np.datetime64(start))) + 1
    if stop > len(days):
        raise SettingsError(f"--start {start} is after the last return, on {days[-1]}.")
    return stop


def _first_ready(dataset: Dataset, walkers: Sequence[Walker], earliest: int) -> int:
    """The first stop from `earliest` on at which every strategy has a universe with prices."""
    why = None
    for stop in range(earliest, len(dataset.market.returns) + 1):
        if not (why := next(filter(None, (w.why_not_ready(stop) for w in walkers)), None)):
            return stop
    raise EstimationError(
        f"No day from {dataset.market.labels[earliest - 1]} on allows a first rebalance. On the "
        f"last, {why} Supply more history, or use a shorter --window."
    )


def _timetable(market: Market, schedule: Schedule, calendar: Calendar | str) -> Timetable:
    if schedule.sessions:
        return EveryRows(schedule.sessions)
    if market.labels.dtype != "datetime64[D]":
        raise SettingsError(
            f"A {schedule.every} schedule needs one row for each date. Give the returns a "
            "DatetimeIndex, or `every` as a number of rows."
        )
    calendar = get_calendar(calendar) if isinstance(calendar, str) else calendar
    return PeriodEnds(schedule, calendar, market.labels)
