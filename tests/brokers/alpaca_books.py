"""The account behind the stand-in for Alpaca: orders, executions, activities, positions, cash."""

import uuid
from collections import Counter, defaultdict
from datetime import UTC, timedelta
from decimal import ROUND_DOWN, Decimal
from zoneinfo import ZoneInfo

FINAL = ("filled", "canceled", "expired", "rejected", "replaced")
NEW_YORK = ZoneInfo("America/New_York")

_CENT = Decimal("0.01")
_NINE_DECIMALS = Decimal("1e-9")
_ASSET = {
    "class": "us_equity",
    "status": "active",
    "tradable": True,
    "shortable": True,
    "borrow_status": "easy_to_borrow",
    "easy_to_borrow": True,
    "fractionable": True,
}


class Books:
    """Orders are named by client id throughout.

    Until `list_assets` is called it lists no assets, and takes any symbol on the widest terms.
    A `paper` account pays no dividends.
    """

    def __init__(self, cash, clock):
        self.clock = clock
        self.number = f"PA{uuid.uuid4().hex[:10].upper()}"
        self.cash = Decimal(cash)
        self.positions = defaultdict(Decimal)
        self.prices = defaultdict(lambda: Decimal(100))
        self.assets = {}
        self.paper = False
        self.orders = {}
        self.executions = []
        self.activities = []
        self.accepted = Counter()
        self._ticks = 0

    def list_assets(self, *symbols, **terms):
        """Also to change the terms of those that are listed."""
        for symbol in symbols:
            self.assets[symbol] = self.assets.get(symbol, _ASSET | {"symbol": symbol}) | terms

    def asset(self, symbol):
        return self.assets.get(symbol) if self.assets else _ASSET

    def price(self, symbol):
        return Decimal(str(self.prices[symbol]))

    @property
    def equity(self):
        return self.cash + sum(n * self.price(symbol) for symbol, n in self.positions.items() if n)

    @property
    def buying_power(self):
        """Without margin. Unfilled sells free none."""
        buys = (o for o in self.open_orders() if o["side"] == "buy" and o["qty"])
        return self.cash - sum((o["qty"] - o["filled_qty"]) * self.price(o["symbol"]) for o in buys)

    def available(self, symbol):
        """The position, less what open orders are closing."""
        held = self.positions.get(symbol, 0)
        side, sign = ("sell", 1) if held > 0 else ("buy", -1)
        closing = (o for o in self.open_orders() if (o["symbol"], o["side"]) == (symbol, side))
        return held - sign * sum(o["qty"] - o["filled_qty"] for o in closing if o["qty"])

    def place(self, ticket):
        """Also for an order that someone else put in the account."""
        order = ticket | {
            "id": str(uuid.uuid4()),
            "qty": ticket.get("qty") and Decimal(ticket["qty"]),
            "filled_qty": Decimal(0),
            "filled_avg_price": None,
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
        paid = (order["filled_avg_price"] or 0) * order["filled_qty"] + quantity * price
        order["filled_qty"] += quantity
        order["filled_avg_price"] = paid / order["filled_qty"]
        order["status"] = "filled" if quantity == left else "partially_filled"
        self.executions.append(
            {
                "id": f"{len(self.executions):017}::{uuid.uuid4()}",
                "activity_type": "FILL",
                "order_id": order["id"],
                "symbol": order["symbol"],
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
        return held * shares < 0 and abs(shares) > abs(self.available(ticket["symbol"]))

    def book(self, code, cash=0, symbol=None, shares=0, **fields):
        """An activity of any type, with its effect on the account."""
        self.cash += Decimal(cash)
        activity = {
            "id": f"{len(self.activities):017}::{uuid.uuid4()}",
            "activity_type": code,
            "date": str(self.clock().astimezone(NEW_YORK).date()),
            "created_at": self._now(),
            "net_amount": Decimal(cash),
            "status": "executed",
        }
        if symbol:
            self.positions[symbol] += shares
            activity |= {"symbol": symbol} | ({"qty": Decimal(shares)} if shares else {})
        self.activities.append(activity | fields)
        return self.activities[-1]

    def pay_dividend(self, symbol, rate, shares=None, withheld=0):
        """On the pay date. `shares` are those held on the eve of the ex-date."""
        shares = self.positions[symbol] if shares is None else shares
        if shares and not self.paper:
            paid = (shares * Decimal(rate)).quantize(_CENT)
            self.book("DIV", paid, symbol, qty=shares, per_share_amount=rate)
            if withheld and paid > 0:
                self.book("DIVNRA", -(paid * Decimal(withheld)).quantize(_CENT), symbol)

    def exchange(self, code, old, new, ratio=1):
        """A SPLIT, an NC or an MA: the old shares are removed, and the new ones added."""
        if held := self.positions[old]:
            self.book(code, 0, old, -held)
            self.add_shares(code, new, held * Decimal(ratio))

    def add_shares(self, code, symbol, shares):
        """A fraction stays as shares in a fractionable asset, and is otherwise paid out."""
        fractional = shares > 0 and (self.asset(symbol) or {}).get("fractionable")
        kept = shares.quantize(_NINE_DECIMALS if fractional else 1, ROUND_DOWN)
        self.book(code, 0, symbol, kept)
        if in_lieu := ((shares - kept) * self.price(symbol)).quantize(_CENT):
            self.book("CIL", in_lieu, symbol)

    def _now(self):
        # Time moves between events even when a test's clock stands still.
        self._ticks += 1
        moment = self.clock().astimezone(UTC) + timedelta(microseconds=self._ticks)
        return f"{moment:%Y-%m-%dT%H:%M:%S.%fZ}"
