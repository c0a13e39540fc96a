"""The JSON form of a batch, which the `file` and `webhook` brokers share."""

from datetime import UTC
from typing import Any, Literal

from minvar.brokers.base import Batch
from minvar.formats import to_json

Action = Literal["submit", "cancel"]

ORDER_FIELDS = ("client_order_id", "symbol", "side", "quantity", "price", "limit_price")


def order_records(batch: Batch) -> list[dict[str, Any]]:
    """Each order's `ORDER_FIELDS`, by name."""
    return [{name: getattr(order, name) for name in ORDER_FIELDS} for order in batch.orders]


def batch_json(batch: Batch, action: Action, *, indent: int | None = None) -> str:
    """The same text on every attempt: nothing in it depends on `retry` or on the clock."""
    data = {
        "id": batch.id,
        "portfolio": batch.portfolio,
        "day": batch.day,
        "sequence": batch.sequence,
        "turnover": batch.turnover,
        "notes": list(batch.notes),
        "weights": list(batch.weights),
        "orders": order_records(batch),
    }
    timestamp = batch.created_at.astimezone(UTC).replace(microsecond=0)
    message = {"type": f"orders.{action}", "timestamp": timestamp, "data": data}
    return to_json(message, indent=indent)
