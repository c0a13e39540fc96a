"""The event log, and the bookmarks of those who read it."""

from sqlalchemy import Column, Index, Table, Text

from minvar.store.columns import Document, Instant
from minvar.store.tables.base import metadata, reference, required, serial

events = Table(
    "events",
    metadata,
    serial(),
    required("at", Instant),
    required("kind", Text),
    required("actor", Text),
    reference("portfolio_id", "portfolios.id", nullable=True),
    reference("decision_id", "decisions.id", nullable=True),
    # JSON, hashed as the very text that is stored.
    required("payload", Text),
    required("hash", Text),
    required("seal", Text),
    Index(None, "portfolio_id", "id"),
    Index(None, "decision_id"),
    Index(None, "kind", "id"),
)

marks = Table(
    "marks",
    metadata,
    Column("name", Text, primary_key=True),
    required("value", Document),
    required("at", Instant),
)
