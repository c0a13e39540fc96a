"""The `file` broker: each batch becomes files that another system picks up.

The files are drafted in a hidden folder. One rename commits that folder, which stays as the
receipt. Each file is then renamed out of it, so a file still inside has never been published.
"""

import hashlib
import json
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any

from minvar.brokers.base import Batch, Broker, BrokerConfig, BrokerError, WeightChange
from minvar.brokers.fix_messages import SAFE_TEXT, Fields, OrderWriter, encode, timestamp
from minvar.brokers.message import ORDER_FIELDS, Action, batch_json, order_records
from minvar.brokers.options import read_folder
from minvar.errors import SettingsError
from minvar.formats import sync_folder, to_csv, to_json, write_atomically
from minvar.trading.orders import Order, OrderStatus, Report, StatusReport

_RECEIPT = ".receipt"

_Files = dict[str, str]
"""Contents by the ending of the file's name."""


class _Layout(ABC):
    """One value of the option `format`: the files that a batch becomes."""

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
    def orders(self, batch: Batch) -> _Files: ...

    def cancels(self, batch: Batch) -> _Files:
        return {"cancels.csv": _order_table(batch)}


class _CsvLayout(_Layout):
    name = "csv"
    # The apostrophe that guards a formula would change the symbol for whoever trades it.
    safe_text = re.compile(r"(?!'*[=+\-@]).+")

    def orders(self, batch: Batch) -> _Files:
        header = [field.name for field in fields(WeightChange)]
        weights = {"weights.csv": to_csv(header, map(astuple, batch.weights))}
        return (weights if batch.weights else {}) | {"orders.csv": _order_table(batch)}


class _JsonLayout(_Layout):
    name = "json"

    def carries(self, text: str) -> bool:
        return True

    def orders(self, batch: Batch) -> _Files:
        return {"orders.json": batch_json(batch, "submit", indent=2) + "\n"}

    def cancels(self, batch: Batch) -> _Files:
        return {"cancels.json": batch_json(batch, "cancel", indent=2) + "\n"}


class _BasketLayout(_Layout):
    """Interactive Brokers' BasketTrader. It has no cancel, so those are listed as plain CSV."""

    name = "ibkr"
    safe_text = re.compile(r"[A-Za-z0-9][A-Za-z0-9./_ -]*(?<! )")
    defaults: Mapping[str, str] = {"exchange": "SMART", "currency": "", "account": ""}

    def objection(self, order: Order) -> str | None:
        if order.quantity != order.quantity.to_integral_value():
            return "the ibkr format carries whole shares only: turn off fractional shares"
        return super().objection(order)

    def orders(self, batch: Batch) -> _Files:
        rows = [self._row(order, batch.currency) for order in batch.orders]
        return {"basket.csv": to_csv(list(rows[0]), (row.values() for row in rows))} if rows else {}

    def _row(self, order: Order, currency: str | None) -> dict[str, object]:
        account = self.settings["account"]
        return {
            "Action": "BUY" if order.side.sign > 0 else "SELL",
            "Quantity": order.quantity,
            "Symbol": order.symbol,
            "SecType": "STK",
            "Exchange": self.settings["exchange"],
            "Currency": self.settings["currency"] or currency or "USD",
            "TimeInForce": "DAY",
            "OrderType": "MKT" if order.limit_price is None else "LMT",
            "LmtPrice": order.limit_price,
            # Returns as the trade report's order reference, which ties a fill to its order.
            "BasketTag": order.client_order_id,
            **({"Account": account} if account else {}),
        }


