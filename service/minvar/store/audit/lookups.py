"""What lies behind a decision: its forerunners, its batches of data and its account."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, func, select

from minvar.store.audit.rows import AnyRow, raw
from minvar.store.decisions import Decision
from minvar.store.tables import batches, decisions, ledger, observations, portfolios
from minvar.trading.account import Entry, EntryKind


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
    return {row.id: row.name for row in connection.execute(select(*portfolios.c["id", "name"]))}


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


def batches_in_window(connection: Connection, decision: Decision) -> list[Batch]:
    """All with a row in the decision's window and universe, also those that came after it."""
    rows = observations.c
    # The concatenation hides the index: one pass over a batch beats a search for each symbol.
    inside = (rows.day.between(decision.window_start, decision.day)) & (
        rows.symbol.concat("").in_(decision.mandate.symbols)
    )
    first = select(rows.day).where(rows.batch_id == batches.c.id, inside).limit(1)
    query = select(*batches.c[tuple(Batch.__dataclass_fields__)]).order_by(batches.c.id)
    found = connection.execute(query.where(first.scalar_subquery().is_not(None)))
    return [Batch(*row) for row in found]


def count_decisions(connection: Connection) -> int:
    return connection.scalar(select(func.count()).select_from(decisions)) or 0


def decisions_by_batch(connection: Connection, portfolio_id: int | None) -> list[AnyRow]:
    """Ids, portfolio ids and days, in an order that needs each batch of data only once."""
    query = raw(connection, *decisions.c["id", "portfolio_id", "day"])
    if portfolio_id is not None:
        query = query.where(decisions.c.portfolio_id == portfolio_id)
    return list(connection.execute(query.order_by(decisions.c.batch_id, decisions.c.id)))


def entries_between(
    connection: Connection, portfolio_id: int, after: int, through: int
) -> Iterator[Entry]:
    query = select(*ledger.c[tuple(Entry.__dataclass_fields__)]).order_by(ledger.c.id)
    query = query.where(
        ledger.c.portfolio_id == portfolio_id, ledger.c.id.between(after + 1, through)
    )
    return (Entry(EntryKind(kind), *rest) for kind, *rest in connection.execute(query))
