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
    LargeBinary,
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

_LIVE = "status NOT IN ('blocked', 'rejected', 'expired')"


def _serial() -> Column[int]:
    """Numbered by the writer: in the order of commit and without gaps, but see OF_ONE_PORTFOLIO."""
    return Column("id", Integer, primary_key=True, autoincrement=False)


def _required(name: str, *definition: Any) -> Column[Any]:
    return Column(name, *definition, nullable=False)


def _reference(name: str, target: str, *, nullable: bool = False) -> Column[int]:
    return Column(name, Integer, ForeignKey(target), nullable=nullable)


def _changing(name: str, kind: Any, *, nullable: bool = True) -> Column[Any]:
    """Present state beside history: it may be updated, so seals leave it out."""
    return Column(name, kind, nullable=nullable, info={"changing": True})


def _unique_where(name: str, condition: str, *columns: str) -> Index:
    where = text(condition)
    return Index(name, *columns, unique=True, sqlite_where=where, postgresql_where=where)


events = Table(
    "events",
    metadata,
    _serial(),
    _required("at", Instant),
    _required("kind", Text),
    _required("actor", Text),
    _reference("portfolio_id", "portfolios.id", nullable=True),
    _reference("decision_id", "decisions.id", nullable=True),
    # JSON, hashed as the very text that is stored.
    _required("payload", Text),
    _required("hash", Text),
    _required("seal", Text),
    Index(None, "portfolio_id", "id"),
    Index(None, "decision_id"),
    Index(None, "kind", "id"),
)
marks = Table(
    "marks",
    metadata,
    Column("name", Text, primary_key=True),
    _required("value", Document),
    _required("at", Instant),
)
batches = Table(
    "batches",
    metadata,
    _serial(),
    _required("created_at", Instant),
    _required("actor", Text),
    _required("source", Text),
    # SHA-256 of the bytes read, and of those together with how they were understood.
    Column("digest", Text),
    Column("fingerprint", Text),
    # Given for an operator's ruling, and only then.
    Column("reason", Text),
    _required("calendar", Text),
    _required("observations", Integer),
    _required("actions", Integer),
    Index(None, "fingerprint"),
)
observations = Table(
    "observations",
    metadata,
    _reference("batch_id", "batches.id"),
    _required("symbol", Text),
    _required("day", Date),
    Column("simple_return", Double),
    Column("close", Double),
    _required("traded", Boolean),
    _required("quality", Text),
    # How far the rounding of the source's figures may have moved the return, in billionths.
    _required("rounding", Integer),
    PrimaryKeyConstraint("batch_id", "symbol", "day"),
    sqlite_with_rowid=False,
)
# Derived: a batch's observations in a form that is quick to read. Any row may be deleted.
packed_batches = Table(
    "packed_batches",
    metadata,
    _reference("batch_id", "batches.id"),
    # "outline", or the first day of a block.
    _required("part", Text),
    _required("digest", LargeBinary),
    _required("symbols", LargeBinary),
    _required("content", LargeBinary),
    PrimaryKeyConstraint("part", "batch_id"),
)
actions = Table(
    "actions",
    metadata,
    _reference("batch_id", "batches.id"),
    _required("symbol", Text),
    _required("day", Date),
    _required("new_shares", Integer),
    _required("old_shares", Integer),
    _required("dividend", Exact),
    Column("payout", Exact),
    # For each symbol whose shares a holder gets: [symbol, new shares, old shares].
    Column("received", Document),
    Column("renamed_to", Text),
    PrimaryKeyConstraint("batch_id", "symbol", "day"),
)

