"""A portfolio's page: its alarms, its record, its risk, its holdings and its history."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from math import fsum
from typing import Literal, NamedTuple, get_args

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from minvar.decision.snapshot import Snapshot
from minvar.store.decisions import decision_summaries, get_decision, weights_of
from minvar.store.events import newest_event_id
from minvar.store.ledger import action_entries
from minvar.store.reviews import review_summaries
from minvar.store.value_traded import with_value_traded
from minvar.trading.account import EntryKind
from minvar.web.backend import Visiting
from minvar.web.charts import LOOKS, charts_of
from minvar.web.links import Name
from minvar.web.pages.forms import Received
from minvar.web.pages.standing import Standing, standing_of
from minvar.web.rendering import render
from minvar.web.schemas import Before
from minvar.workflows.concerns import DOUBTS, Kind
from minvar.workflows.doubts import list_doubts
from minvar.workflows.track_record import MOST_ROWS, RISK_DAYS, performance_of

router = APIRouter()

_FIRST_HISTORY_PAGE = 12
_HISTORY_PAGE = 100
_BREACHES, _DEPARTURES = ("overdrawn", "overexposed"), ("uninvested", "off-target")


class _Risk(NamedTuple):
    """Of a symbol or a sector: its target weight, and its share of the forecast variance."""

    name: str
    weight: float
    share: float


@router.get("/portfolios/{name}")
def portfolio(
    request: Request,
    visit: Visiting,
    name: Name,
    receipt: Received,
    show: Literal["holdings", "past", "actions", "quiet", "sectors"] | None = None,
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
        risks = _risks(connection, standing.snapshot)
        doubts = list_doubts(visit.service, connection, portfolios=[name])
        newest_event = newest_event_id(connection, standing.portfolio.id)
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
        risk_shares={risk.name: risk.share for risk in risks},
        risks=risks,
        stored=set(standing.snapshot.panel.symbols),
        sectors=_by_sector(risks, standing.snapshot),
        alarms=_alarms(standing),
        doubts=[doubt for doubt in doubts if doubt.effects],
        receipt=receipt,
        # Steady between refreshes, unlike a random key, and spent once the portfolio has changed.
        pause_key=f"pause-{standing.portfolio.id}-{newest_event}",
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


def _alarms(standing: Standing) -> dict[str, bool | None]:
    """Whether each is raised. None for one that cannot be judged just now."""
    raised = {concern.kind for concern in standing.status.concerns}
    unjudged: Collection[str] = ()
    if not raised.isdisjoint(DOUBTS):
        unjudged = (*_BREACHES, *_DEPARTURES)
    elif standing.under_way or not standing.snapshot.adopted:
        unjudged = _DEPARTURES
    return {
        kind: kind in raised or (None if kind in unjudged else False) for kind in get_args(Kind)
    }


def _risks(connection: Connection, snapshot: Snapshot) -> list[_Risk]:
    """Of the target weights in force, under today's tickers. The largest come first."""
    if (adopted := snapshot.adopted) is None:
        return []
    risks = (
        _Risk(snapshot.panel.follow(row.symbol, adopted.named_on), row.target_weight, share)
        for row in weights_of(connection, adopted.id)
        if (share := row.risk_share) is not None
    )
    return sorted(risks, key=lambda risk: -abs(risk.share))


def _by_sector(risks: Sequence[_Risk], snapshot: Snapshot) -> list[_Risk]:
    """Empty unless a sector is known."""
    known, members = snapshot.panel.instruments, defaultdict(list)
    for risk in risks:
        if risk.weight:
            members[(risk.name in known and known[risk.name].sector) or ""].append(risk)
    sums = (
        _Risk(sector, fsum(one.weight for one in its), fsum(one.share for one in its))
        for sector, its in members.items()
    )
    return sorted(sums, key=lambda risk: -abs(risk.share)) if any(members) else []
