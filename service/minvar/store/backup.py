"""Copies of a SQLite database, made while it is in use."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from minvar.errors import ConflictError, NotFoundError, StoreError
from minvar.formats import sync_folder, sync_to_disk

# SQLite would apply a leftover log to whatever database takes the name.
_COMPANIONS = ("", "-wal", "-shm", "-journal")


@contextmanager
def copying(source: Path, target: Path) -> Iterator[Path]:
    """Yield a verified copy, which becomes `target` when the block ends. Nothing is overwritten."""
    if not source.is_file():
        raise NotFoundError(f"There is no database file at {source}.")
    if not target.parent.is_dir():
        raise NotFoundError(f"The folder {target.parent} does not exist.")
    _refuse_if_taken(target)
    with TemporaryDirectory(prefix=".minvar-", dir=target.parent) as folder:
        draft = Path(folder) / "copy.db"
        try:
            _copy(source, draft)
            yield draft
            _seal(draft)
        except sqlite3.Error as error:
            raise StoreError(f"{source} cannot be copied: {error}. Nothing was written.") from None
        # No more readable than the original, but writable even if that was not.
        draft.chmod(source.stat().st_mode & 0o666 | 0o600)
        _refuse_if_taken(target)
        draft.rename(target)
    sync_folder(target.parent)


def damage(connection: sqlite3.Connection) -> str | None:
    """The first fault that SQLite finds in pages, indexes or references."""
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        return " ".join(verdict.split())
    orphan = connection.execute("PRAGMA foreign_key_check").fetchone()
    return f"a row of {orphan[0]} refers to a missing row" if orphan else None


def _copy(source: Path, draft: Path) -> None:
    with closing(sqlite3.connect(source)) as live, closing(sqlite3.connect(draft)) as copy:
        # In one step, which is one snapshot: writers go on, and never make it start again.
        live.backup(copy)
        if fault := damage(copy):
            raise sqlite3.DatabaseError(f"it is damaged ({fault})")
        tables = {name for (name,) in copy.execute("SELECT name FROM sqlite_master")}
        if not tables >= {"alembic_version", "events", "decisions"}:
            raise sqlite3.DatabaseError("it is not a minvar database")


def _seal(draft: Path) -> None:
    """Make it one file that is on the disk, and that can be read on a read-only one."""
    with closing(sqlite3.connect(draft)) as copy:
        copy.execute("PRAGMA journal_mode = DELETE")
    with draft.open("rb+") as file:
        sync_to_disk(file.fileno())


def _refuse_if_taken(target: Path) -> None:
    if taken := [name for end in _COMPANIONS if os.path.lexists(name := f"{target}{end}")]:
        raise ConflictError(
            f"{', '.join(taken)} exists, and is never overwritten. Choose another name, or stop "
            "whatever uses it and move it away."
        )
