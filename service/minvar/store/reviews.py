"""The quiet days of portfolios with `--every auto`."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from sqlalchemy import Connection, bindparam, select

from minvar.decision.snapshot import BULKY, Review
from minvar.store.tables import reviews
from minvar.store.transaction import Transaction

_BY_ID = reviews.select().where(reviews.c.id == bindparam("id"))
_NEWEST = (
    reviews.select()
    .where(reviews.c.portfolio_id == bindparam("portfolio"), reviews.c.day <= bindparam("through"))
    .order_by(reviews.c.day.desc())
    .limit(1)
)


def add_review(transaction: Transaction, values: Mapping[str, Any]) -> Review:
    """Insert it with its event."""
    (stored,) = transaction.append(reviews, [{**values, "created_at": transaction.now}])
    review = Review(**stored)
    payload = {"day": review.day, "gain": review.gain, "threshold": review.threshold}
    transaction.record("portfolio_reviewed", payload, portfolio_id=review.portfolio_id)
    return review


def get_review(connection: Connection, review_id: int) -> Review:
    return Review(**connection.execute(_BY_ID, {"id": review_id}).mappings().one())


def latest_review(
    connection: Connection, portfolio_id: int, through: date = date.max
) -> Review | None:
    values = {"portfolio": portfolio_id, "through": through}
    row = connection.execute(_NEWEST, values).mappings().first()
    return Review(**row) if row else None


def review_summaries(
    connection: Connection,
    portfolio_id: int,
    *,
    before: int | None = None,
    limit: int | None = None,
) -> list[dict[str, Any]]:
    """The newest `limit` reviews with ids below `before`, oldest first, without their JSON."""
    query = select(*(column for column in reviews.columns if column.name not in BULKY))
    query = query.where(reviews.c.portfolio_id == portfolio_id)
    if before is not None:
        query = query.where(reviews.c.id < before)
    rows = connection.execute(query.order_by(reviews.c.day.desc()).limit(limit)).mappings()
    return [dict(row) for row in rows][::-1]
