"""Small orders, batches and brokers for tests."""

from datetime import date
from decimal import Decimal
from pathlib import Path

from minvar.brokers.base import Batch, BrokerConfig, WeightChange
from minvar.trading.orders import Order, Side, StatusReport
from tests.support import FakeClock


def order(number=1, symbol="AAA", side=Side.BUY, quantity="10", **rest):
    return Order(f"mv-{number}", symbol, side, Decimal(quantity), Decimal("25.50"), **rest)


ORDERS = (order(1, "AAA", Side.SELL_SHORT, "40"), order(2, "BBB"), order(3, "CCC", quantity="7"))
WEIGHTS = (WeightChange("AAA", 0.1, -0.2, -0.30000000000000004), WeightChange("BBB", 0.9, 1.2, 0.3))


def batch(orders=ORDERS, **changes):
    fields = {
        "id": "b-1",
        "portfolio": "Core",
        "day": date(2024, 6, 28),
        "sequence": 1,
        "created_at": FakeClock()(),
        "weights": WEIGHTS,
        "turnover": 0.6,
    }
    return Batch(orders=orders, **(fields | changes))


def config(outbox=Path("unused"), credentials=None, clock=None, **options):
    return BrokerConfig(options, credentials or {}, outbox, clock or FakeClock())


def submit(broker, message):
    return [report for reports in broker.submit(message) for report in reports]


def statuses(reports):
    return {r.client_order_id: r.status for r in reports if isinstance(r, StatusReport)}
