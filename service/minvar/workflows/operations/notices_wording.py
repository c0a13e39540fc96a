"""Which events deserve a notice, and what it says."""

from shlex import quote

from sqlalchemy import Connection, select

from minvar.formats import printable
from minvar.store.decisions import get_decision
from minvar.store.events import Event, read_events
from minvar.store.tables import portfolios
from minvar.trading.states import Status

_HEADLINES = {
    "rebalance_proposed": "a rebalance needs approval",
    "rebalance_blocked": "a rebalance is blocked",
    "rebalance_incomplete": "a rebalance ended incomplete",
    "run_failed": "a run failed",
    "delivery_failed": "orders could not be delivered",
    "fills_flagged": "a fill is flagged",
    "portfolio_overdue": "a rebalance is overdue",
    "file_rejected": "a file was rejected",
}
_MOST_LINES = 20
_LONGEST_LINE = 600


def digest(connection: Connection, after: int) -> str:
    """A line for each piece of news after that event, newest first. Empty if there is none."""
    events = read_events(connection, after=after, kinds=list(_HEADLINES))
    if not events:
        return ""
    names = dict(connection.execute(select(portfolios.c.id, portfolios.c.name)).all())
    news: dict[tuple[str, str], str] = {}
    for event in reversed(events):
        subject = names[event.portfolio_id] if event.portfolio_id else event.payload["file"]
        if (detail := _detail(connection, event, subject)) is not None:
            line = f"{subject}: {_HEADLINES[event.kind]} ({event.at:%Y-%m-%d %H:%M} UTC). {detail}"
            # A failed delivery is also a failed run, and a fault that comes and goes is one fault.
            news.setdefault((subject, detail), printable(line)[:_LONGEST_LINE])
    lines = list(news.values())[:_MOST_LINES]
    if len(news) > _MOST_LINES:
        lines.append(f"... and {len(news) - _MOST_LINES} more. See `minvar status`.")
    return "\n".join(lines)


def _detail(connection: Connection, event: Event, name: str) -> str | None:
    """None for a proposal that no longer waits for anybody."""
    if event.kind != "rebalance_proposed":
        return str(event.payload["reason"])
    decision = get_decision(connection, event.decision_id or 0)
    if decision.status is not Status.PROPOSED:
        return None
    return (
        f"It is of {decision.day}, with turnover {decision.turnover:.3f}. See "
        f"`minvar orders {quote(name)}`, then `minvar approve {quote(name)}`."
    )
