"""A portfolio's shares and cash: positions, fills, transfers, charges and the ledger."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Annotated, Literal, Self

from fastapi import APIRouter, Query, Response
from pydantic import Field, StrictBool, model_validator

from minvar.formats import name_some, printable
from minvar.store.ledger import entries_after
from minvar.store.portfolios import get_portfolio
from minvar.trading.account import EntryKind
from minvar.trading.orders import OrderStatus, Side, StatusReport
from minvar.web.api.writes import NO_QUERY, Write, Writing, keyed
from minvar.web.backend import RawBody, Visiting
from minvar.web.links import Name
from minvar.web.schemas import (
    FILE_BODY,
    After,
    Amount,
    Body,
    Day,
    Exact,
    Label,
    Limit,
    Reason,
    Reply,
    Symbol,
    Trial,
    Upload,
)
from minvar.workflows import statements
from minvar.workflows.fills import FillLine, import_fills, read_fills
from minvar.workflows.holdings import holdings_of
from minvar.workflows.service import Service
from minvar.workflows.statements import Statement

_MOST_REPORTS = 10_000
_ACCOUNT = "Of several accounts in the file, the portfolio's."
_KEEP_APART = "Hold bonds and options outside equity, and never trade them."
_REFERENCE = "An amount with this reference is booked only once. Without one, a key is needed."

router = APIRouter(tags=["account"])


class Holding(Body):
    symbol: Symbol
    shares: Amount = Field(description="Negative if short.")
    price: Amount | None = Field(None, description="For a holding that has no stored prices.")


class AccountStatement(Body):
    """All that the account holds. What is not listed is no longer held."""

    positions: list[Holding] | None = Field(None, max_length=_MOST_REPORTS)
    from_broker: StrictBool = Field(False, description="Take positions and cash from the broker.")
    cash: Amount | None = Field(None, description="Needed once the portfolio has rebalanced.")
    date: Day | None = Field(None, description="The statement's. By default today.")
    keep_apart: StrictBool = Field(False, description=_KEEP_APART)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_broker == (self.positions is not None):
            raise ValueError("give either positions or from_broker")
        held = self.positions or []
        if twice := [s for s, count in Counter(h.symbol for h in held).items() if count > 1]:
            raise ValueError(f"give the total of {name_some(twice)} once")
        if unpriced := [h.symbol for h in held if h.price is not None and h.price <= 0]:
            raise ValueError(f"the price of {name_some(unpriced)} must be above 0, or left out")
        return self

    def read(self, service: Service, name: str) -> Statement:
        if self.positions is None:
            return statements.broker_statement(service, name)
        shares = {held.symbol: held.shares for held in self.positions}
        prices = {held.symbol: held.price for held in self.positions if held.price}
        return Statement("posted positions", shares, prices=prices)


class StatementUpload(Upload):
    account: Label | None = Field(None, description=_ACCOUNT)
    cash: Amount | None = Field(None, description="In place of the file's.")
    date: Day | None = Field(None, description="By default the file's, or today.")
    keep_apart: bool = Field(False, description=_KEEP_APART)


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


class HistoryUpload(Upload):
    account: Label | None = Field(None, description=_ACCOUNT)
    book_charges: bool = Field(False, description="Book rows of fees, interest and tax too.")
    skip_unmatched: bool = Field(False, description="Flag trades that fill no order, and go on.")


class Transfer(Body):
    kind: Literal["deposit", "withdrawal"]
    amount: Amount = Field(description="Above zero.")
    reference: Label | None = Field(None, description=_REFERENCE)


class Charge(Body):
    kind: Literal["fee", "interest", "tax"]
    amount: Amount = Field(description="A fee or tax paid, or interest received. Or negative.")
    reference: Label | None = Field(None, description=_REFERENCE)
    date: Day | None = Field(None, description="By default today.")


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


class AccountChange(Reply):
    kind: EntryKind
    day: date
    symbol: str | None
    shares: Exact
    cash: Exact
    price: Exact | None
    reference: str


class LedgerPage(Reply):
    entries: list[AccountChange]
    next_after: int
    """Pass as `after`, now or later, for the entries that follow."""


class ImportedPositions(Reply):
    day: date
    positions: int
    changed: int
    cash: Exact | None
    """Null if it was left as it was."""
    entries: list[AccountChange]
    notes: list[str]


class Recorded(Reply):
    fills: int
    repeats: int
    """Fills that were on record already."""
    orders_changed: int
    warnings: list[str]
    notes: list[str]
    entries: list[AccountChange]


class Balance(Reply):
    cash: Exact
    """Below zero, the next rebalance sells to make up for it."""


@router.get("/portfolios/{name}/positions")
def positions(visit: Visiting, name: Name) -> Positions:
    """Shares and cash at the newest prices, against the target."""
    with visit.service.database.read() as connection:
        return Positions.model_validate(holdings_of(visit.service, connection, name))


@router.put("/portfolios/{name}/positions", **keyed(ImportedPositions))
def put_positions(
    write: Writing, name: Name, given: AccountStatement, how: Annotated[Trial, Query()]
) -> Response:
    """Make the account equal a statement, or the broker's books. Needs a key."""
    return _take_over(write, name, lambda service: given.read(service, name), given, how)


