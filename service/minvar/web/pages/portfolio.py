"""A portfolio's page: its alarms, its record, its risk, its holdings and its history."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from minvar.decision.snapshot import Snapshot
from minvar.store.decisions import decision_summaries, get_decision, weights_of
from minvar.store.ledger import action_entries
from minvar.store.reviews import review_summaries
from minvar.store.value_traded import with_value_traded
from minvar.trading.account import EntryKind
from minvar.web.backend import Visiting
from minvar.web.charts import LOOKS, charts_of
from minvar.web.links import Name
from minvar.web.pages.standing import standing_of
from minvar.web.rendering import render
from minvar.web.schemas import Before
from minvar.workflows.track_record import MOST_ROWS, RISK_DAYS, performance_of

router = APIRouter()

_FIRST_HISTORY_PAGE = 12
_HISTORY_PAGE = 100


@router.get("/portfolios/{name}")
def portfolio(
    request: Request,
    visit: Visiting,
    name: Name,
    show: Literal["holdings", "past", "actions", "quiet"] | None = None,
    before: Before = None,
) -> Response:
    with visit.service.database.read() as connection:
        standing = standing_of(visit.service, connection, name)
        decisions = decision_summaries(connection, standing.portfolio.id)
        most_rows = None if show == "past" else MOST_ROWS
        performance = performance_of(connection, standing.snapshot, decisions, most_rows)
        adopted = standing.snapshot.adopted
        actions = action_entries(
            connection, standing.portfolio.id, adopted.ledger_id if adopted else 0
        )
        older = [row for row in reversed(decisions) if before is None or row["id"] < before]
        page = older[: _HISTORY_PAGE if before else _FIRST_HISTORY_PAGE]
        history = with_value_traded(connection, page)
        verdicts = {row["id"]: get_decision(connection, row["id"]).verdict for row in page}
        quiet = review_summaries(connection, standing.portfolio.id, limit=LOOKS)
        charts = charts_of(connection, performance, decisions, quiet) if performance else {}
        risk_shares = _risk_shares(connection, standing.snapshot)
    frozen = standing.frozen
    return render(
        request,
        "portfolio.html",
        standing=standing,
        frozen=frozen,
        actions=sorted(actions, key=lambda e: (e.kind is EntryKind.DIVIDEND, -e.day.toordinal())),
        performance=performance,
        risk_days=RISK_DAYS,
        charts=charts,
        quiet_days=quiet[::-1],
        risk_shares=risk_shares,
        positions=sorted(
            standing.holdings.positions,
            key=lambda p: (p.symbol not in frozen, -max(abs(p.target_weight), abs(p.weight or 0))),
        ),
        history=history,
        causes={key: verdict.causes for key, verdict in verdicts.items() if verdict},
        decisions=len(decisions),
        newer=len(decisions) - len(older),
        older=len(older) - len(history),
        show=show,
    )


def _risk_shares(connection: Connection, snapshot: Snapshot) -> dict[str, float]:
    """Of the target weights in force, under today's tickers."""
    if (adopted := snapshot.adopted) is None:
        return {}
    return {
        snapshot.panel.follow(row.symbol, adopted.named_on): row.risk_share
        for row in weights_of(connection, adopted.id)
        if row.risk_share is not None
    }
