"""FIX 4.4 orders and cancel requests, one to a line, for the user's FIX engine to send."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from datetime import UTC

import simplefix

from minvar.brokers.base import Batch
from minvar.brokers.file.layouts import Files, Layout
from minvar.brokers.options import read_flag
from minvar.formats import decimal_text
from minvar.trading.orders import Order, Side

_SIDES = {Side.BUY: "1", Side.BUY_TO_COVER: "1", Side.SELL: "2", Side.SELL_SHORT: "5"}

Fields = dict[int, str]


class FixLayout(Layout):
    name = "fix"
    # Logs and tools often write SOH as a pipe, so a pipe could end a field too.
    safe_text = re.compile(r"(?!.*[=|])[ -~]+")
    defaults: Mapping[str, str] = {
        "sender_comp_id": "MINVAR",
        "target_comp_id": "BROKER",
        "account": "",
    }

    def __init__(self, options: Mapping[str, str]) -> None:
        super().__init__(options)
        self._locate = {True: "Y", False: "N", None: ""}[read_flag(options, "locate_required")]

    def orders(self, batch: Batch) -> Files:
        bodies = [self._new_order(order) for order in batch.orders]
        return {"orders.fix": self._encode(batch, "D", bodies)} if bodies else {}

    def cancels(self, batch: Batch) -> Files:
        bodies = [
            {41: order.client_order_id, 11: _cancel_id(batch, order), **self._describe(order)}
            for order in batch.orders
        ]
        return {"cancels.fix": self._encode(batch, "F", bodies)} if bodies else {}

    def _describe(self, order: Order) -> Fields:
        return {
            1: self.settings["account"],
            55: order.symbol,
            54: _SIDES[order.side],
            38: decimal_text(order.quantity),
        }

    def _new_order(self, order: Order) -> Fields:
        limit = order.limit_price
        return {
            11: order.client_order_id,
            **self._describe(order),
            114: self._locate if order.side is Side.SELL_SHORT else "",
            **({40: "1"} if limit is None else {40: "2", 44: decimal_text(limit)}),
            59: "0",
        }

    def _encode(self, batch: Batch, message_type: str, bodies: Iterable[Fields]) -> str:
        time = f"{batch.created_at.astimezone(UTC):%Y%m%d-%H:%M:%S}"
        parties = {49: self.settings["sender_comp_id"], 56: self.settings["target_comp_id"]}
        return "".join(
            _line({35: message_type, **parties, 34: str(number), 52: time, **body, 60: time})
            for number, body in enumerate(bodies, 1)
        )


def _line(fields: Fields) -> str:
    message = simplefix.FixMessage()
    message.append_pair(8, "FIX.4.4")
    for tag, value in fields.items():
        if value:
            message.append_pair(tag, value)
    return f"{message.encode().decode('ascii')}\n"


def _cancel_id(batch: Batch, order: Order) -> str:
    """A cancel request needs a ClOrdID of its own, the same on every attempt."""
    return "C" + hashlib.sha256(f"{batch.id} {order.client_order_id}".encode()).hexdigest()[:19]
