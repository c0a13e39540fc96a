"""Market data: storing it, seeing what is in doubt, and rulings and corporate actions."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Literal, Self

from fastapi import APIRouter, Query, Response
from pydantic import Field, StrictBool, StrictFloat, model_validator

from minvar.errors import SettingsError
from minvar.formats import to_csv
from minvar.marketdata.cleaning import Counts, Finding, Revision
from minvar.marketdata.coverage import coverage
from minvar.marketdata.listings import view_on
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.table import MarketTable, ReadOptions
from minvar.store.market_data import list_batches
from minvar.web.api.writes import NO_QUERY, Write, Writing, keyed
from minvar.web.backend import Visiting
from minvar.web.schemas import (
    FILE_BODY,
    Amount,
    Body,
    Day,
    Exact,
    Id,
    Label,
    Limit,
    Remark,
    Reply,
    Symbol,
    Trial,
    Upload,
)
from minvar.workflows.doubts import Effect, list_doubts
from minvar.workflows.ingest import ingest, poll_sources
from minvar.workflows.rulings import Ruling, RulingKind, rule
from minvar.workflows.service import Service

_EXACTLY = ReadOptions(decimal="point", encoding="utf-8")

router = APIRouter(prefix="/data", tags=["market data"])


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


class Handling(Trial):
    calendar: Label | None = None
    again: bool = Field(False, description="Compare with the store although it was posted before.")


class FileHandling(Handling, Upload):
    kind: Literal["prices", "returns", "actions"] | None = None
    units: Literal["fraction", "percent"] | None = None
    prices: Literal["adjusted", "traded"] | None = None
    symbol: Label | None = None
    close_column: Label | None = None
    layout: Literal["wide"] | None = None


class Fetch(Body):
    sources: list[Label] = Field([], description="Names from the settings. By default all.")


_FROM_ALL = Fetch()


class Acceptance(Remark):
    """Take quarantined values as they are, and confirm held splits and dividends."""

    kind: Literal["accept"]
    symbol: Symbol | None = None
    date: Day | None = None
    all: StrictBool = Field(False, description="Of the symbol, the date, or both. Needs a key.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.all or (self.symbol and self.date)):
            raise ValueError("give symbol and date, or all")
        return self

    def ruling(self) -> Ruling:
        return Ruling(self.kind, self.symbol, self.date)


class _OnSymbol(Remark):
    symbol: Symbol
    date: Day


class Replacement(_OnSymbol):
    """Set a price or a return that is wrong or missing."""

    kind: Literal["replace"]
    price: Amount | None = Field(None, description="Sets that day's return and the next.")
    simple_return: StrictFloat | Amount | None = Field(None, description="0.01 is 1%.")

    def ruling(self) -> Ruling:
        value = None if self.simple_return is None else Decimal(str(self.simple_return))
        return Ruling(self.kind, self.symbol, self.date, price=self.price, simple_return=value)


class SplitOrDividend(_OnSymbol):
    """On its ex-date. With neither, it records that nothing happened."""

    kind: Literal["action"]
    split: Label | None = Field(None, description="NEW:OLD, as in 7:1 or 1:10.")
    dividend: Amount | None = Field(None, description="Cash per share, after any split.")

    def ruling(self) -> Ruling:
        return Ruling(self.kind, self.symbol, self.date, ratio=self.split, dividend=self.dividend)


class Delisting(_OnSymbol):
    """From the date on the symbol is gone, and its shares are cash."""

    kind: Literal["delist"]
    price: Amount | None = Field(None, description="Cash per share. By default the last close.")

    def ruling(self) -> Ruling:
        return Ruling(self.kind, self.symbol, self.date, price=self.price)


class Rename(_OnSymbol):
    """From the date on the stock trades under the new ticker."""

    kind: Literal["rename"]
    new: Symbol

    def ruling(self) -> Ruling:
        return Ruling(self.kind, self.symbol, self.date, self.new)


class Merger(_OnSymbol):
    """From the date on, the symbol's shares are shares of the acquirer."""

    kind: Literal["merger"]
    acquirer: Symbol
    ratio: Label = Field(description="NEW:OLD. 1:2 is one new share for two of the symbol.")
    cash: Amount | None = Field(None, description="Paid besides, per share of the symbol.")

    def ruling(self) -> Ruling:
        return Ruling(
            self.kind, self.symbol, self.date, self.acquirer, ratio=self.ratio, cash=self.cash
        )


class SpinOff(_OnSymbol):
    """The symbol's holders got shares of the child. The date is the ex-date."""

    kind: Literal["spin-off"]
    child: Symbol
    ratio: Label = Field(description="NEW:OLD. 1:4 is one of the child for four of the symbol.")

    def ruling(self) -> Ruling:
        return Ruling(self.kind, self.symbol, self.date, self.child, ratio=self.ratio)


class Reversal(Remark):
    """Undo a file, a download or a ruling, as a new batch."""

    kind: Literal["revert"]
    batch_id: Id

    def ruling(self) -> Ruling:
        return Ruling(self.kind, batch=self.batch_id)


