"""`audit export`: a period's record as CSV files, for someone without minvar."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from hashlib import sha256
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from minvar import __version__
from minvar.errors import SettingsError, StoreError
from minvar.formats import sync_folder, sync_to_disk, to_csv, to_json, write_atomically
from minvar.store import schema
from minvar.store.audit import UNREADABLE, Head, chain_head
from minvar.store.bulk import AnySelect
from minvar.store.columns import Document, Instant
from minvar.store.period import Period, period_queries
from minvar.store.portfolios import get_portfolio
from minvar.workflows.service import Service

_ROWS_PER_WRITE = 200
_SPELLINGS: dict[type, Callable[[Any], str]] = {Instant: datetime.isoformat, Document: to_json}


@dataclass(frozen=True)
class ExportedFile:
    rows: int
    sha256: str


@dataclass(frozen=True)
class Manifest:
    """What an export holds, with the head of the chain at the time."""

    version: str
    schema: str
    created_at: datetime
    created_by: str
    portfolio: str | None
    first_day: date | None
    last_day: date | None
    head: Head
    files: dict[str, ExportedFile]


def export(
    service: Service,
    folder: Path,
    name: str | None = None,
    first: date | None = None,
    last: date | None = None,
) -> Manifest:
    """Write a new folder from one state of the database: all of it, or nothing."""
    if first and last and first > last:
        raise SettingsError(f"--from {first} is after --to {last}.")
    with service.database.read() as connection:
        period = Period(None if name is None else get_portfolio(connection, name).id, first, last)
        with _new_folder(folder) as draft:
            files = _write_files(connection, period, draft)
            made = (__version__, schema.head(), service.clock(), service.actor)
            manifest = Manifest(*made, name, first, last, chain_head(connection), files)
            write_atomically(draft / "manifest.json", to_json(manifest, indent=2) + "\n")
    return manifest


@contextmanager
def _new_folder(folder: Path) -> Iterator[Path]:
    """Yield a draft beside it, which takes its name once it is complete."""
    if os.path.lexists(folder):
        raise SettingsError(f"{folder} exists, and an export never overwrites. Give another --out.")
    if not folder.parent.is_dir():
        raise SettingsError(f"The folder {folder.parent} does not exist. Give another --out.")
    with tempfile.TemporaryDirectory(prefix=".minvar-export-", dir=folder.parent) as scratch:
        draft = Path(scratch, "draft")
        draft.mkdir()
        yield draft
        draft.rename(folder)
    sync_folder(folder.parent)


def _write_files(connection: Connection, period: Period, folder: Path) -> dict[str, ExportedFile]:
    try:
        return {
            f"{name}.csv": _write_file(connection, query, folder / f"{name}.csv")
            for name, query in period_queries(connection, period).items()
        }
    except UNREADABLE as error:
        raise StoreError(
            "A stored value cannot be read, so nothing was exported. Run `minvar audit verify`."
        ) from error


def _write_file(connection: Connection, query: AnySelect, path: Path) -> ExportedFile:
    digest, lines = sha256(), 0
    with path.open("wb") as file:
        for rows in _pages(connection, query):
            content = to_csv(rows[0], rows[1:]).encode()
            file.write(content)
            digest.update(content)
            lines += len(rows)
        file.flush()
        sync_to_disk(file.fileno())
    return ExportedFile(lines - 1, digest.hexdigest())


def _pages(connection: Connection, query: AnySelect) -> Iterator[Sequence[Sequence[Any]]]:
    """The header, then the rows. Instants are spelled as an event's hash takes them."""
    writers = [_SPELLINGS.get(type(column.type)) for column in query.selected_columns]
    with connection.execute(query.execution_options(yield_per=_ROWS_PER_WRITE)) as result:
        yield [list(result.keys())]
        for rows in result.partitions():
            if not any(writers):
                yield rows
                continue
            yield [
                [
                    write(value) if write else value
                    for write, value in zip(writers, row, strict=True)
                ]
                for row in rows
            ]
