"""Decisions, their weights and their changes of state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import cache
from itertools import starmap
from operator import attrgetter
from typing import Any

from sqlalchemy import Connection, Executable, RowMapping, bindparam, select

from minvar.decision.snapshot import BULKY, ChosenWeights, Decision, WeightRow
from minvar.errors import ConflictError, NotFoundError
from minvar.store.bulk import BulkQuery, fields_of
from minvar.store.tables import decisions, weights
from minvar.store.transaction import Transaction
from minvar.trading.states import ADOPTED, Status


def _weights_query(*names: str) -> BulkQuery:
    return BulkQuery(
        select(*weights.c[names]).where(weights.c.decision_id == bindparam("decision"))
    )


_WEIGHT_FIELDS = tuple(WeightRow.__dataclass_fields__)
_WEIGHTS = _weights_query(*_WEIGHT_FIELDS)
_CHANGES = _weights_query("symbol", "previous_weight", "target_weight", "delta")
_CHOSEN = _weights_query("symbol", "target_weight", "model_weight")


def weights_of(connection: Connection, decision_id: int) -> list[WeightRow]:
    """By symbol, sorted here because a database's collation may differ from Python's."""
    rows = starmap(WeightRow, _WEIGHTS.rows(connection, decision=decision_id))
    return sorted(rows, key=attrgetter("symbol"))


def weight_changes(connection: Connection, decision_id: int) -> list[tuple[Any, ...]]:
    """Symbol, previous weight, target weight and delta, by symbol."""
    return sorted(_CHANGES.rows(connection, decision=decision_id))


def chosen_weights(connection: Connection, decision_id: int) -> ChosenWeights:
    rows = sorted(_CHOSEN.rows(connection, decision=decision_id))
    return ChosenWeights(
        target={symbol: target for symbol, target, _ in rows},
        model={symbol: model for symbol, _, model in rows if model is not None},
    )


def add_weights(transaction: Transaction, decision_id: int, rows: Sequence[WeightRow]) -> None:
    transaction.append_columns(weights, fields_of(rows, _WEIGHT_FIELDS), decision_id=decision_id)


_BY_ID = decisions.select().where(decisions.c.id == bindparam("id"))
_MOVE = decisions.update().where(
    decisions.c.id == bindparam("key"), decisions.c.status == bindparam("former")
)


def get_decision(connection: Connection, decision_id: int) -> Decision:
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
    query = _newest_with(tuple(statuses))
    return _first(connection, query, portfolio=portfolio_id, through=through or date.max)


def latest_and_adopted(
    connection: Connection, portfolio_id: int
) -> tuple[Decision | None, Decision | None]:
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
    query = select(decisions.c.day).order_by(decisions.c.day)
    query = query.where(decisions.c.portfolio_id == portfolio_id, decisions.c.status.in_(ADOPTED))
    return list(connection.scalars(query))


def add_decision(
    transaction: Transaction, values: Mapping[str, Any], rows: Sequence[WeightRow]
) -> Decision:
    """Insert a proposal. The caller adds its orders and records the event."""
    fresh = {"created_at": transaction.now, "status": Status.PROPOSED, "reason": ""}
    (stored,) = transaction.append(decisions, [{**values, **fresh}])
    add_weights(transaction, stored["id"], rows)
    return Decision(**stored)


def write_status(
    transaction: Transaction, decision: Decision, status: Status, reason: str = ""
) -> Decision:
    """With its event. Only `workflows.lifecycle` calls this."""
    values = {"key": decision.id, "former": decision.status, "status": status, "reason": reason}
    if transaction.connection.execute(_MOVE, values).rowcount != 1:
        raise ConflictError(f"Another process has just changed the rebalance of {decision.day}.")
    transaction.record(
        f"rebalance_{status}",
        {"day": decision.day, "status": status, "reason": reason},
        portfolio_id=decision.portfolio_id,
        decision_id=decision.id,
    )
    return replace(decision, status=status, reason=reason)


@cache
def _newest_with(statuses: tuple[Status, ...]) -> Executable:
    query = decisions.select().where(
        decisions.c.portfolio_id == bindparam("portfolio"), decisions.c.day <= bindparam("through")
    )
    query = query.where(decisions.c.status.in_(statuses)) if statuses else query
    return query.order_by(decisions.c.day.desc(), decisions.c.attempt.desc()).limit(1)


def _first(connection: Connection, query: Executable, **values: Any) -> Decision | None:
    row = connection.execute(query, values).mappings().first()
    return None if row is None else _decision(row)


def _decision(row: RowMapping) -> Decision:
    values = dict(row)
    return Decision(status=Status(values.pop("status")), **values)
