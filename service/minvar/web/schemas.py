"""What the API takes and answers. Weights and volatilities are fractions; amounts are text.

The names and docstrings of these classes go into the OpenAPI document, and so into clients.
"""

from datetime import date, datetime
from decimal import Decimal
from re import fullmatch
from typing import Annotated, Any, Literal

from fastapi import Query
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StrictFloat,
    WithJsonSchema,
)

from minvar.formats import decimal_text
from minvar.marketdata.cleaning import Counts, Finding, Revision
from minvar.store.events import Event
from minvar.trading.mandate import Mandate
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.states import Status
from minvar.workflows.explain import Explanation, Section
from minvar.workflows.fills import FillLine
from minvar.workflows.status import Level, PortfolioStatus

LARGEST_ID = 2**31 - 1
LONGEST_REASON = 1_000
_LARGEST_PAGE = 1_000
_MOST_REPORTS = 10_000
_DECIMAL = r"^-?[0-9]{1,12}(\.[0-9]{1,12})?$"
_DAY = r"(19|20|21)[0-9]{2}-[0-9]{2}-[0-9]{2}"


def _written_as(pattern: str, advice: str) -> BeforeValidator:
    def check(value: Any) -> str:
        if not isinstance(value, str) or not fullmatch(pattern, value):
            raise ValueError(advice)
        return value

    return BeforeValidator(check)


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("use printable characters only")
    return text


Exact = Annotated[Decimal, PlainSerializer(decimal_text, return_type=str)]
Amount = Annotated[
    Decimal,
    _written_as(_DECIMAL, 'write a string such as "12.50", of up to 12 digits each side'),
    WithJsonSchema({"type": "string", "pattern": _DECIMAL, "examples": ["12.50"]}),
]
Day = Annotated[date, _written_as(_DAY, "write a date from 1900 to 2199 as YYYY-MM-DD")]
Label = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]
Reason = Annotated[str, Field(max_length=LONGEST_REASON)]
Limit = Annotated[int, Query(ge=1, le=_LARGEST_PAGE)]
Before = Annotated[int | None, Query(ge=1, le=LARGEST_ID, description="Only lower ids.")]


class Body(BaseModel):
    """A misspelt field is refused, since ignoring it could drop a fee or a date."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Remark(Body):
    reason: Reason = ""


NO_REMARK = Remark()


class Rejection(Body):
    reason: Reason


class ReportedFill(Body):
    client_order_id: Label
    execution_id: Label = Field(description="The same id and trade date mean the same fill.")
    quantity: Amount = Field(description="Of this execution alone, above zero on either side.")
    price: Amount
    trade_date: Day | None = Field(None, description="By default the session after the order's.")
    fee: Amount = Field(Decimal(0), description="Taken from cash, whatever its sign.")
    symbol: Label | None = Field(None, description="Checked against the order, as is `side`.")
    side: Side | None = None
    replaces: Label | None = Field(None, description="The execution that this one corrects.")

    def as_line(self, place: str) -> FillLine:
        given = {name: value for name, value in self if name != "side"}
        given["fee"] = abs(self.fee)
        return FillLine(place, sign=self.side.sign if self.side else None, **given)


class Ending(Body):
    client_order_id: Label
    status: Literal["cancelled", "refused", "expired"]
    reason: Reason = ""


class Reports(Body):
    fills: list[ReportedFill] = Field([], max_length=_MOST_REPORTS)
    endings: list[Ending] = Field([], max_length=_MOST_REPORTS)


class Observation(Body):
    date: Day
    symbol: Label
    value: StrictFloat | Amount


class Returns(Body):
    rows: list[Observation] = Field(min_length=1, description="Simple returns: 0.01 is 1%.")


class Prices(Body):
    rows: list[Observation] = Field(min_length=1)
    prices: Literal["adjusted", "traded"] | None = Field(
        None, description="Adjusted prices must overlap the last stored day."
    )


class Handling(Body):
    calendar: Label | None = None
    dry_run: bool = Field(False, description="Say what would be stored, and store nothing.")
    again: bool = Field(False, description="Compare with the store although it was posted before.")


class FileHandling(Handling):
    filename: Label = Field("upload", description="For the record, and a lone series' symbol.")
    kind: Literal["prices", "returns", "actions"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    units: Literal["fraction", "percent"] | None = None
    prices: Literal["adjusted", "traded"] | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    symbol: Label | None = None
    close_column: Label | None = None
    layout: Literal["wide"] | None = None


class Reply(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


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
    closed: bool
    """It sells all that it may, and then rests."""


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
    """The sum of absolute changes in target weights."""
    equity: Exact | None
    cash: Exact
    value_traded: float | None
    """Of equity: the fills that stand, and what is still on order. Null without prices."""
    volatility_scale: float | None
    """By which both forecasts were scaled. Like the band, null under method revision 1."""
    volatility_low: float | None
    volatility_high: float | None
    """The band around `volatility_after`, within which four months in five should fall."""


class DecisionPage(Reply):
    decisions: list[Decision]
    """Newest first."""
    next_before: int | None
    """Pass as `before` for the next page. Null on the last."""


class QuietDay(Reply):
    id: int
    day: date
    created_at: datetime
    version: str
    batch_id: int
    previous_id: int
    """The decision in force."""
    gain: float
    """The share of the least variance that a trade would have saved, net of its penalty."""
    threshold: float
    volatility: float
    """The forecast for the weights held."""
    equity: Exact | None


class QuietDayPage(Reply):
    quiet_days: list[QuietDay]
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
    risk_share: float | None
    """Its part of the forecast variance of the target weights. Null under method revision 1."""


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
