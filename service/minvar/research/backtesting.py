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
from minvar.research.account import Funding
from minvar.research.dataset import Dataset
from minvar.research.performance import (
    LAYOUT,
    Costs,
    Measures,
    Performance,
    measure,
    measure_account,
    perform,
    perform_account,
)
from minvar.research.portfolio import SimulatedPortfolio
from minvar.research.statement import Statement
from minvar.research.walk import EveryRows, PeriodEnds, Timetable, Walk, Walker
from minvar.trading.release import OVERDRAFT

_LEAST_YIELD = 0.002
_PACES = {
    "1": "daily",
    "auto": "whenever it pays",
    "month-start": "on each month's first trading day",
}


@dataclass(frozen=True)
class Plan:
    """What the strategies of one backtest have in common, besides the dataset's mandate."""

    start: date | int | None = None
    """The first rebalance, as a day or a row. By default the row that completes the window."""
    calendar: Calendar | str = "XNYS"
    """Consulted only for a named schedule, or an account."""
    costs: Costs = field(default_factory=Costs)
    include_last_row: bool = False
    """A rebalance on the last row earns nothing, so by default it is made only as the first."""
    delay: int = 0
    """Closes from a decision to its fills."""
    funding: Funding | None = None
    """Of an account for each strategy. Without it, the target weights are held exactly."""

    def __post_init__(self) -> None:
        if not isinstance(self.delay, int | np.integer) or self.delay < 0:
            raise SettingsError(f"--delay {self.delay!r} must be a number of closes, 0 or more.")


@dataclass(frozen=True)
class Outcome:
    """One strategy's part of a backtest."""

    walk: Walk
    dataset: Dataset
    costs: Costs
    statement: Statement | None = None
    """Of its account, if it has one."""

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
        if self.statement:
            return perform_account(self.walk, self.statement, self.dataset.earned, self.costs)
        return perform(self.walk, self.dataset.earned, self.costs)

    @cached_property
    def measures(self) -> Measures:
        measures = measure(self.weights, self.performance, self.costs.days_per_year)
        buffer = float(self.dataset.mandate.sizing.cash_buffer)
        return measures | (measure_account(self.statement, buffer) if self.statement else {})

    def held_into(self, row: int) -> Vector:
        """The weights at the close before a row."""
        if self.statement:
            held: Vector = self._held[max(0, row - self.walk.stops[0])]
            return held
        return self.walk.held_into(row, self.dataset.earned)

    @cached_property
    def _held(self) -> Matrix:
        return self.statement.weights(self.market.symbols) if self.statement else np.empty(0)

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
        notes += self._account_notes(self.statement) if self.statement else ()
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
            if sold.any() and not self.statement:
                names = name_some(compress(market.symbols, sold.any(axis=0)))
                yield f"taken as closed at their last trusted price, which may flatter: {names}."

    def _account_notes(self, statement: Statement) -> Iterator[str]:
        walk, mandate = self.walk, self.dataset.mandate
        if walk.waited_days:
            yield f"rebalances waited {counted(walk.waited_days, 'day')} in all. {walk.last_wait}"
        if reasons := Counter(one.reason for one in statement.executions if one.reason):
            causes = "; ".join(f"{count:,} × {reason}" for reason, count in reasons.most_common())
            yield f"{counted(reasons.total(), 'order')} did not fill as sized ({causes})."
        if not statement.executions:
            yield "no order was sent. Give more --cash, --fractional, or a smaller least order."
        if statement.unpriced:
            yield f"counted as worth 0 while there was no price: {name_some(statement.unpriced)}."
        if (ended := self.market.ended[-1] & (self._held[-1] != 0)).any():
            names = name_some(compress(self.market.symbols, ended))
            yield f"still held at their last trusted price, which may flatter: {names}."
        overdrawn = statement.cash < -float(OVERDRAFT) * np.maximum(statement.equity, 0)
        if mandate.constraints.long_only and overdrawn.any():
            yield (
                f"fees or prices at the fill overdrew the cash on {counted(overdrawn.sum(), 'day')}"
                f", by up to {-statement.cash.min():,.2f}. --cash-buffer leaves room for them."
            )
        if (lacking := self._lacking_yield()) > _LEAST_YIELD:
            yield (
                f"the account earned {lacking:.1%} a year less than its holdings' returns, and the "
                "files list no dividends. Add a file of them (date,symbol,dividend)."
            )

    def _lacking_yield(self) -> float:
        """Returns from adjusted closes have the dividends, while an account gets those on file."""
        listed = any(one.action.dividend for one in self.dataset.stored.action_log.log)
        gross = self.performance.gross
        if listed or self.performance.ruined or not len(gross):
            return 0.0
        implied = (self._held[:-1] * self.dataset.earned[self.walk.stops[0] :]).sum(axis=1)
        return float((implied - gross).mean()) * self.costs.days_per_year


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
        labels, plan, costs = self.market.labels, self.plan, self.plan.costs
        said = [
            f"{counted(len(self.market.symbols), 'asset')}, rebalanced {_pace(self.schedule)} from "
            f"{labels[self.outcomes[0].walk.rows[0]]}, held to {labels[-1]}."
        ]
        if plan.funding:
            said.append(f"The account starts with {plan.funding.cash:,f}.")
        if plan.delay:
            said.append(f"Orders fill {counted(plan.delay, 'close')} later.")
        fee = plan.funding and plan.funding.fee_per_order
        said.append(
            f"Costs: {f'{fee:,f} an order, ' if fee else ''}{costs.trading_bps:g} bp of each "
            f"trade, {costs.borrowing_bps:g} bp a year of shorts."
        )
        return " ".join(said)

    def table(self) -> dict[str, list[list[str]]]:
        """For each group's heading, rows of a label and then each strategy's figure."""
        return {
            heading: [[label, *self._figures(key, style)] for key, (label, style) in group.items()]
            for heading, group in LAYOUT.items()
            if group.keys() <= self.outcomes[0].measures.keys()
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

    for spec, walker in zip(specs, walkers, strict=True):
        if plan.funding:
            calendar = _calendar(plan.calendar)
            portfolio = SimulatedPortfolio(dataset, spec, calendar, plan.funding, plan.delay)
            walk, statement = portfolio.run(stop, last_stop, advance)
        else:
            walk, statement = walker.walk(timetable, stop, last_stop, advance), None
        outcomes.append(Outcome(walk, dataset, plan.costs, statement))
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
    return PeriodEnds(schedule, _calendar(calendar), market.labels)


def _calendar(calendar: Calendar | str) -> Calendar:
    return get_calendar(calendar) if isinstance(calendar, str) else calendar


def _pace(schedule: Schedule) -> str:
    every = str(schedule.every)
    if every in _PACES:
        return _PACES[every]
    if every.isdigit():
        return f"every {every} trading days"
    return f"every {every.title()}" if every.endswith("day") else every
