"""Decisions, their weights and their changes of state."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from functools import cache
from itertools import starmap
from operator import attrgetter
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, bindparam, func, select

from minvar.decision.snapshot import BULKY, ChosenWeights, Decision, WeightRow
from minvar.errors import ConflictError, NotFoundError
from minvar.store.bulk import BulkQuery, fields_of
from minvar.store.engine import asked_once
from minvar.store.tables import decisions, weights
from minvar.store.transaction import Transaction
from minvar.trading.states import ADOPTED, Status

_WEIGHT_FIELDS = tuple(WeightRow.__dataclass_fields__)
_OF_DECISION = weights.select().where(weights.c.decision_id == bindparam("decision"))
_WEIGHTS = BulkQuery(_OF_DECISION.with_only_columns(*weights.c[_WEIGHT_FIELDS]))
_CHANGES = BulkQuery(
    _OF_DECISION.with_only_columns(
        *weights.c["symbol", "previous_weight", "target_weight", "delta"]
    )
)
_CHOSEN = BulkQuery(
    _OF_DECISION.with_only_columns(*weights.c["symbol", "target_weight", "model_weight"])
)
_BY_ID = decisions.select().where(decisions.c.id == bindparam("id"))
_FIRST_DAY = select(func.min(decisions.c.day)).where(
    decisions.c.portfolio_id == bindparam("portfolio")
)
_LATEST_STANDING = (
    select(decisions.c.id, decisions.c.status)
    .where(decisions.c.portfolio_id == bindparam("portfolio"))
    .order_by(decisions.c.day.desc(), decisions.c.attempt.desc())
    .limit(1)
)
_MOVE = decisions.update().where(
    decisions.c.id == bindparam("key"), decisions.c.status == bindparam("former")
)


class Link(NamedTuple):
    """A decision as far as `lineage` reads it."""

    id: int
    previous_id: int | None
    day: date
    psi: float | None
    details: dict[str, Any]


def add_decision(
    transaction: Transaction, values: Mapping[str, Any], rows: Sequence[WeightRow]
) -> Decision:
    """Insert a proposal. The caller adds its orders and records the event."""
    fresh = {"created_at": transaction.now, "status": Status.PROPOSED, "reason": ""}
    (stored,) = transaction.append(decisions, [{**values, **fresh}])
    transaction.orders[stored["id"]] = {}
    transaction.append_columns(weights, fields_of(rows, _WEIGHT_FIELDS), decision_id=stored["id"])
    return Decision(**stored)


def write_status(
    transaction: Transaction, decision: Decision, status: Status, reason: str = ""
) -> Decision:
    """Store the new status with its event. Only `workflows.lifecycle` calls this."""
    values = {"key": decision.id, "former": decision.status, "status": status, "reason": reason}
    if transaction.connection.execute(_MOVE, values).rowcount != 1:
        raise ConflictError(f"Another process has just changed the rebalance of {decision.day}.")
    transaction.record(
        f"rebalance_{status}",
        {"day": decision.day, "status": status, "reason": reason},
        portfolio_id=decision.portfolio_id,
        decision_id=decision.id,
    )
    if known := transaction.decisions.get(decision.id):
        transaction.decisions[decision.id] = known.with_status(status, reason)
    return decision.with_status(status, reason)


def decision_to_change(transaction: Transaction, decision_id: int) -> Decision:
    """Like `get_decision`, but read only once."""
    if decision_id not in transaction.decisions:
        transaction.decisions[decision_id] = get_decision(transaction.connection, decision_id)
    return transaction.decisions[decision_id]


def latest_standing(connection: Connection, portfolio_id: int) -> tuple[int, Status] | None:
    """The id and status of the `latest_decision`, without the cost of its documents."""
    row = connection.execute(_LATEST_STANDING, {"portfolio": portfolio_id}).first()
    return (row.id, Status(row.status)) if row else None


def get_decision(connection: Connection, decision_id: int) -> Decision:
    """Raises NotFoundError for an id that no decision has."""
    found = _first(connection, _BY_ID, id=decision_id) if 0 < decision_id < 2**31 else None
    if found is None:
        raise NotFoundError(f"There is no decision {decision_id}.")
    return found


def latest_decision(
    connection: Connection,
    portfolio_id: int,
    statuses: Sequence[Status] = (),
    *,
    through: date | None = None,
) -> Decision | None:
    """By day, then attempt. Only one with these statuses, if any are given."""
    query = _newest_with(tuple(statuses))
    return _first(connection, query, portfolio=portfolio_id, through=through or date.max)


def latest_and_adopted(
    connection: Connection, portfolio_id: int
) -> tuple[Decision | None, Decision | None]:
    """The latest decision of all, and the latest whose weights the portfolio adopted."""
    latest = latest_decision(connection, portfolio_id)
    if latest is None or latest.status in ADOPTED:
        return latest, latest
    return latest, latest_decision(connection, portfolio_id, ADOPTED)


def decision_summaries(
    connection: Connection,
    portfolio_id: int,
    *,
    before: int | None = None,
    limit: int | None = None,
) -> list[dict[str, Any]]:
    """The newest `limit` decisions with ids below `before`, oldest first, without their JSON."""
    query = select(*(column for column in decisions.columns if column.name not in BULKY))
    query = query.where(decisions.c.portfolio_id == portfolio_id)
    if before is not None:
        query = query.where(decisions.c.id < before)
    rows = connection.execute(query.order_by(decisions.c.id.desc()).limit(limit)).mappings()
    return [dict(row) for row in rows][::-1]


def adopted_days(connection: Connection, portfolio_id: int) -> list[date]:
    query = select(decisions.c.day).distinct().order_by(decisions.c.day)
    query = query.where(decisions.c.portfolio_id == portfolio_id, decisions.c.status.in_(ADOPTED))
    return list(connection.scalars(query))


def lineage(connection: Connection, decision: Decision) -> Iterator[Link]:
    """The decision, then the one that it builds on, and so on back to the first."""
    query = select(*decisions.c[Link._fields]).where(
        decisions.c.portfolio_id == decision.portfolio_id, decisions.c.id <= decision.id
    )
    links = {row.id: Link(*row) for row in connection.execute(query)}
    wanted: int | None = decision.id
    while wanted in links:
        link = links.pop(wanted)
        yield link
        wanted = link.previous_id


def weights_of(connection: Connection, decision_id: int) -> list[WeightRow]:
    """By symbol, sorted here because a database's collation may differ from Python's."""
    rows = starmap(WeightRow, _WEIGHTS.rows(connection, decision=decision_id))
    return sorted(rows, key=attrgetter("symbol"))


def weight_changes(connection: Connection, decision_id: int) -> list[tuple[Any, ...]]:
    """Symbol, previous weight, target weight and delta, by symbol."""
    return sorted(_CHANGES.rows(connection, decision=decision_id))


@asked_once
def chosen_weights(connection: Connection, decision_id: int) -> ChosenWeights:
    """The decision's target and model weights, without the rest of its rows."""
    rows = sorted(_CHOSEN.rows(connection, decision=decision_id))
    return ChosenWeights(
        target={symbol: target for symbol, target, _ in rows},
        model={symbol: model for symbol, _, model in rows if model is not None},
    )


@cache
def _newest_with(statuses: tuple[Status, ...]) -> Executable:
    query = decisions.select().where(
        decisions.c.portfolio_id == bindparam("portfolio"), decisions.c.day <= bindparam("through")
    )
    query = query.where(decisions.c.status.in_(statuses)) if statuses else query
    return query.order_by(decisions.c.day.desc(), decisions.c.attempt.desc()).limit(1)


def _first(connection: Connection, query: Executable, **values: Any) -> Decision | None:
    row = connection.execute(query, values).mappings().first()
    if row is None:
        return None
    fields = dict(row)
    return Decision(status=Status(fields.pop("status")), **fields)


@asked_once
def first_decision_day(connection: Connection, portfolio_id: int) -> date | None:
    """Of any status."""
    day: date | None = connection.scalar(_FIRST_DAY, {"portfolio": portfolio_id})
    return day
