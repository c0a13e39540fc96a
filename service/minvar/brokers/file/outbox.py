"""Publish a set of files exactly once, wherever the process dies and whatever a consumer takes.

The files are drafted in a hidden folder. One rename commits that folder, which stays as the
receipt. Each file is then renamed out of it, so a file still inside has never been published.
"""

import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from minvar.brokers.base import BrokerError
from minvar.formats import sync_folder, write_atomically

_RECEIPT = ".receipt"


class Outbox:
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
