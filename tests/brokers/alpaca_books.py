"""The account behind the stand-in for Alpaca: orders, executions, positions and cash."""

import uuid
from collections import Counter, defaultdict
from datetime import UTC, timedelta
from decimal import Decimal

FINAL = ("filled", "canceled", "expired", "rejected", "replaced")


class Books:
    """Orders are named by client id throughout."""

    def __init__(self, cash, clock):
        self.clock = clock
        self.cash = Decimal(cash)
        self.positions = defaultdict(Decimal)
        self.prices = defaultdict(lambda: Decimal(100))
        self.orders = {}
        self.executions = []
        self.accepted = Counter()
        self._ticks = 0

    def place(self, ticket):
        """Also for an order that someone else put in the account."""
        order = ticket | {
            "id": str(uuid.uuid4()),
            "qty": ticket.get("qty") and Decimal(ticket["qty"]),
            "filled_qty": Decimal(0),
            "status": "new",
            "submitted_at": self._now(),
            "replaced_by": None,
        }
        self.orders[order["client_order_id"]] = order
        self.accepted[order["client_order_id"]] += 1
        return order

    def fill(self, client_id, quantity=None, price=None):
        """By default all that is left, at the symbol's entry in `prices`."""
        order = self.orders[client_id]
        left = order["qty"] - order["filled_qty"]
        quantity = left if quantity is None else Decimal(quantity)
        assert order["status"] not in FINAL and 0 < quantity <= left
        price = Decimal(str(price or self.prices[order["symbol"]]))
        shares = quantity if order["side"] == "buy" else -quantity
        self.positions[order["symbol"]] += shares
        self.cash -= shares * price
        order["filled_qty"] += quantity
        order["status"] = "filled" if quantity == left else "partially_filled"
        self.executions.append(
            {
                "id": f"{len(self.executions):017}::{uuid.uuid4()}",
                "order_id": order["id"],
                "qty": quantity,
                "price": price,
                "cum_qty": order["filled_qty"],
                "transaction_time": self._now(),
            }
        )

    def fill_all(self):
        for order in self.open_orders():
            self.fill(order["client_order_id"])

    def set_status(self, client_id, status):
        self.orders[client_id]["status"] = status

    def replace(self, client_id, quantity):
        """As a person would in the dashboard. Returns the new order's client id."""
        old = self.orders[client_id]
        new = self.place(old | {"client_order_id": str(uuid.uuid4()), "qty": quantity})
        old.update(status="replaced", replaced_by=new["id"])
        return new["client_order_id"]

    def open_orders(self):
        return [order for order in self.orders.values() if order["status"] not in FINAL]

    def crosses_zero(self, ticket):
        held = self.positions.get(ticket["symbol"], 0)
        shares = Decimal(ticket["qty"]) * (1 if ticket["side"] == "buy" else -1)
        return held * (held + shares) < 0

    def _now(self):
        # Time moves between events even when a test's clock stands still.
        self._ticks += 1
        moment = self.clock().astimezone(UTC) + timedelta(microseconds=self._ticks)
        return f"{moment:%Y-%m-%dT%H:%M:%S.%fZ}"