class _FixLayout(_Layout):
    """FIX 4.4, a message to a line: NewOrderSingle, and OrderCancelRequest."""

    name = "fix"
    safe_text = SAFE_TEXT
    defaults: Mapping[str, str] = {"sender_comp_id": "MINVAR", "target_comp_id": "BROKER"}

    def __init__(self, options: Mapping[str, str]) -> None:
        super().__init__(options)
        self._writer = OrderWriter(options)

    def orders(self, batch: Batch) -> _Files:
        bodies = [self._writer.new_order(order, batch.created_at) for order in batch.orders]
        return {"orders.fix": self._lines(batch, bodies)} if bodies else {}

    def cancels(self, batch: Batch) -> _Files:
        bodies = [self._writer.cancel_request(o, batch, batch.created_at) for o in batch.orders]
        return {"cancels.fix": self._lines(batch, bodies)} if bodies else {}

    def _lines(self, batch: Batch, bodies: Iterable[Fields]) -> str:
        parties = {49: self.settings["sender_comp_id"], 56: self.settings["target_comp_id"]}
        return "".join(
            encode({**parties, 34: str(number), 52: timestamp(batch.created_at), **body}) + "\n"
            for number, body in enumerate(bodies, 1)
        )


_LAYOUTS: dict[str, type[_Layout]] = {
    "csv": _CsvLayout,
    "json": _JsonLayout,
    "ibkr": _BasketLayout,
    "fix": _FixLayout,
}


class FileBroker(Broker):
    """Writes each batch in every format chosen, and refuses an order that one cannot carry."""

    reaches_real_account = False
    option_names = (
        "folder",
        "format",
        *dict.fromkeys([*_BasketLayout.defaults, *_FixLayout.defaults, *OrderWriter.option_names]),
    )

    def __init__(self, config: BrokerConfig) -> None:
        super().__init__(config)
        self._outbox = _Outbox(read_folder(config.options, config.outbox))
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


class _Outbox:
    """Publishes each set of files once, however often it is asked and wherever it crashed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._receipts = folder / ".minvar"
        self._drafts = self._receipts / ".drafts"

    def has(self, key: str) -> bool:
        with self._reporting_failure():
            return (self._receipts / key).exists()

    def commit(self, key: str, files: Mapping[str, str], note: dict[str, Any]) -> dict[str, Any]:
        """Fix what goes out under `key`. Return the note of the first call to have done so."""
        with self._reporting_failure():
            if not self.has(key):
                with self._draft(key) as draft:
                    for number, content in enumerate(files.values()):
                        write_atomically(draft / f".{number}", content)
                    write_atomically(draft / _RECEIPT, json.dumps({**note, "files": list(files)}))
                    draft.rename(self._receipts / key)
            for folder in (self._receipts, self.folder):
                sync_folder(folder)
            return self._receipt(key)

    def release(self, key: str) -> None:
        """Move out whichever committed files have not left yet."""
        with self._reporting_failure():
            for number, name in enumerate(self._receipt(key)["files"]):
                with suppress(FileNotFoundError):
                    (self._receipts / key / f".{number}").replace(self.folder / name)
            for folder in (self.folder, self._receipts / key):
                sync_folder(folder)
        for abandoned in self._drafts.glob(f"{key}.*"):
            shutil.rmtree(abandoned, ignore_errors=True)

    def probe(self) -> None:
        with self._reporting_failure(), self._draft("probe") as draft:
            write_atomically(draft / _RECEIPT, "probe")
            hidden = self.folder / f".{draft.name}"
            (draft / _RECEIPT).replace(hidden)
            hidden.unlink()

    def _receipt(self, key: str) -> dict[str, Any]:
        path = self._receipts / key / _RECEIPT
        try:
            return dict(json.loads(path.read_bytes()))
        except (ValueError, FileNotFoundError):
            raise BrokerError(
                f"The receipt {path} is damaged, so these orders may have left already. "
                f"If you are sure that they have not, delete {path.parent}."
            ) from None

    @contextmanager
    def _draft(self, key: str) -> Iterator[Path]:
        draft = self._drafts / f"{key}.{uuid.uuid4().hex}"
        draft.mkdir(parents=True)
        try:
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise BrokerError(
                f"Cannot write to the outbox {self.folder}: {error.strerror}. "
                "Make sure that it is a writable folder with free space."
            ) from error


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


def _order_table(batch: Batch) -> str:
    return to_csv(ORDER_FIELDS, (record.values() for record in order_records(batch)))
