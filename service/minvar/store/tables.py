"""The schema. A change here needs a migration; a test compares the two."""

from typing import Any

from sqlalchemy import (
    Boolean,
    Column,
    Date,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    PrimaryKeyConstraint,
    Table,
    Text,
    UniqueConstraint,
    text,
)

from minvar.store.columns import Document, Exact, Instant

# SQLite's batch migrations lose constraints that have no name.
metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "ck": "ck_%(table_name)s_%(constraint_name)s",
    }
)


def serial() -> Column[int]:
    """Numbered by the writer, who holds the write lock: no gaps, and in the order of commit."""
    return Column("id", Integer, primary_key=True, autoincrement=False)


def required(name: str, *definition: Any) -> Column[Any]:
    return Column(name, *definition, nullable=False)


def reference(name: str, target: str, *, nullable: bool = False) -> Column[int]:
    return Column(name, Integer, ForeignKey(target), nullable=nullable)


def changing(name: str, kind: Any, *, nullable: bool = True) -> Column[Any]:
    """Present state beside history: it may be updated, so seals leave it out."""
    return Column(name, kind, nullable=nullable, info={"changing": True})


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


def _unique_where(name: str, condition: str, *columns: str) -> Index:
    where = text(condition)
    return Index(name, *columns, unique=True, sqlite_where=where, postgresql_where=where)


portfolios = Table(
    "portfolios",
    metadata,
    serial(),
    required("name", Text),
    required("created_at", Instant),
    changing("settings", Document, nullable=False),
    changing("paused", Boolean, nullable=False),
    changing("cash", Exact, nullable=False),
    # The date at which `run --as-of` left the portfolio; empty once it follows the clock.
    changing("as_of", Date),
    # Splits and dividends are booked up to this day, as known at this batch.
    changing("actions_through", Date),
    changing("actions_batch", Integer),
    # Why the last run failed; empty if it did not.
    changing("failure", Text),
    UniqueConstraint("name"),
)

decisions = Table(
    "decisions",
    metadata,
    serial(),
    reference("portfolio_id", "portfolios.id"),
    required("day", Date),
    required("attempt", Integer),
    required("created_at", Instant),
    required("simulated", Boolean),
    required("version", Text),
    # The newest batch of market data that it saw, and the approved decision that it builds on.
    reference("batch_id", "batches.id"),
    reference("previous_id", "decisions.id", nullable=True),
    required("history_start", Date),
    required("window_start", Date),
    required("window_rows", Integer),
    Column("psi", Double),
    Column("relative_loss", Double),
    Column("k", Double),
    Column("beta0", Double),
    Column("volatility_before", Double),
    required("volatility_after", Double),
    required("turnover", Double),
    Column("equity", Exact),
    required("cash", Exact),
    # The newest entry of the account when the orders were sized.
    reference("ledger_id", "ledger.id"),
    changing("status", Text, nullable=False),
    changing("reason", Text, nullable=False),
    required("settings", Document),
    required("state", Document),
    required("details", Document),
    UniqueConstraint("portfolio_id", "day", "attempt"),
    _unique_where(
        "one_live_decision_a_day",
        "status NOT IN ('blocked', 'rejected', 'expired')",
        "portfolio_id",
        "day",
    ),
    _unique_where(
        "one_rebalance_in_flight", "status IN ('proposed', 'approved', 'submitted')", "portfolio_id"
    ),
)

weights = Table(
    "weights",
    metadata,
    reference("decision_id", "decisions.id"),
    required("symbol", Text),
    required("previous_weight", Double),
    required("target_weight", Double),
    required("delta", Double),
    # Empty for a symbol outside the universe: one that has left it, or is merely held.
    Column("model_weight", Double),
    Column("held_weight", Double),
    required("held_shares", Exact),
    Column("price", Exact),
    PrimaryKeyConstraint("decision_id", "symbol"),
    sqlite_with_rowid=False,
)

outbox = Table(
    "outbox",
    metadata,
    serial(),
    reference("portfolio_id", "portfolios.id"),
    reference("decision_id", "decisions.id"),
    required("sequence", Integer),
    required("kind", Text),
    required("created_at", Instant),
    # The newest closed trading day when it was written. Orders go stale at the next close.
    required("day", Date),
    changing("status", Text, nullable=False),
    changing("attempts", Integer, nullable=False),
    changing("last_error", Text),
    required("order_ids", Document),
    UniqueConstraint("decision_id", "sequence"),
    Index(None, "status", "portfolio_id"),
)

orders = Table(
    "orders",
    metadata,
    serial(),
    required("client_order_id", Text),
    reference("portfolio_id", "portfolios.id"),
    reference("decision_id", "decisions.id"),
    # The trading day whose prices and share counts it uses.
    required("day", Date),
    required("symbol", Text),
    required("side", Text),
    required("quantity", Exact),
    required("price", Exact),
    Column("limit_price", Exact),
    Column("follows", Text),
    Column("replaces", Text),
    changing("status", Text, nullable=False),
    changing("filled", Exact, nullable=False),
    changing("reason", Text, nullable=False),
    changing("broker_order_id", Text),
    UniqueConstraint("client_order_id"),
    Index(None, "decision_id"),
    Index(None, "portfolio_id", "status"),
)

fills = Table(
    "fills",
    metadata,
    serial(),
    required("order_id", Integer, ForeignKey("orders.id")),
    required("execution_id", Text),
    required("trade_date", Date),
    required("quantity", Exact),
    required("price", Exact),
    required("fee", Exact),
    Column("replaces", Text),
    UniqueConstraint("order_id", "trade_date", "execution_id"),
)

ledger = Table(
    "ledger",
    metadata,
    serial(),
    reference("portfolio_id", "portfolios.id"),
    required("kind", Text),
    required("day", Date),
    Column("symbol", Text),
    required("shares", Exact),
    required("cash", Exact),
    Column("price", Exact),
    required("reference", Text),
    Index(None, "portfolio_id", "id"),
    Index(None, "portfolio_id", "day"),
    Index(None, "portfolio_id", "kind", "id"),
)

# Derived: the sum of the ledger's shares, as portfolios.cash is of its cash.
positions = Table(
    "positions",
    metadata,
    reference("portfolio_id", "portfolios.id"),
    required("symbol", Text),
    required("shares", Exact),
    PrimaryKeyConstraint("portfolio_id", "symbol"),
    sqlite_with_rowid=False,
)