instruments = Table(
    "instruments",
    metadata,
    _reference("batch_id", "batches.id"),
    _required("symbol", Text),
    # The day on which the symbol meant this instrument.
    _required("day", Date),
    _required("facts", Document),
    PrimaryKeyConstraint("batch_id", "symbol"),
)
portfolios = Table(
    "portfolios",
    metadata,
    _serial(),
    _required("name", Text),
    _required("created_at", Instant),
    _changing("settings", Document, nullable=False),
    _changing("paused", Boolean, nullable=False),
    _changing("cash", Exact, nullable=False),
    # The date at which `run --as-of` left the portfolio; empty once it follows the clock.
    _changing("as_of", Date),
    # Splits and dividends are booked up to this day, as known at this batch.
    _changing("actions_through", Date),
    _changing("actions_batch", Integer),
    # Why the last run failed; empty if it did not.
    _changing("failure", Text),
    # A request for a rebalance, and protections that an update took away. See `Portfolio`.
    _changing("requested_after", Integer),
    _changing("lost_protections", Document),
    UniqueConstraint("name"),
)
decisions = Table(
    "decisions",
    metadata,
    _serial(),
    _reference("portfolio_id", "portfolios.id"),
    _required("day", Date),
    _required("attempt", Integer),
    _required("created_at", Instant),
    _required("simulated", Boolean),
    _required("version", Text),
    # The newest batch of market data that it saw, and the approved decision that it builds on.
    _reference("batch_id", "batches.id"),
    _reference("previous_id", "decisions.id", nullable=True),
    _required("history_start", Date),
    _required("window_start", Date),
    _required("window_rows", Integer),
    Column("psi", Double),
    Column("relative_loss", Double),
    Column("k", Double),
    Column("beta0", Double),
    Column("volatility_before", Double),
    _required("volatility_after", Double),
    _required("turnover", Double),
    Column("equity", Exact),
    _required("cash", Exact),
    # The newest entry of the account when the orders were sized.
    _reference("ledger_id", "ledger.id"),
    _changing("status", Text, nullable=False),
    _changing("reason", Text, nullable=False),
    _required("settings", Document),
    _required("state", Document),
    _required("details", Document),
    # The factor by which the forecasts were scaled, and the band around `volatility_after`.
    Column("volatility_scale", Double),
    Column("volatility_low", Double),
    Column("volatility_high", Double),
    UniqueConstraint("portfolio_id", "day", "attempt"),
    # Two live decisions that built on the same one would both send the same trades.
    _unique_where("one_live_successor", _LIVE, "previous_id"),
    _unique_where("one_live_first_decision", f"{_LIVE} AND previous_id IS NULL", "portfolio_id"),
    _unique_where(
        "one_rebalance_in_flight", "status IN ('proposed', 'approved', 'submitted')", "portfolio_id"
    ),
)
weights = Table(
    "weights",
    metadata,
    _reference("decision_id", "decisions.id"),
    _required("symbol", Text),
    _required("previous_weight", Double),
    _required("target_weight", Double),
    _required("delta", Double),
    # Empty for a symbol outside the universe: one that has left it, or is merely held.
    Column("model_weight", Double),
    Column("held_weight", Double),
    _required("held_shares", Exact),
    Column("price", Exact),
    Column("risk_share", Double),
    PrimaryKeyConstraint("decision_id", "symbol"),
    sqlite_with_rowid=False,
)
# The closes at which `--every auto` found no reason to trade. Columns are as in `decisions`.
reviews = Table(
    "reviews",
    metadata,
    _serial(),
    _reference("portfolio_id", "portfolios.id"),
    _required("day", Date),
    _required("created_at", Instant),
    _required("version", Text),
    _reference("batch_id", "batches.id"),
    _reference("previous_id", "decisions.id"),
    _reference("ledger_id", "ledger.id"),
    _required("history_start", Date),
    _required("gain", Double),
    _required("threshold", Double),
    _required("volatility", Double),
    Column("equity", Exact),
    _required("settings", Document),
    _required("details", Document),
    UniqueConstraint("portfolio_id", "day"),
)
outbox = Table(
    "outbox",
    metadata,
    _serial(),
    _reference("portfolio_id", "portfolios.id"),
    _reference("decision_id", "decisions.id"),
    _required("sequence", Integer),
    _required("kind", Text),
    _required("created_at", Instant),
    # The newest closed trading day when it was written. Orders go stale at the next close.
    _required("day", Date),
    _changing("status", Text, nullable=False),
    _changing("attempts", Integer, nullable=False),
    _changing("last_error", Text),
    _required("order_ids", Document),
    UniqueConstraint("decision_id", "sequence"),
    Index(None, "status", "portfolio_id"),
)
orders = Table(
    "orders",
    metadata,
    _serial(),
    _required("client_order_id", Text),
    _reference("portfolio_id", "portfolios.id"),
    _reference("decision_id", "decisions.id"),
    # The trading day whose prices and share counts it uses.
    _required("day", Date),
    _required("symbol", Text),
    _required("side", Text),
    _required("quantity", Exact),
    _required("price", Exact),
    Column("limit_price", Exact),
    Column("follows", Text),
    Column("replaces", Text),
    _changing("status", Text, nullable=False),
    _changing("filled", Exact, nullable=False),
    _changing("reason", Text, nullable=False),
    _changing("broker_order_id", Text),
    UniqueConstraint("client_order_id"),
    Index(None, "decision_id"),
    Index(None, "portfolio_id", "status"),
)
_CORRECTS = text("replaces IS NOT NULL")
fills = Table(
    "fills",
    metadata,
    _serial(),
    _required("order_id", Integer, ForeignKey("orders.id")),
    _required("execution_id", Text),
    _required("trade_date", Date),
    _required("quantity", Exact),
    _required("price", Exact),
    _required("fee", Exact),
    Column("replaces", Text),
    UniqueConstraint("order_id", "trade_date", "execution_id"),
    # Tells quickly whether a fill stands, as few orders have corrections.
    Index("corrections", "order_id", sqlite_where=_CORRECTS, postgresql_where=_CORRECTS),
)
ledger = Table(
    "ledger",
    metadata,
    _serial(),
    _reference("portfolio_id", "portfolios.id"),
    _required("kind", Text),
    _required("day", Date),
    Column("symbol", Text),
    _required("shares", Exact),
    _required("cash", Exact),
    Column("price", Exact),
    _required("reference", Text),
    Index(None, "portfolio_id", "id"),
    Index(None, "portfolio_id", "day"),
    Index(None, "portfolio_id", "kind", "id"),
)
# Derived: the sum of the ledger's shares, as portfolios.cash is of its cash.
positions = Table(
    "positions",
    metadata,
    _reference("portfolio_id", "portfolios.id"),
    _required("symbol", Text),
    _required("shares", Exact),
    PrimaryKeyConstraint("portfolio_id", "symbol"),
    sqlite_with_rowid=False,
)
# Derived: when a daemon must next run each portfolio. Any row may be deleted. See `store.agenda`.
agenda = Table(
    "agenda",
    metadata,
    Column(
        "portfolio_id", Integer, ForeignKey("portfolios.id"), primary_key=True, autoincrement=False
    ),
    _required("state", Text),
    # How often it has been claimed. A run's result counts only if no later one has begun.
    _required("claims", Integer),
    # The last run knew of all events up to this one.
    _required("seen_event", Integer),
    Column("rests_from", Instant),
    Column("rests_until", Instant),
    Index(None, "state", "portfolio_id"),
)

OF_ONE_PORTFOLIO = frozenset({decisions, weights, reviews, outbox, orders, fills, ledger})
"""History that portfolios write side by side.

Their ids rise within a portfolio. On PostgreSQL they come from sequences, so across portfolios they
have gaps and commit out of order: only the ids of events are a cursor over the whole database.
"""
