"""The other side of the file and webhook brokers: it takes orders, and fills each one whole."""

import csv
from collections import Counter
from decimal import Decimal

from minvar.workflows.fills import FillLine, import_fills


class Consumer:
    """Takes every file out of the outbox, and trades on whatever it finds, repeats included."""

    def __init__(self, outbox, receiver):
        self.outbox, self.receiver = outbox, receiver
        self.files = Counter()
        self.accepted = Counter()
        self._answered = set()

    def trade(self, service):
        for portfolio, orders in [*self._from_files(), *self._from_webhook()]:
            fills = [
                FillLine("", o["client_order_id"], Decimal(o["quantity"]), Decimal(o["price"]))
                for o in orders
            ]
            import_fills(service, portfolio, fills)

    def _from_files(self):
        for path in sorted(self.outbox.glob("[!.]*")):
            lines = path.read_text().splitlines()
            path.unlink()
            self.files[path.name] += 1
            if path.name.endswith("orders.csv"):
                orders = list(csv.DictReader(lines))
                self.accepted.update(order["client_order_id"] for order in orders)
                yield path.name.partition("-")[0], orders

    def _from_webhook(self):
        with self.receiver.lock:
            new = [m for name, m in self.receiver.messages.items() if name not in self._answered]
            self._answered.update(self.receiver.messages)
        for message in new:
            if message["type"] == "orders.submit":
                yield message["data"]["portfolio"], message["data"]["orders"]
