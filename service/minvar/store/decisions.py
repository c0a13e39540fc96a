"""Decisions and their changes of state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from functools import cache, cached_property
from typing import Any

from sqlalchemy import Connection, Executable, RowMapping, bindparam, select

from minvar.errors import ConflictError, NotFoundError
from minvar.store.tables import decisions
from minvar.store.transaction import Transaction
from minvar.store.weights import WeightRow, add_weights
from minvar.trading.mandate import Mandate
from minvar.trading.states import ADOPTED, Status, check_transition

_BULKY = ("settings", "state", "details")
_BY_ID = decisions.select().where(decisions.c.id == bindparam("id"))
_MOVE = decisions.update().where(
    decisions.c.id == bindparam("key"), decisions.c.status == bindparam("former")
)


@dataclass(frozen=True)
class Decision:
    id: int
    portfolio_id: int
    day: date
    attempt: int
    created_at: datetime
    simulated: bool
    version: str
    batch_id: int
    previous_id: int | None
    history_start: date
    window_start: date
    window_rows: int
    psi: float | None
    relative_loss: float | None
    k: float | None
    beta0: float | None
    volatility_before: float | None
    volatility_after: float
    turnover: float
    equity: Decimal | None
    cash: Decimal
    ledger_id: int
    status: Status
    reason: str
    settings: Mapping[str, Any]
    state: Mapping[str, Any]
    details: Mapping[str, Any]

    @cached_property
    def mandate(self) -> Mandate:
        """The settings as they were then, with the universe spelled out."""
        return Mandate.from_stored(self.settings)

    @property
    def left_out(self) -> tuple[str, ...]:
        """Symbols of the universe that lacked too many returns to be estimated."""
        return tuple(self.details.get("left_out", ()))

    def summary(self) -> dict[str, Any]:
        """As a row of `decision_summaries`."""
        return {c.name: getattr(self, c.name) for c in decisions.columns if c.name not in _BULKY}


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
    query = select(*(column for column in decisions.columns if column.name not in _BULKY))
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


def move_decision(
    transaction: Transaction, decision: Decision, status: Status, reason: str = ""
) -> Decision:
    """The only way that a decision's status changes: by the table, and with its event."""
    check_transition(decision.status, status)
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