@router.put(
    "/portfolios/{name}/positions/file", openapi_extra=FILE_BODY, **keyed(ImportedPositions)
)
def put_positions_file(
    write: Writing, name: Name, how: Annotated[StatementUpload, Query()]
) -> Response:
    """The body is any file that `minvar positions import` reads. Needs a key."""

    def read(_: Service) -> Statement:
        return statements.read_statement(how.path(), how.options(), how.account, write.body)

    return _take_over(write, name, read, how, how)


@router.post("/portfolios/{name}/fills", tags=["fills"])
def post_fills(
    visit: Visiting, name: Name, reports: Reports, dry_run: Annotated[bool, Query()] = False
) -> Recorded:
    """Record all of the reports or none. Those already on record change nothing."""
    fills = [fill.as_line(f"fills.{index}") for index, fill in enumerate(reports.fills)]
    endings = [
        StatusReport(ending.client_order_id, OrderStatus(ending.status), ending.reason)
        for ending in reports.endings
    ]
    recorded = import_fills(visit.service, name, [*fills, *endings], dry_run=dry_run)
    if not dry_run:
        visit.deliver(name)
    return Recorded.model_validate(recorded)


@router.post("/portfolios/{name}/fills/file", tags=["fills"], openapi_extra=FILE_BODY)
def post_fills_file(
    visit: Visiting, name: Name, content: RawBody, how: Annotated[HistoryUpload, Query()]
) -> Recorded:
    """The body is any file that `minvar fills import` reads."""
    recorded = import_fills(
        visit.service,
        name,
        read_fills(how.path(), how.options(), how.account, content),
        skip_unmatched=how.skip_unmatched,
        book_charges=how.book_charges,
        dry_run=how.dry_run,
    )
    if not how.dry_run:
        visit.deliver(name)
    return Recorded.model_validate(recorded)


@router.post("/portfolios/{name}/transfers", **keyed(Balance, NO_QUERY))
def post_transfer(write: Writing, name: Name, transfer: Transfer) -> Response:
    """Record cash paid in or taken out. The next rebalance invests it, or sells to make up."""
    withdraw, reference = transfer.kind == "withdrawal", transfer.reference or ""
    return _move_cash(
        write,
        reference,
        lambda service: statements.transfer(
            service, name, transfer.amount, withdraw=withdraw, reference=reference
        ),
    )


@router.post("/portfolios/{name}/charges", **keyed(Balance, NO_QUERY))
def post_charge(write: Writing, name: Name, charge: Charge) -> Response:
    """Record a fee, interest or a tax."""
    kind, reference = EntryKind(charge.kind), charge.reference or ""
    change = charge.amount if kind is EntryKind.INTEREST else -charge.amount
    return _move_cash(
        write,
        reference,
        lambda service: statements.book_charge(
            service, name, kind, change, reference=reference, day=charge.date
        ),
    )


@router.get("/portfolios/{name}/ledger")
def ledger(visit: Visiting, name: Name, after: After = 0, limit: Limit = 100) -> LedgerPage:
    """Every change to shares and cash, oldest first."""
    with visit.service.database.read() as connection:
        page = entries_after(connection, get_portfolio(connection, name).id, after, limit)
    entries = [AccountChange.model_validate(entry) for entry in page.values()]
    return LedgerPage(entries=entries, next_after=max(page, default=after))


def _take_over(
    write: Write,
    name: str,
    read: Callable[[Service], Statement],
    terms: AccountStatement | StatementUpload,
    how: Trial,
) -> Response:
    if not how.dry_run:
        write.require_key("erase the fills of a rebalance that came in between")

    def work(service: Service) -> ImportedPositions:
        found = read(service) if terms.cash is None else replace(read(service), cash=terms.cash)
        imported = statements.import_positions(
            service, name, found, terms.date, keep_apart=terms.keep_apart, dry_run=how.dry_run
        )
        return ImportedPositions.model_validate(imported)

    response = write.once(work, dry_run=how.dry_run)
    write.visit.wake_daemon()
    return response


def _move_cash(write: Write, reference: str, book: Callable[[Service], Decimal]) -> Response:
    if not printable(reference):
        write.require_key("book the amount twice", " Or give a reference.")
    response = write.once(lambda service: Balance(cash=book(service)))
    write.visit.wake_daemon()
    return response
