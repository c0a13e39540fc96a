"""Backtests of one or more strategies on arrays. `minvar.backtest` is the same on pandas."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import numpy as np

from minvar.errors import EstimationError, SettingsError
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.estimation.strategies import check_schedule, check_spec, check_target, least_history
from minvar.estimation.types import Matrix
from minvar.formats import counted
from minvar.marketdata.calendar import Calendar, get_calendar
from minvar.marketdata.schedule import Schedule
from minvar.research.measures import LAYOUT, Measures, measure
from minvar.research.performance import Costs, Performance, perform
from minvar.research.timetable import EveryRows, PeriodEnds, Timetable, stop_on_or_after
from minvar.research.walk import Market, Progress, Walk, Walker

__all__ = ["Backtest", "Costs", "Market", "Outcome", "Plan", "run_backtest"]


@dataclass(frozen=True)
class Plan:
    """What the strategies of one backtest have in common."""

    every: int | str = "monthly"
    start: date | int | None = None
    """The first rebalance, as a day or a row. By default the row that completes the window."""
    calendar: Calendar | str = "XNYS"
    """Consulted only for a named schedule."""
    constraints: Constraints = field(default_factory=Constraints)
    costs: Costs = field(default_factory=Costs)
    include_last_row: bool = False
    """A rebalance on the last row earns nothing, so by default it is made only as the first."""


@dataclass(frozen=True)
class Outcome:
    """One strategy's part of a backtest."""

    walk: Walk
    market: Market
    costs: Costs

    @property
    def name(self) -> str:
        return self.walk.spec.name

    @cached_property
    def weights(self) -> Matrix:
        """Shape (rebalances, p)."""
        return np.array(self.walk.weights)

    @cached_property
    def performance(self) -> Performance:
        return perform(self.walk, self.market.returns, self.costs)

    @cached_property
    def measures(self) -> Measures:
        return measure(self.weights, self.performance, self.costs.days_per_year)

    def notes(self) -> list[str]:
        """What a reader of the measures should know."""
        walk, count = self.walk, counted(len(self.walk.stops), "rebalance")
        said = Counter(note for made in walk.diagnostics for note in made.notes)
        notes = [f"at {times} of {count}: {note}" for note, times in said.most_common(5)]
        if len(said) > len(notes):
            notes.append(
                f"{len(said) - len(notes)} rarer notes on single rebalances are not shown."
            )
        if bound := sum(map(bool, walk.binding)):
            notes.append(f"constraints changed the weights at {bound} of {count}.")
        if walk.postponed_days:
            notes.append(
                f"rebalances waited {counted(walk.postponed_days, 'day')} in all for more returns "
                "than assets."
            )
        if self.performance.ruined:
            day = self.market.labels[walk.stops[0] + len(self.performance.net) - 1]
            notes.append(f"lost all its wealth on {day}; measures with shares held end there.")
        return [f"{self.name}: {note}" for note in notes]


@dataclass(frozen=True)
class Backtest:
    market: Market
    plan: Plan
    outcomes: list[Outcome]

    def notes(self) -> list[str]:
        return [note for outcome in self.outcomes for note in outcome.notes()]

    def summary(self) -> str:
        labels, costs = self.market.labels, self.plan.costs
        pace = Schedule.parse(self.plan.every).every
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
    market: Market, specs: Sequence[StrategySpec], plan: Plan, progress: Progress | None = None
) -> Backtest:
    """All strategies start on the same day, so that their measures cover the same returns."""
    for spec in specs:
        check_spec(spec, live=False)
    first_stop = _first_stop(market, max(map(least_history, specs)), plan.start)
    timetable = _timetable(market, plan)
    for spec in specs:
        check_target(spec, market.symbols)
        check_schedule(spec, len(market.symbols), timetable.longest_gap())

    last_stop = max(first_stop, len(market.returns) - (0 if plan.include_last_row else 1))
    walker = Walker(market, timetable, first_stop, last_stop, plan.constraints)
    outcomes: list[Outcome] = []

    def advance(done: int, total: int) -> None:
        if progress:
            progress(len(outcomes) * total + done, len(specs) * total)

    for spec in specs:
        outcomes.append(Outcome(walker.walk(spec, advance), market, plan.costs))
    return Backtest(market, plan, outcomes)


def _timetable(market: Market, plan: Plan) -> Timetable:
    schedule = Schedule.parse(plan.every)
    if isinstance(schedule.every, int):
        return EveryRows(schedule.every)
    if market.labels.dtype != "datetime64[D]":
        raise SettingsError(
            f"A {plan.every} schedule needs one row for each date. Give the returns a "
            "DatetimeIndex, or `every` as a number of rows."
        )
    calendar = get_calendar(plan.calendar) if isinstance(plan.calendar, str) else plan.calendar
    return PeriodEnds(schedule, calendar, market.labels)


def _first_stop(market: Market, least: int, start: date | int | None) -> int:
    if least > len(market.returns):
        raise EstimationError(
            f"The history has {counted(len(market.returns), 'return')}, and the first rebalance "
            f"needs {least}. Supply more history, or use a shorter --window."
        )
    if start is None:
        return least
    stop = stop_on_or_after(start, market.labels) if isinstance(start, date) else start + 1
    if stop < least:
        raise SettingsError(
            f"--start {market.labels[stop - 1]} has {counted(stop, 'return')} behind it, and "
            f"needs {least}. Start on {market.labels[least - 1]} or later, or use a shorter "
            "--window."
        )
    return stop
