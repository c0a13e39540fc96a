"""Market data. A correction is a new row in a new batch."""

from sqlalchemy import (
    Boolean,
    Column,
    Date,
    Double,
    Index,
    Integer,
    PrimaryKeyConstraint,
    Table,
    Text,
)

from minvar.store.columns import Exact, Instant
from minvar.store.tables.base import metadata, reference, required, serial

batches = Table(
    "batches",
    metadata,
    serial(),
    required("created_at", Instant),
    required("actor", Text),
    required("source", Text),
    # SHA-256 of the bytes read, and of those together with how they were understood.
    Column("digest", Text),
    Column("fingerprint", Text),
    # Given for an operator's ruling, and only then.
    Column("reason", Text),
    required("calendar", Text),
    required("observations", Integer),
    required("actions", Integer),
    Index(None, "fingerprint"),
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
    # How far the rounding of the source's figures may have moved the return, in billionths.
    required("rounding", Integer),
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
