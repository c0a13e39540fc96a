"""The market data: what is stored and how fresh it is, what is in doubt, and one instrument."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import cache
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection

from minvar.errors import MinvarError, NotFoundError
from minvar.marketdata.cells import Quality, is_quarantined
from minvar.marketdata.cleaning import describe_action, number_or_none
from minvar.marketdata.coverage import coverage
from minvar.marketdata.listings import MarketView, view_on
from minvar.store.events import get_mark
from minvar.store.market_data import list_batches, read_reverts, undone_by
from minvar.store.portfolios import portfolio_names
from minvar.web.backend import Visit, Visiting
from minvar.web.charts import price_chart, rows_around
from minvar.web.links import DATA, Name
from minvar.web.pages.cases import EFFECTS, cases_of
from minvar.web.pages.forms import Fields, Received, day_in
from minvar.web.pages.standing import standing_of
from minvar.web.rendering import render
from minvar.workflows.doubts import Doubt, Effect, list_doubts
from minvar.workflows.previews import basis_of
from minvar.workflows.service import Service

router = APIRouter(prefix=DATA)

FILTERS = ("portfolio", "cause", "find", "page")
"""Kept through a ruling, so that the operator comes back to the same place."""
_CASES_SHOWN = 8
_BATCHES_SHOWN, _MOST_BATCHES = 6, 1_000
_ROWS_AROUND = 5


@router.get("")
def data(
    request: Request,
    visit: Visiting,
    receipt: Received,
    portfolio: str = "",
    cause: str = "",
    find: str = "",
    page: Annotated[int, Query(ge=1)] = 1,
    show: Literal["coverage", "batches", "touched"] | None = None,
) -> Response:
    service, closed_days = visit.service, cause == Quality.CLOSED_DAY.label
    with service.database.read() as connection:
        view = view_on(service.market.current(connection), date.max)
        standing = standing_of(service, connection, portfolio) if portfolio else None
        doubts = list_doubts(service, connection)
        shut = list_doubts(service, connection, closed_days=True)
        batches = list_batches(connection, _MOST_BATCHES if show == "batches" else _BATCHES_SHOWN)
        undone = undone_by(read_reverts(connection))
        names, sources = portfolio_names(connection), _sources(service, connection)
        basis = basis_of(connection)
    wanted = find.strip().casefold()
    everything = _coverage(service, view)
    its = {*standing.snapshot.symbols, *standing.held} if standing else ()
    covered = [
        row
        for row in everything
        if wanted in row["symbol"].casefold() and (not its or row["symbol"] in its)
    ]
    all_cases = cases_of(shut if closed_days else doubts)
    cases = [
        case
        for case in all_cases
        if wanted in case.first.symbol.casefold()
        and (not cause or any(doubt.cause == cause for doubt in case.doubts))
        and (not portfolio or closed_days or portfolio in case.effects)
    ]
    causes = Counter(doubt.cause for doubt in (*doubts, *shut))
    page = min(page, max(1, -(-len(cases) // _CASES_SHOWN)))
    shown = cases[(page - 1) * _CASES_SHOWN :][:_CASES_SHOWN]
    return render(
        request,
        "data.html",
        receipt=receipt,
        filters={"portfolio": portfolio, "cause": cause, "find": find, "page": page},
        standing=standing,
        view=view,
        doubts=doubts,
        causes=[(name, f"{name.capitalize()} ({count:,})") for name, count in causes.most_common()],
        alike=Counter((case.first.day, case.first.cause) for case in all_cases),
        cases=[
            (each, price_chart(view, each.first.symbol, each.days[-1], each.days)) for each in shown
        ],
        cases_in_all=len(cases),
        cases_before=(page - 1) * _CASES_SHOWN,
        touched=_touched(doubts),
        portfolios=names,
        instruments=everything,
        covered=covered,
        sources=sources,
        batches=batches[::-1],
        undone=undone,
        basis=basis,
        show=show,
    )


@router.get("/instruments/{name}")
def instrument(request: Request, visit: Visiting, name: Name) -> Response:
    return instrument_page(request, visit, name, request.query_params)


def instrument_page(
    request: Request, visit: Visit, symbol: str, form: Fields, error: MinvarError | None = None
) -> Response:
    """Around the form's day, or else the newest doubt, with the form of one kind of ruling."""
    service = visit.service
    with service.database.read() as connection:
        view = view_on(service.market.current(connection), date.max)
        symbol = _newest_name(view, symbol)
        doubts = list_doubts(service, connection, symbol=symbol)
        basis = basis_of(connection)
    cases, newest = cases_of(doubts), view.newest_day([symbol], date.max)
    day = cases[0].first.day if cases else newest or service.clock().date()
    with suppress(MinvarError):
        # The form may be shown again for the very reason that its day is wrong.
        day = day_in(form, "day") or day
    case = next((each for each in cases if day in each.days), None)
    return render(
        request,
        "instrument.html",
        error=error,
        symbol=symbol,
        facts=view.instruments.get(symbol),
        calendar=view.calendars.get(symbol),
        newest=newest,
        delisting=view.delistings(date.max).get(symbol),
        day=day,
        case=case,
        others=[each for each in cases if each is not case],
        chart=price_chart(view, symbol, day, case.days if case else (), reach=60),
        rows=_rows(view, symbol, day),
        form=form,
        filters={name: form.get(name, "") for name in FILTERS},
        basis=basis,
    )


