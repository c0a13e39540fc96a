"""What the API answers. Weights and volatilities are fractions; money and shares are strings."""

from datetime import date, datetime

from minvar.marketdata.cleaning import Counts, Finding, Revision
from minvar.store.events import Event
from minvar.trading.mandate import Mandate
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.states import Status
from minvar.web.api.fields import Exact, Reply
from minvar.workflows.explaining.explain import Explanation, Section
from minvar.workflows.status import Level, PortfolioStatus


class Fault(Reply):
    detail: str


class ServiceStatus(Reply):
    level: Level
    """0 all is well, 1 something waits for a person, 2 something is blocked, failed or overdue."""
    problems: list[str]
    """Faults of the daemon itself."""
    portfolios: list[PortfolioStatus]


class Portfolio(Reply):
    id: int
    name: str
    created_at: datetime
    paused: bool
    cash: Exact
    as_of: date | None
    failure: str | None
    mandate: Mandate


class Decision(Reply):
    id: int
    day: date
    attempt: int
    status: Status
    reason: str
    created_at: datetime
    simulated: bool
    version: str
    batch_id: int
    previous_id: int | None
    window_start: date
    window_rows: int
    psi: float | None
    relative_loss: float | None
    k: float | None
    beta0: float | None
    volatility_before: float | None
    volatility_after: float
    turnover: float
    equity: Exact | None
    cash: Exact


class DecisionPage(Reply):
    decisions: list[Decision]
    """Newest first."""
    next_before: int | None
    """Pass as `before` for the next page. Null on the last."""


class ExplainedDecision(Reply):
    decision: Decision
    explanation: Explanation
    sections: list[Section]
    """The explanation in plain words."""


class Weight(Reply):
    symbol: str
    previous_weight: float
    target_weight: float
    delta: float
    model_weight: float | None
    held_weight: float | None
    held_shares: Exact
    price: Exact | None


class Order(Reply):
    client_order_id: str
    day: date
    symbol: str
    side: Side
    quantity: Exact
    price: Exact
    limit_price: Exact | None
    status: OrderStatus
    """Planned orders are not released: trade only those that are queued or working."""
    filled: Exact
    reason: str
    follows: str | None
    replaces: str | None
    broker_order_id: str | None


class Position(Reply):
    symbol: str
    shares: Exact
    price: Exact | None
    value: Exact | None
    weight: float | None
    target_weight: float
    difference: float | None
    working: Exact


class Positions(Reply):
    day: date
    cash: Exact
    equity: Exact | None
    distance: float | None
    positions: list[Position]


class Recorded(Reply):
    fills: int
    repeats: int
    """Fills that were on record already."""
    orders_changed: int
    warnings: list[str]


class Ingested(Reply):
    source: str
    symbols: list[str]
    first_day: date | None
    last_day: date | None
    understood: list[str]
    dry_run: bool
    seen_before: bool
    batch_id: int | None
    """Null when nothing was stored."""
    counts: Counts
    revisions: list[Revision]
    findings: list[Finding]


class EventPage(Reply):
    events: list[Event]
    next_after: int
    """Pass as `after`, now or later, for the events that follow."""
