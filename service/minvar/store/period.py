"""The rows of every table that belong to a span of days, for an export."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    FromClause,
    Table,
    and_,
    func,
    select,
    true,
    tuple_,
    union_all,
)

from minvar.store.bulk import AnySelect
from minvar.store.tables import (
    actions,
    batches,
    decisions,
    events,
    fills,
    instruments,
    ledger,
    observations,
    orders,
    portfolios,
    reviews,
    weights,
)
from minvar.store.transaction import GENESIS
from minvar.store.value_traded import VALUE_TRADED

_NAME = portfolios.c.name.label("portfolio")


@dataclass(frozen=True)
class Period:
    """Both days are included. None leaves that side open, or takes all portfolios."""

    portfolio_id: int | None
    first: date | None
    last: date | None

    def owns(self, table: Table) -> ColumnElement[bool]:
        return true() if self.portfolio_id is None else table.c.portfolio_id == self.portfolio_id

    def holds(self, table: Table) -> ColumnElement[bool]:
        days = table.c.day.between(self.first or date.min, self.last or date.max)
        return self.owns(table) & days

    def spans(self, instant: ColumnElement[Any]) -> ColumnElement[bool]:
        since = [instant >= datetime.combine(self.first, time.min, UTC)] if self.first else []
        until = [instant <= datetime.combine(self.last, time.max, UTC)] if self.last else []
        return and_(true(), *since, *until)


def period_queries(connection: Connection, period: Period) -> dict[str, AnySelect]:
    """The query for each file of an export, by the file's name."""
    chosen = period.holds(decisions)
    quiet = period.holds(reviews)
    made = union_all(
        select(*decisions.c["batch_id", "history_start", "day"]).where(chosen),
        select(*reviews.c["batch_id", "history_start", "day"]).where(quiet),
    ).subquery()
    reach = select(func.max(made.c.batch_id), func.min(made.c.history_start), func.max(made.c.day))
    batch_id, first, last = connection.execute(reach).one()
    of_decisions = select(_NAME).join_from(decisions, portfolios).where(chosen)
    dated = of_decisions.add_columns(decisions.c.day.label("decision_day"))
    of_orders = dated.join(orders, orders.c.decision_id == decisions.c.id)
    traded = orders.c["decision_id", "client_order_id", "symbol", "side"]
    # A quiet day has the universe of the decision before it, which may precede the period.
    in_force = chosen | decisions.c.id.in_(select(reviews.c.previous_id).where(quiet))
    symbols = select(weights.c.symbol).join_from(weights, decisions).where(in_force).distinct()

    def seen(table: Table) -> AnySelect:
        return table.select().where(
            table.c.batch_id <= (batch_id or 0),
            table.c.day.between(first or date.max, last or date.min),
            table.c.symbol.in_(symbols),
        )

    recent = (batches.c.id <= (batch_id or 0)) | period.spans(batches.c.created_at)
    described = instruments.c.batch_id <= (batch_id or 0)
    queries = {
        "decisions": (decisions, of_decisions.add_columns(decisions, VALUE_TRADED)),
        "weights": (weights, dated.join_from(decisions, weights).add_columns(weights)),
        "orders": (orders, of_orders.add_columns(orders)),
        "fills": (fills, of_orders.join_from(orders, fills).add_columns(*traded, fills)),
        "ledger": (ledger, select(_NAME, ledger).join(portfolios).where(period.holds(ledger))),
        "events": (events, _events(period)),
        "batches": (batches, batches.select().where(recent)),
        "returns": (observations, seen(observations)),
        "actions": (actions, seen(actions)),
        # Whatever the symbol, as one that was renamed keeps its facts under the old ticker.
        "instruments": (instruments, instruments.select().where(described)),
        "reviews": (reviews, select(_NAME, reviews).join_from(reviews, portfolios).where(quiet)),
    }
    return {name: query.order_by(*table.primary_key) for name, (table, query) in queries.items()}


def _events(period: Period) -> AnySelect:
    """Those of the decisions and quiet days, of the data before them, and all others meanwhile."""
    earlier = events.alias("earlier")
    ids = select(decisions.c.id).where(period.holds(decisions))
    # A quiet day's event has no decision, but the same instant as its row.
    instants = select(reviews.c.portfolio_id, reviews.c.created_at).where(period.holds(reviews))

    def of_period(log: FromClause) -> ColumnElement[bool]:
        reviewed = tuple_(log.c.portfolio_id, log.c.at).in_(instants)
        return log.c.decision_id.in_(ids) | ((log.c.kind == "portfolio_reviewed") & reviewed)

    last = select(func.max(earlier.c.id)).where(of_period(earlier))
    of_market = events.c.portfolio_id.is_(None)
    previous = select(earlier.c.hash).where(earlier.c.id == events.c.id - 1).scalar_subquery()
    return (
        select(_NAME, events, func.coalesce(previous, GENESIS).label("previous_hash"))
        .outerjoin_from(events, portfolios)
        .where(
            of_period(events)
            | (of_market & (events.c.id < last.scalar_subquery()))
            | ((of_market | period.owns(events)) & period.spans(events.c.at))
        )
    )
