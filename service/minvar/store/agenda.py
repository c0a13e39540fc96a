"""Which portfolios a daemon must run, and which of them a replica has taken.

    due ── claim ──▶ running ── release ──▶ resting, or polled
     ▲                  │                          │
     └──────────────────┴────────── wake ──────────┘

No writer has to remember the agenda. A row says which events its last run knew of and how long
that run's verdict holds, and `wake` compares this with the log, whose ids commit in order.

A claim only spreads the work. What keeps two processes off one portfolio is its lock.
"""

from collections.abc import Collection
from datetime import datetime
from functools import cache
from importlib import import_module
from typing import Any, Literal, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    bindparam,
    case,
    func,
    literal,
    or_,
    select,
    true,
)

from minvar.store.bulk import AnySelect, in_parts
from minvar.store.columns import Instant
from minvar.store.events import NEWEST_OF_ALL_PORTFOLIOS
from minvar.store.tables import agenda, events, portfolios
from minvar.store.transaction import DAEMON

Cause = Literal["news", "poll", "start"]
"""Each takes in those before it. Settings and code may differ after a start, so it wakes all."""

_NOW = bindparam("now", type_=Instant)
_NEWEST = select(func.coalesce(func.max(events.c.id), 0)).scalar_subquery()
_HAS_NEWS = (agenda.c.seen_event < NEWEST_OF_ALL_PORTFOLIOS) | (
    select(events.c.id)
    .where(
        events.c.portfolio_id == agenda.c.portfolio_id,
        events.c.id > agenda.c.seen_event,
        events.c.actor != DAEMON,
    )
    # Unlike EXISTS, which PostgreSQL may answer by reading the whole log.
    .limit(1)
    .correlate(agenda)
    .scalar_subquery()
    .is_not(None)
)
# A close ends a rest, and so does a clock that is set back.
_IS_TIME = or_(agenda.c.state == "polled", agenda.c.rests_until <= _NOW, agenda.c.rests_from > _NOW)
_CAUSES: dict[Cause, ColumnElement[bool]] = {
    "news": _HAS_NEWS,
    "poll": _IS_TIME | _HAS_NEWS,
    "start": true(),
}
_NAMED = portfolios.c.name.in_(bindparam("names", expanding=True))
_CLAIMS = select(agenda.c.portfolio_id, portfolios.c.name, agenda.c.claims).join(portfolios)
_RUNNING = _CLAIMS.where(agenda.c.state == "running")
_ANY_DUE = select(agenda.c.portfolio_id).where(agenda.c.state == "due").limit(1)
_DUE = (
    _CLAIMS.where(agenda.c.state == "due")
    .order_by(agenda.c.portfolio_id)
    .limit(bindparam("most"))
    .with_for_update(of=agenda, skip_locked=True)
)
_SOUND_AND_DUE = _DUE.where(portfolios.c.failure.is_(None))
_NAMED_AND_DUE = _DUE.where(_NAMED)
_ONE = agenda.update().where(agenda.c.portfolio_id == bindparam("portfolio"))
_CLAIM = _ONE.values(
    state="running",
    claims=agenda.c.claims + 1,
    seen_event=_NEWEST,
    rests_from=None,
    rests_until=None,
)
_CLAIMED = _ONE.where(agenda.c.state == "running", agenda.c.claims == bindparam("number"))
# Passing over the run's own events keeps the next search short.
_RELEASE = _CLAIMED.values(seen_event=case((_HAS_NEWS, agenda.c.seen_event), else_=_NEWEST))


class Claim(NamedTuple):
    """A replica's turn at a portfolio."""

    portfolio_id: int
    name: str
    number: int


class Rest(NamedTuple):
    """A time in which a run could change nothing, unless there is news."""

    since: datetime
    until: datetime


def any_to_wake(connection: Connection, cause: Cause, now: datetime) -> bool:
    """Whether `wake` would find a portfolio. This is all that an idle poll asks."""
    return connection.execute(_to_wake(cause).limit(1), {"now": now}).first() is not None


def wake(
    connection: Connection, cause: Cause, now: datetime, names: Collection[str] | None = None
) -> None:
    """Mark as due all that have cause, or those among `names`. One that is running runs again."""
    statement = _waking(connection.dialect.name, cause, names is not None)
    for values in [{}] if names is None else [{"names": part} for part in in_parts(sorted(names))]:
        connection.execute(statement, {"now": now, **values})


def any_due(connection: Connection) -> bool:
    return connection.scalar(_ANY_DUE) is not None


def claim(
    connection: Connection, most: int, *, names: Collection[str] = (), failed: bool = True
) -> list[Claim]:
    """Take some that are due: only from `names` if given, and only with `failed` any that did."""
    query = _NAMED_AND_DUE if names else _DUE if failed else _SOUND_AND_DUE
    rows = connection.execute(query, {"most": most, "names": list(names)})
    claims = [Claim(portfolio_id, name, earlier + 1) for portfolio_id, name, earlier in rows]
    if claims:
        connection.execute(_CLAIM, [{"portfolio": one.portfolio_id} for one in claims])
    return claims


def release(connection: Connection, held: Claim, rest: Rest | None) -> None:
    """Without a rest it runs at each poll. No effect if it was woken or claimed meanwhile."""
    since, until = rest or (None, None)
    values = {"state": "resting" if rest else "polled", "rests_from": since, "rests_until": until}
    connection.execute(_RELEASE, _key(held) | values)


def open_claims(connection: Connection) -> set[Claim]:
    """Of all replicas, living or dead."""
    return {Claim(*row) for row in connection.execute(_RUNNING)}


def revoke(connection: Connection, abandoned: Claim) -> None:
    """Make the portfolio due again."""
    connection.execute(_CLAIMED, _key(abandoned) | {"state": "due"})


def _key(held: Claim) -> dict[str, Any]:
    return {"portfolio": held.portfolio_id, "number": held.number}


@cache
def _to_wake(cause: Cause) -> AnySelect:
    has_cause = agenda.c.state.is_(None) | ((agenda.c.state != "due") & _CAUSES[cause])
    return select(portfolios.c.id).outerjoin(agenda).where(has_cause)


@cache
def _waking(dialect: str, cause: Cause, named: bool) -> Executable:
    rows = _to_wake(cause).add_columns(literal("due"), literal(0), literal(0))
    # In one order, so that two replicas that wake the same rows cannot deadlock.
    rows = (rows.where(_NAMED) if named else rows).order_by(portfolios.c.name)
    insert = import_module(f"sqlalchemy.dialects.{dialect}").insert(agenda)
    statement: Executable = insert.from_select(
        ["portfolio_id", "state", "claims", "seen_event"], rows
    ).on_conflict_do_update(index_elements=["portfolio_id"], set_={"state": "due"})
    return statement