def _newest_name(view: MarketView, ticker: str) -> str:
    for name in (ticker, view.follow(ticker, date.min)):
        if name in view.symbols:
            return name
    raise NotFoundError(f"No data is stored for {ticker!r}. See `minvar data list`.")


def _touched(doubts: Sequence[Doubt]) -> list[tuple[str, dict[Effect, list[str]]]]:
    """For each portfolio, the symbols by what their doubts do to it. The worst off come first."""
    found = defaultdict[str, dict[Effect, set[str]]](lambda: {one: set() for one in EFFECTS})
    for doubt in doubts:
        for name, effect in doubt.effects.items():
            found[name][effect].add(doubt.symbol)
    order = sorted(found, key=lambda name: ([not each for each in found[name].values()], name))
    return [(name, {e: sorted(its) for e, its in found[name].items() if its}) for name in order]


def _coverage(service: Service, view: MarketView) -> list[dict[str, Any]]:
    """As `minvar data list`, with the sessions that each is `behind`. The worst come first."""

    @cache
    def behind(calendar_name: str | None, day: date) -> int | None:
        try:
            calendar = service.calendar(calendar_name)
            return calendar.sessions_between(day, calendar.last_closed(service.clock()))
        except MinvarError:
            # The calendar's holidays have run out. The page shows that it cannot tell.
            return None

    rows = coverage(view)
    for row in rows:
        row["calendar"], last = view.calendars.get(row["symbol"]), row["last_day"]
        row["behind"] = behind(row["calendar"], last) if last and not row["delisted"] else None
    return sorted(rows, key=lambda row: (-(row["behind"] or 0), -row["quarantined"], row["symbol"]))


def _sources(service: Service, connection: Connection) -> dict[str, dict[str, Any]]:
    """The last poll of each, if any."""
    return {name: get_mark(connection, f"source:{name}") or {} for name in service.settings.sources}


def _rows(view: MarketView, symbol: str, day: date) -> list[dict[str, Any]]:
    days, cells = rows_around(view, symbol, day, day, _ROWS_AROUND)
    if not len(days):
        return []
    first, last = days[[0, -1]].tolist()
    actions = view.listed_actions(first - timedelta(days=1), last, [symbol])
    described = {action.day: describe_action(action) for action in actions if not action.is_nothing}
    return [
        {
            "day": on,
            "close": number_or_none(cell["close"]),
            "return": number_or_none(cell["simple_return"]),
            "quality": Quality(cell["quality"]),
            "doubted": is_quarantined(cell["quality"]),
            "action": described.get(on, ""),
        }
        for on, cell in zip(days.tolist(), cells, strict=True)
    ]
