"""What lies behind one decision: its forerunners and its batches of data."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from minvar.store.decisions import Decision
from minvar.store.tables import batches, decisions, observations, portfolios


@dataclass(frozen=True)
class Batch:
    id: int
    created_at: datetime
    actor: str
    source: str
    digest: str | None
    reason: str | None


class Link(NamedTuple):
    id: int
    previous_id: int | None
    day: date
    psi: float | None
    details: dict[str, Any]


def names_by_id(connection: Connection) -> dict[int, str]:
    return {row.id: row.name for row in connection.execute(select(portfolios.c["id", "name"]))}


def lineage(connection: Connection, decision: Decision) -> Iterator[Link]:
    """The decision, then the one that it builds on, and so on back to the first."""
    query = select(decisions.c[Link._fields]).where(
        decisions.c.portfolio_id == decision.portfolio_id, decisions.c.id <= decision.id
    )
    links = {row.id: Link(*row) for row in connection.execute(query)}
    wanted: int | None = decision.id
    while wanted in links:
        link = links.pop(wanted)
        yield link
        wanted = link.previous_id


def batches_in_window(connection: Connection, decision: Decision) -> list[Batch]:
    """All with a row in the decision's window and universe, also those that came after it."""
    rows = observations.c
    # The concatenation hides the index: one pass over a batch beats a search for each symbol.
    inside = (rows.day.between(decision.window_start, decision.day)) & (
        rows.symbol.concat("").in_(decision.mandate.symbols)
    )
    first = select(rows.day).where(rows.batch_id == batches.c.id, inside).limit(1)
    query = select(batches.c[tuple(Batch.__dataclass_fields__)]).order_by(batches.c.id)
    found = connection.execute(query.where(first.scalar_subquery().is_not(None)))
    return [Batch(*row) for row in found]
