"""Market data. A correction is a new row in a new batch."""

from sqlalchemy import Boolean, Column, Date, Double, Integer, PrimaryKeyConstraint, Table, Text

from minvar.store.columns import Exact, Instant
from minvar.store.tables.base import metadata, reference, required, serial

batches = Table(
    "batches",
    metadata,
    serial(),
    required("created_at", Instant),
    required("source", Text),
    required("digest", Text),
)

observations = Table(
    "observations",
    metadata,
    reference("batch_id", "batches.id"),
    required("symbol", Text),
    required("day", Date),
    Column("simple_return", Double),
    Column("close", Double),
    required("traded", Boolean),
    required("quality", Text),
    PrimaryKeyConstraint("batch_id", "symbol", "day"),
    sqlite_with_rowid=False,
)

actions = Table(
    "actions",
    metadata,
    reference("batch_id", "batches.id"),
    required("symbol", Text),
    required("day", Date),
    required("new_shares", Integer),
    required("old_shares", Integer),
    required("dividend", Exact),
    Column("payout", Exact),
    PrimaryKeyConstraint("batch_id", "symbol", "day"),
)
