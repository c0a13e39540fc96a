"""The `file` broker: each batch becomes files that another system picks up."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from minvar.brokers.base import Batch, Broker, BrokerConfig, BrokerError
from minvar.brokers.file.fix import FixLayout
from minvar.brokers.file.layouts import BasketLayout, CsvLayout, JsonLayout, Layout
from minvar.brokers.file.outbox import Outbox
from minvar.brokers.message import Action, order_records
from minvar.errors import SettingsError
from minvar.formats import to_json
from minvar.trading.orders import OrderStatus, Report, StatusReport

_LAYOUTS: dict[str, type[Layout]] = {
    "csv": CsvLayout,
    "json": JsonLayout,
    "ibkr": BasketLayout,
    "fix": FixLayout,
}


class FileBroker(Broker):
    reaches_real_account = False
    option_names = (
        "folder",
        "format",
        *{**BasketLayout.defaults, **FixLayout.defaults},
        "locate_required",
    )

    def __init__(self, config: BrokerConfig) -> None:
        super().__init__(config)
        folder = config.options.get("folder", str(config.outbox))
        if not folder.strip() or "\0" in folder:
            raise SettingsError("The broker option 'folder' must be the path of a folder.")
        self._outbox = Outbox(Path(folder).expanduser())
        names = _format_names(config.options.get("format", "csv,json"))
        self._layouts = [_LAYOUTS[name](config.options) for name in names]

    def submit(self, batch: Batch) -> Iterator[Sequence[Report]]:
        refused = self._publish(batch, "submit")
        yield [
            StatusReport(order_id, OrderStatus.REFUSED, refused[order_id])
            if order_id in refused
            else StatusReport(order_id, OrderStatus.WORKING)
            for order_id in (order.client_order_id for order in batch.orders)
        ]

    def cancel(self, batch: Batch) -> Sequence[Report]:
        self._publish(batch, "cancel")
        return ()

    def finish(self, batch: Batch) -> None:
        if self._outbox.has(key := f"{_stem(batch)}_submit"):
            self._outbox.release(key)

    def check(self) -> str:
        self._outbox.probe()
        return f"wrote and removed a hidden file in {self._outbox.folder}"

    def _publish(self, batch: Batch, action: Action) -> dict[str, str]:
        """Return the reasons for the orders left out, by id, as the first attempt found them."""
        refused = {
            order.client_order_id: reason
            for layout in self._layouts
            for order in batch.orders
            if (reason := layout.objection(order))
        }
        safe = replace(batch, orders=[o for o in batch.orders if o.client_order_id not in refused])
        stem = _stem(batch)
        files = {
            f"{stem}.{ending}": content
            for layout in self._layouts
            for ending, content in (
                layout.orders(safe) if action == "submit" else layout.cancels(safe)
            ).items()
        }
        key, digest = f"{stem}_{action}", _digest(to_json(order_records(batch)))
        receipt = self._outbox.commit(key, files, {"digest": digest, "refused": refused})
        if receipt["digest"] != digest:
            raise BrokerError(
                f"The outbox {self._outbox.folder} has already carried other orders as {stem}, "
                "perhaps for another database. Give each database a folder of its own."
            )
        self._outbox.release(key)
        return dict(receipt["refused"])


def _format_names(text: str) -> list[str]:
    names = list(dict.fromkeys(re.split(r"[,+\s]+", text.strip().lower())))
    for name in names:
        if name not in _LAYOUTS:
            raise SettingsError(
                f"Unknown format {name!r} in the broker option 'format'. "
                f"Choose one or more of {', '.join(_LAYOUTS)}, separated by commas."
            )
    return names


def _stem(batch: Batch) -> str:
    """The digest keeps apart names that the slug, or a case-blind file system, would merge."""
    slug = "-".join(re.findall(r"[a-z0-9]+", batch.portfolio.lower()))[:40] or "portfolio"
    return f"{slug}-{_digest(batch.portfolio)[:8]}_{batch.day}_{batch.sequence}_{batch.id}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()
