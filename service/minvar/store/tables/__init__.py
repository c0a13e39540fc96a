"""The schema. A change here needs a migration; a test compares the two."""

from minvar.store.tables.base import metadata
from minvar.store.tables.log import events, marks
from minvar.store.tables.market import actions, batches, observations
from minvar.store.tables.trading import (
    decisions,
    fills,
    ledger,
    orders,
    outbox,
    portfolios,
    positions,
    weights,
)

__all__ = [
    "actions",
    "batches",
    "decisions",
    "events",
    "fills",
    "ledger",
    "marks",
    "metadata",
    "observations",
    "orders",
    "outbox",
    "portfolios",
    "positions",
    "weights",
]
