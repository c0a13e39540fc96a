"""One portfolio: its value and risk, holdings against target, and history."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from fastapi import APIRouter, Request, Response

from minvar.store.decisions import decision_summaries
from minvar.trading.states import ADOPTED
from minvar.web.api.fields import Before
from minvar.web.backend import Visiting
from minvar.web.links import Name, portfolio_link
from minvar.web.pages.charts import Chart, Series, draw
from minvar.web.pages.forms import FormReason, see
from minvar.web.pages.overview import standing_of
from minvar.web.pages.rendering import render
from minvar.workflows.account.performance import MOST_ROWS, RISK_DAYS, Performance, performance_of
from minvar.workflows.setup.portfolios import pause_portfolio

router = APIRouter(prefix="/portfolios/{name}")

_FIRST_HISTORY_PAGE = 12
_HISTORY_PAGE = 100


@router.get("")
def portfolio(
    request: Request,
    visit: Visiting,
    name: Name,
    show: Literal["holdings", "past"] | None = None,
    before: Before = None,
) -> Response:
    with visit.service.database.read() as connection:
        standing = standing_of(visit.service, connection, name)
        decisions = decision_summaries(connection, standing.portfolio.id)
        most_rows = None if show == "past" else MOST_ROWS
        performance = performance_of(connection, standing.snapshot, decisions, most_rows)
    older = [row for row in reversed(decisions) if before is None or row["id"] < before]
    history = older[: _HISTORY_PAGE if before else _FIRST_HISTORY_PAGE]
    return render(
        request,
        "portfolio.html",
        standing=standing,
        performance=performance,
        risk_days=RISK_DAYS,
        charts=_performance_charts(performance) | _decision_charts(decisions),
        positions=sorted(
            standing.holdings.positions,
            key=lambda p: -max(abs(p.target_weight), abs(p.weight or 0)),
        ),
        history=history,
        decisions=len(decisions),
        newer=len(decisions) - len(older),
        older=len(older) - len(history),
        show=show,
    )


@router.post("/pause")
def pause(visit: Visiting, name: Name, reason: FormReason) -> Response:
    pause_portfolio(visit.service, name, reason=reason)
    return see(portfolio_link(name))


@router.post("/resume")
def resume(visit: Visiting, name: Name, reason: FormReason) -> Response:
    visit.resume(name, reason)
    return see(portfolio_link(name))


def _performance_charts(past: Performance | None) -> dict[str, Chart | None]:
    if past is None:
        return {}
    realised = Series("Realised", past.rolling_volatility)
    forecast = Series("Forecast", past.forecasts, ink="second")
    return {
        "value": draw(past.days, [Series("Value", past.values, "area")], "amount"),
        "risk": draw(past.days, [realised, forecast], "percent"),
    }


def _decision_charts(decisions: Sequence[Mapping[str, Any]]) -> dict[str, Chart | None]:
    adopted = [row for row in decisions if row["status"] in ADOPTED]
    days = np.array([row["day"] for row in adopted], "datetime64[D]")
    turnover, psi, loss = (
        np.array([row[name] for row in adopted], float)
        for name in ("turnover", "psi", "relative_loss")
    )
    return {
        # The first rebalance buys the whole portfolio, and would dwarf the others.
        "turnover": draw(days[1:], [Series("Turnover", turnover[1:], "bars")], "percent"),
        "psi": draw(days, [Series("ψ", psi)], "ratio"),
        "loss": draw(days, [Series("r̂", loss)], "ratio"),
    }
