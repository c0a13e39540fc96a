"""What an execution system reports: fills, and orders that ended without filling."""

from decimal import Decimal
from typing import Literal

from fastapi import APIRouter
from pydantic import Field

from minvar.trading.orders import OrderStatus, Side, StatusReport
from minvar.web.api.fields import Amount, Body, Day, Label, Reason
from minvar.web.api.replies import Recorded
from minvar.web.backend import Visiting
from minvar.web.links import Name
from minvar.workflows.executing.fills import FillLine, import_fills

MOST_REPORTS = 10_000

router = APIRouter(tags=["fills"])


class ReportedFill(Body):
    client_order_id: Label
    execution_id: Label = Field(description="The same id and trade date mean the same fill.")
    quantity: Amount = Field(description="Of this execution alone, above zero on either side.")
    price: Amount
    trade_date: Day | None = Field(None, description="By default the session after the order's.")
    fee: Amount = Decimal(0)
    symbol: Label | None = Field(None, description="Checked against the order, as is `side`.")
    side: Side | None = None
    replaces: Label | None = Field(None, description="The execution that this one corrects.")

    def as_line(self, place: str) -> FillLine:
        given = {name: value for name, value in self if name != "side"}
        return FillLine(place, sign=self.side.sign if self.side else None, **given)


class Ending(Body):
    client_order_id: Label
    status: Literal["cancelled", "refused", "expired"]
    reason: Reason = ""


class Reports(Body):
    fills: list[ReportedFill] = Field([], max_length=MOST_REPORTS)
    endings: list[Ending] = Field([], max_length=MOST_REPORTS)


@router.post("/portfolios/{name}/fills")
def post_fills(visit: Visiting, name: Name, reports: Reports) -> Recorded:
    """Record all of the reports or none. Those already on record change nothing."""
    fills = [fill.as_line(f"fills.{index}") for index, fill in enumerate(reports.fills)]
    endings = [
        StatusReport(ending.client_order_id, OrderStatus(ending.status), ending.reason)
        for ending in reports.endings
    ]
    recorded = import_fills(visit.service, name, [*fills, *endings])
    visit.deliver(name)
    return Recorded.model_validate(recorded)