_AnyRuling = Annotated[
    Acceptance | Replacement | SplitOrDividend | Delisting | Rename | Merger | SpinOff | Reversal,
    Field(discriminator="kind"),
]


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


class Ruled(Reply):
    reports: list[Ingested]
    """One, but for a revert that spans calendars."""


class Fetched(Reply):
    name: str
    report: Ingested | None
    error: str | None


class Coverage(Reply):
    symbol: str
    first_day: date | None
    last_day: date | None
    returns: int
    missing: int
    bridged: int
    quarantined: int
    last_close: Exact | None
    traded: bool | None
    """Whether `last_close` is a close as traded."""
    delisted: date | None


class StoredBatch(Reply):
    id: int
    created_at: datetime
    actor: str
    source: str
    calendar: str
    observations: int
    actions: int
    reason: str | None
    """Given for a ruling, and only then."""


class Doubt(Reply):
    symbol: str
    day: date
    cause: str
    explanation: str
    simple_return: float | None
    close: float | None
    previous_close: float | None
    held: bool
    """True for a split or a dividend, which is not booked until it is ruled on."""
    rulings: list[RulingKind]
    """The kinds that can settle it, the likeliest first."""
    effects: dict[str, Effect]
    """By the name of each portfolio that it touches."""


@router.post("/returns", **keyed(Ingested))
def post_returns(write: Writing, body: Returns, how: Annotated[Handling, Query()]) -> Response:
    options = replace(_EXACTLY, kind="returns", units="fraction")
    return _store(write, lambda: _read(body.rows, "return", options), how)


@router.post("/prices", **keyed(Ingested))
def post_prices(write: Writing, body: Prices, how: Annotated[Handling, Query()]) -> Response:
    options = replace(_EXACTLY, kind="prices", prices=body.prices)
    return _store(write, lambda: _read(body.rows, "price", options), how)


@router.post("/file", openapi_extra=FILE_BODY, **keyed(Ingested))
def post_file(write: Writing, how: Annotated[FileHandling, Query()]) -> Response:
    """The body is any file that `minvar ingest` reads."""
    return _store(write, lambda: read_market_bytes(write.body, how.filename, how.options()), how)


@router.post("/fetch", dependencies=[NO_QUERY])
def fetch(visit: Visiting, asked: Fetch = _FROM_ALL) -> list[Fetched]:
    """Poll sources of the settings now. One that fails has an `error`, and stops no other."""
    if not (outcomes := poll_sources(visit.service, asked.sources)):
        raise SettingsError("No source is configured. Add a [sources.NAME] table to minvar.toml.")
    visit.wake_daemon()
    return [Fetched.model_validate(outcome) for outcome in outcomes]


@router.get("/symbols")
def symbols(visit: Visiting) -> list[Coverage]:
    """What is stored for each symbol."""
    with visit.service.database.read() as connection:
        view = view_on(visit.service.market.current(connection), date.max)
    return [Coverage.model_validate(row) for row in coverage(view)]


@router.get("/batches")
def batches(visit: Visiting, limit: Limit = 100) -> list[StoredBatch]:
    """The latest files, downloads and rulings that changed the data, newest first."""
    with visit.service.database.read() as connection:
        return [StoredBatch.model_validate(row) for row in list_batches(connection, limit)[::-1]]


@router.get("/quarantine")
def quarantine(visit: Visiting, closed_days: bool = False) -> list[Doubt]:
    """Suspect values and held actions, by day. Or the rows held from `closed_days`."""
    with visit.service.database.read() as connection:
        doubts = list_doubts(visit.service, connection, closed_days)
    return [Doubt.model_validate(doubt) for doubt in doubts]


@router.post("/rulings", **keyed(Ruled))
def post_ruling(write: Writing, given: _AnyRuling, how: Annotated[Trial, Query()]) -> Response:
    """Settle a doubt, record a corporate action, or undo a batch, as `minvar data KIND` does."""
    ruling = given.ruling()
    if ruling.kind == "accept" and not (how.dry_run or (ruling.symbol and ruling.day)):
        write.require_key("accept values that nobody has seen", " Or give symbol and date.")

    def work(service: Service) -> Ruled:
        return Ruled.model_validate({"reports": rule(service, ruling, given.reason, how.dry_run)})

    return _changing_data(write, work, how)


def _read(rows: list[Observation], column: str, options: ReadOptions) -> MarketTable:
    text = to_csv(("date", "symbol", column), ((r.date, r.symbol, r.value) for r in rows))
    return read_market_bytes(text.encode(), f"posted {options.kind}", options)


def _store(write: Write, read: Callable[[], MarketTable], how: Handling) -> Response:
    def work(service: Service) -> Ingested:
        report = ingest(
            service, read(), calendar=how.calendar, dry_run=how.dry_run, again=how.again
        )
        return Ingested.model_validate(report)

    return _changing_data(write, work, how)


def _changing_data(write: Write, work: Callable[[Service], Reply], how: Trial) -> Response:
    response = write.once(work, dry_run=how.dry_run)
    if not how.dry_run:
        write.visit.wake_daemon()
    return response
