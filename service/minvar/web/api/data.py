"""Posting market data. JSON is read as a file is, so that both pass the same checks."""

from dataclasses import replace
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import Field, StrictFloat

from minvar.formats import to_csv
from minvar.marketdata.readers import read_market_bytes, read_options
from minvar.marketdata.table import MarketTable, ReadOptions
from minvar.web.api.fields import Amount, Body, Day, Label
from minvar.web.api.replies import Ingested
from minvar.web.backend import RawBody, Visit, Visiting
from minvar.workflows.data.ingest import ingest

router = APIRouter(prefix="/data", tags=["market data"])

_EXACTLY = ReadOptions(decimal="point", encoding="utf-8")
_ANY_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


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


@router.post("/returns")
def post_returns(visit: Visiting, body: Returns, how: Annotated[Handling, Query()]) -> Ingested:
    options = replace(_EXACTLY, kind="returns", units="fraction")
    return _store(visit, _read(body.rows, "return", options), how)


@router.post("/prices")
def post_prices(visit: Visiting, body: Prices, how: Annotated[Handling, Query()]) -> Ingested:
    options = replace(_EXACTLY, kind="prices", prices=body.prices)
    return _store(visit, _read(body.rows, "price", options), how)


@router.post("/file", openapi_extra={"requestBody": {"required": True, "content": _ANY_FILE}})
def post_file(visit: Visiting, content: RawBody, how: Annotated[FileHandling, Query()]) -> Ingested:
    """The body is any file that `minvar ingest` reads."""
    options = read_options(how.model_dump(exclude={"filename", *Handling.model_fields}))
    return _store(visit, read_market_bytes(content, how.filename, options), how)


def _read(rows: list[Observation], column: str, options: ReadOptions) -> MarketTable:
    text = to_csv(("date", "symbol", column), ((r.date, r.symbol, r.value) for r in rows))
    return read_market_bytes(text.encode(), f"posted {options.kind}", options)


def _store(visit: Visit, table: MarketTable, how: Handling) -> Ingested:
    service = visit.service
    report = ingest(service, table, calendar=how.calendar, dry_run=how.dry_run, again=how.again)
    if visit.wake and not how.dry_run:
        visit.wake()
    return Ingested.model_validate(report)
