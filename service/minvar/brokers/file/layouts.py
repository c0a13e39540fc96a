"""The layouts in which a batch can be written, and the orders that each cannot carry."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import astuple, fields

from minvar.brokers.base import Batch, WeightChange
from minvar.brokers.message import ORDER_FIELDS, batch_json, order_records
from minvar.errors import SettingsError
from minvar.formats import to_csv
from minvar.trading.orders import Order

Files = dict[str, str]
"""Contents by the ending of the file's name."""


class Layout(ABC):
    name: str
    safe_text = re.compile(r".+", re.DOTALL)
    defaults: Mapping[str, str] = {}
    """The options whose text goes into the files. Empty means left out."""

    def __init__(self, options: Mapping[str, str]) -> None:
        self.settings = {name: options.get(name, text) for name, text in self.defaults.items()}
        for name in self.defaults.keys() & options.keys():
            if not self.carries(options[name]):
                raise SettingsError(
                    f"The {self.name} format cannot carry {options[name]!r}, given as the broker "
                    f"option {name!r}. Use letters and digits."
                )

    def carries(self, text: str) -> bool:
        return text.isprintable() and self.safe_text.fullmatch(text) is not None

    def objection(self, order: Order) -> str | None:
        """Why the order cannot be written as it is."""
        for label, text in (("symbol", order.symbol), ("order id", order.client_order_id)):
            if not self.carries(text):
                return f"the {self.name} format cannot carry the {label} {text!r} safely"
        return None

    @abstractmethod
    def orders(self, batch: Batch) -> Files: ...

    def cancels(self, batch: Batch) -> Files:
        return {"cancels.csv": _order_table(batch)}


class CsvLayout(Layout):
    name = "csv"
    # The apostrophe that guards a formula would change the symbol for whoever trades it.
    safe_text = re.compile(r"(?!'*[=+\-@]).+")

    def orders(self, batch: Batch) -> Files:
        header = [field.name for field in fields(WeightChange)]
        weights = {"weights.csv": to_csv(header, map(astuple, batch.weights))}
        return (weights if batch.weights else {}) | {"orders.csv": _order_table(batch)}


class JsonLayout(Layout):
    name = "json"

    def carries(self, text: str) -> bool:
        return True

    def orders(self, batch: Batch) -> Files:
        return {"orders.json": batch_json(batch, "submit", indent=2) + "\n"}

    def cancels(self, batch: Batch) -> Files:
        return {"cancels.json": batch_json(batch, "cancel", indent=2) + "\n"}


class BasketLayout(Layout):
    """Interactive Brokers' BasketTrader. It has no cancel, so those are listed as plain CSV."""

    name = "ibkr"
    safe_text = re.compile(r"[A-Za-z0-9][A-Za-z0-9./_ -]*(?<! )")
    defaults: Mapping[str, str] = {"exchange": "SMART", "currency": "USD", "account": ""}

    def objection(self, order: Order) -> str | None:
        if order.quantity != order.quantity.to_integral_value():
            return "the ibkr format carries whole shares only: turn off fractional shares"
        return super().objection(order)

    def orders(self, batch: Batch) -> Files:
        rows = [self._row(order) for order in batch.orders]
        return {"basket.csv": to_csv(list(rows[0]), (row.values() for row in rows))} if rows else {}

    def _row(self, order: Order) -> dict[str, object]:
        account = self.settings["account"]
        return {
            "Action": "BUY" if order.side.sign > 0 else "SELL",
            "Quantity": order.quantity,
            "Symbol": order.symbol,
            "SecType": "STK",
            "Exchange": self.settings["exchange"],
            "Currency": self.settings["currency"],
            "TimeInForce": "DAY",
            "OrderType": "MKT" if order.limit_price is None else "LMT",
            "LmtPrice": order.limit_price,
            # Returns as the trade report's order reference, which ties a fill to its order.
            "BasketTag": order.client_order_id,
            **({"Account": account} if account else {}),
        }


def _order_table(batch: Batch) -> str:
    return to_csv(ORDER_FIELDS, (record.values() for record in order_records(batch)))
