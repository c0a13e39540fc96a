"""Why a past decision came out as it did, from what is on record."""

from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from heapq import nlargest

from sqlalchemy import Connection

from minvar.marketdata.history import SetAside
from minvar.store.audit.lookups import Batch, batches_in_window, names_by_id
from minvar.store.decisions import Decision
from minvar.store.events import read_events
from minvar.store.fills import fills_of
from minvar.store.orders import orders_of
from minvar.store.weights import WeightRow, weights_of
from minvar.trading.limits import Check
from minvar.trading.orders import Fill
from minvar.trading.states import Status
from minvar.trading.tracked import TrackedOrder, standing
from minvar.workflows.deciding.inputs import frozen_in
from minvar.workflows.deciding.valuation import Freeze
from minvar.workflows.explaining.beta import Beta, betas_of
from minvar.workflows.explaining.words import Section, sections_of
from minvar.workflows.service import Service

__all__ = ["Explanation", "Section", "explain"]

_LARGEST_CHANGES = 10


@dataclass(frozen=True)
class Window:
    first_day: date
    last_day: date
    returns: int
    assets: int
    history_start: date
    newest_batch: int
    batches: list[Batch]
    """Those with rows in the window that the decision could see."""
    later_batches: list[Batch]
    """Those that have changed the window since."""
    set_aside: list[SetAside]
    """The doubtful and missing returns in it, which were not used."""


@dataclass(frozen=True)
class Estimate:
    """A figure that the strategy lacks is None."""

    strategy: str
    psi: float | None
    relative_loss: float | None
    k: float | None
    beta0: float | None
    betas: list[Beta]
    restarted: bool


@dataclass(frozen=True)
class StatusChange:
    status: Status
    at: datetime
    actor: str
    reason: str


@dataclass(frozen=True)
class ExplainedFill:
    fill: Fill
    stands: bool
    """False once it has been corrected or cancelled."""


@dataclass(frozen=True)
class Explanation:
    portfolio: str
    decision_id: int
    day: date
    attempt: int
    status: Status
    simulated: bool
    version: str
    previous_id: int | None
    window: Window
    estimate: Estimate
    volatility_before: float | None
    volatility_after: float
    turnover: float
    equity: Decimal | None
    cash: Decimal
    largest_changes: list[WeightRow]
    binding: list[str]
    checks: list[Check]
    approval: str
    approved_by: str | None
    """None unless approved. With automatic approval, whoever ran the rebalance."""
    timeline: list[StatusChange]
    broker: str
    orders: list[TrackedOrder]
    fills: list[ExplainedFill]
    notes: list[str]
    method_revision: int
    frozen: dict[str, Freeze]

    def sections(self) -> list[Section]:
        """The same in plain words. Short, however many assets and decisions there are."""
        return sections_of(self)


def explain(service: Service, connection: Connection, decision: Decision) -> Explanation:
    moved = [row for row in weights_of(connection, decision.id) if row.delta]
    orders, timeline = orders_of(connection, decision.id), _timeline(connection, decision)
    return Explanation(
        portfolio=names_by_id(connection)[decision.portfolio_id],
        decision_id=decision.id,
        day=decision.day,
        attempt=decision.attempt,
        status=decision.status,
        simulated=decision.simulated,
        version=decision.version,
        previous_id=decision.previous_id,
        window=_window(connection, decision),
        estimate=Estimate(
            decision.mandate.strategy.name,
            decision.psi,
            decision.relative_loss,
            decision.k,
            decision.beta0,
            betas_of(service, connection, decision),
            decision.details["restarted"],
        ),
        volatility_before=decision.volatility_before,
        volatility_after=decision.volatility_after,
        turnover=decision.turnover,
        equity=decision.equity,
        cash=decision.cash,
        largest_changes=nlargest(_LARGEST_CHANGES, moved, key=lambda row: abs(row.delta)),
        binding=list(decision.details["binding"]),
        checks=[Check(**check) for check in decision.details["checks"]],
        approval=decision.mandate.approval,
        approved_by=next((c.actor for c in timeline if c.status is Status.APPROVED), None),
        timeline=timeline,
        broker=decision.mandate.broker,
        orders=orders,
        fills=[
            ExplainedFill(fill, fill in standing(fills))
            for fills in fills_of(connection, orders).values()
            for fill in fills
        ],
        notes=list(decision.details["notes"]),
        method_revision=decision.mandate.method_revision,
        frozen=frozen_in(decision),
    )


def _window(connection: Connection, decision: Decision) -> Window:
    batches = batches_in_window(connection, decision)
    return Window(
        decision.window_start,
        decision.day,
        decision.window_rows,
        len(decision.mandate.symbols),
        decision.history_start,
        decision.batch_id,
        [batch for batch in batches if batch.id <= decision.batch_id],
        [batch for batch in batches if batch.id > decision.batch_id],
        [SetAside.from_stored(entry) for entry in decision.details.get("set_aside", ())],
    )


def _timeline(connection: Connection, decision: Decision) -> list[StatusChange]:
    kinds = [f"rebalance_{status}" for status in Status]
    return [
        StatusChange(Status(e.payload["status"]), e.at, e.actor, e.payload["reason"])
        for e in read_events(connection, decision_id=decision.id, kinds=kinds)
    ]
