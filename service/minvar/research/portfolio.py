"""A backtest with an account: a live portfolio, kept in memory and run from close to close."""

import json
from dataclasses import replace
from datetime import UTC, date, datetime

from minvar.decision.decide import Waiting
from minvar.decision.draft import Draft
from minvar.decision.due import Due, find_due, next_rebalance
from minvar.decision.preparation import Books, needs_replay, prepare, require_ready
from minvar.decision.proposal import propose
from minvar.decision.record import decision_columns
from minvar.decision.snapshot import ChosenWeights, Decision, Portfolio, Snapshot
from minvar.decision.universe import candidates
from minvar.errors import ConflictError, DataError, EstimationError, InfeasibleError, SolverError
from minvar.estimation.gmv import ShortSampleError
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, as_vector
from minvar.formats import to_json
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.listings import view_on
from minvar.marketdata.panel import Panel
from minvar.marketdata.units import in_currency
from minvar.progress import Progress
from minvar.research.account import Funding, SimulatedAccount
from minvar.research.dataset import Dataset
from minvar.research.statement import Statement
from minvar.research.walk import Walk
from minvar.trading.mandate import Mandate
from minvar.trading.states import Status

_NAME = "backtest"
_UNDATED = datetime.min.replace(tzinfo=UTC)


class SimulatedPortfolio:
    """What `minvar run --as-of` would do on each day, with the books in memory."""

    def __init__(
        self, dataset: Dataset, spec: StrategySpec, calendar: Calendar, funding: Funding, delay: int
    ) -> None:
        self._dataset, self._calendar = dataset, calendar
        self._last_view = view_on(in_currency(dataset.stored, dataset.mandate.currency), date.max)
        self._account = SimulatedAccount(funding, delay)
        self._walk = Walk(spec, delay)
        self._chosen = ChosenWeights({}, {})
        self._cache: tuple[object, Cache] = None, Cache()

    def run(self, stop: int, end: int, progress: Progress) -> tuple[Walk, Statement]:
        """Decide from `stop` to `end`. Days with nothing to decide or to fill are skipped."""
        account, walk, days = self._account, self._walk, self._dataset.market.labels.tolist()
        snapshot, earliest = self._opening(days[stop - 1]), None
        for seen, day in enumerate(days[stop - 1 :], stop):
            is_due = seen <= end and (earliest or day) <= day
            waits = seen < walk.stops[-1] + walk.delay if account.has_open_orders else not is_due
            if waits:
                continue
            snapshot = replace(snapshot, today=day, last_close=day)
            account.book_actions(snapshot)
            snapshot = self._trade(snapshot)
            if is_due and not snapshot.in_flight:
                try:
                    snapshot = self._rebalance(snapshot, seen)
                except (ConflictError, EstimationError, InfeasibleError, SolverError) as error:
                    if self._is_ruined(seen):
                        break
                    raise type(error)(f"{walk.spec.name} on {day}: {error}") from error
            earliest = next_rebalance(snapshot)
            progress(min(seen, end), end)
        if not walk.stops:
            raise DataError(f"{walk.spec.name} could never rebalance. {walk.last_wait}")
        snapshot = replace(snapshot, today=days[-1], last_close=days[-1])
        account.book_actions(snapshot)
        return walk, self._statement()

    def _opening(self, day: date) -> Snapshot:
        """Of a portfolio that is created on that day."""
        mandate, view = self._dataset.mandate, self._last_view
        settings = {"strategy": self._walk.spec, "named_on": day}
        if mandate.universe == "listed" and _takes_all(mandate, view):
            settings["symbols"] = ()
        mandate = mandate.model_copy(update=settings).renamed(view.ticker_on, day)
        portfolio = Portfolio(
            id=1,
            name=_NAME,
            created_at=_UNDATED,
            mandate=mandate,
            paused=False,
            cash=self._account.funding.cash,
            as_of=day,
            actions_through=None,
            actions_batch=None,
            failure=None,
        )
        return Snapshot(
            portfolio,
            self._calendar,
            self._dataset.stored,
            latest=None,
            adopted=None,
            first_decided=None,
            answered=None,
            last_close=day,
            today=day,
            simulated=True,
        )

    def _rebalance(self, snapshot: Snapshot, stop: int) -> Snapshot:
        walk = self._walk
        try:
            draft = self._draft(snapshot, find_due(snapshot, next_rebalance(snapshot)))
        except (Waiting, ShortSampleError) as reason:
            if isinstance(reason, ShortSampleError) and not walk.stops:
                raise
            walk.waited_days += 1
            walk.last_wait = f"On {snapshot.today} a portfolio would have said: {reason}"
            return snapshot
        if draft.proposal.is_quiet:
            return snapshot
        decision = _as_recorded(snapshot, draft)
        rows = draft.proposal.rows
        self._chosen = ChosenWeights(
            {row.symbol: row.target_weight for row in rows},
            {row.symbol: row.model_weight for row in rows if row.model_weight is not None},
        )
        # With `--every auto` the universe can change without an order, which is no day traded.
        if draft.proposal.orders or not (draft.proposal.verdict and walk.stops):
            self._add_to_walk(draft, stop)
        self._account.place(decision, draft.proposal.orders)
        snapshot = _with_decision(snapshot, decision)
        return snapshot if walk.delay and draft.proposal.orders else self._trade(snapshot)

    def _draft(self, snapshot: Snapshot, due: Due) -> Draft:
        account, adopted = self._account, snapshot.adopted
        books = Books(
            account.account,
            counted_on=snapshot.today,
            imported_on=date.min,
            imported_prices={},
            chosen=self._chosen.seen_in(snapshot.panel, adopted.named_on if adopted else due.day),
            rebalance_days=account.decided_on.copy() if needs_replay(snapshot, due) else [],
            unruled=account.unruled(snapshot),
        )
        inputs = prepare(snapshot, due, books)
        require_ready(snapshot, inputs)
        if inputs.valuation.equity is None:
            raise ConflictError("some symbols have returns, but no price. --cash needs prices.")
        basis = due.mandate.strategy, due.universe.estimated, due.history_start, account.held
        if basis != self._cache[0]:
            self._cache = basis, Cache()
        return Draft(inputs, propose(inputs, self._cache[1]), checks=[], notes=[], ledger_id=0)

    def _trade(self, snapshot: Snapshot) -> Snapshot:
        account, decision = self._account, snapshot.in_flight
        if decision is None:
            return snapshot
        account.trade(snapshot, decision)
        if account.has_open_orders:
            return snapshot
        status = Status.SETTLED if account.all_filled else Status.INCOMPLETE
        return _with_decision(snapshot, replace(decision, status=status))

    def _add_to_walk(self, draft: Draft, stop: int) -> None:
        inputs, proposal, walk = draft.inputs, draft.proposal, self._walk
        named = {s: self._last_view.follow(s, inputs.day) for s in inputs.mandate.symbols}
        targets = {named[s]: weight for s, weight in self._chosen.target.items() if s in named}
        walk.stops.append(stop)
        walk.weights.append(as_vector(targets, self._dataset.market.symbols))
        walk.diagnostics.append(proposal.diagnostics)
        walk.binding.append(tuple(proposal.binding))
        walk.frozen.append((*inputs.universe.left_out, *inputs.frozen))
        walk.sizes.append(len(named))

    def _is_ruined(self, stop: int) -> bool:
        stops = self._walk.stops
        return bool(stops and self._statement().equity[: stop - stops[0] + 1].min() <= 0)

    def _statement(self) -> Statement:
        days = self._dataset.market.labels[self._walk.stops[0] - 1 :]
        return Statement.of(self._account, self._last_view, days)


def _takes_all(mandate: Mandate, panel: Panel) -> bool:
    """Then no symbol need be named, and a ticker that passes to another company brings it in."""
    return mandate.symbols == candidates(mandate.model_copy(update={"symbols": ()}), panel.symbols)


def _as_recorded(snapshot: Snapshot, draft: Draft) -> Decision:
    """Approved at once, and with its documents as a database would give them back."""
    columns = decision_columns(snapshot, draft)
    columns |= {name: json.loads(to_json(columns[name])) for name in ("state", "details")}
    number = snapshot.latest.id + 1 if snapshot.latest else 1
    return Decision(id=number, created_at=_UNDATED, status=Status.SUBMITTED, reason="", **columns)


def _with_decision(snapshot: Snapshot, decision: Decision) -> Snapshot:
    return replace(snapshot, latest=decision, adopted=decision, answered=decision)
