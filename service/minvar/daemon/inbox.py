"""Ingesting what arrives in the inbox once it has been written to its end, and filing it away."""

import os
import re
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import NamedTuple

import structlog

from minvar.clock import Clock
from minvar.daemon.workers import Faults, Stopwatch
from minvar.errors import MinvarError, StoreError
from minvar.formats import printable, write_atomically
from minvar.marketdata.readers import read_market, read_options
from minvar.settings import Settings
from minvar.store.events import get_mark, set_mark
from minvar.workflows.health import check_inbox
from minvar.workflows.ingest import ingest
from minvar.workflows.service import Service

_log = structlog.get_logger()

_PROCESSED, _REJECTED = "processed", "rejected"
_REASON = ".reason.txt"
# Leaves room for the reason's suffix and a draft's within the usual 255 bytes.
_LONGEST_NAME = 200
_HIDDEN = re.compile(r"[.~#]|(thumbs\.db|desktop\.ini|lost\+found)$", re.I)
_TEMPORARY = re.compile(r".*(~|\.(te?mp|part|partial|filepart|crdownload|download|swp))$", re.I)
# gzip, zip and xlsx, Parquet: their readers notice a missing end.
_SELF_CHECKING = (b"\x1f\x8b", b"PK\x03\x04", b"PAR1")
_QUIET_PERIODS_FOR_COMPANY = 5
_WINDOWS_SHARING_VIOLATION = 32


class _FileState(NamedTuple):
    path: Path
    size: int
    modified: int
    changed: int


@dataclass(eq=False)
class _Arrival:
    """A file, or a folder of files, as it was when it last changed."""

    path: Path
    files: tuple[_FileState, ...]
    rest: Stopwatch
    seen_open: Stopwatch | None = None
    stuck: Stopwatch | None = None
    """Since it was read and could not be moved away."""

    @property
    def visible(self) -> list[Path]:
        return [file.path for file in self.files if not _HIDDEN.match(file.path.name)]

    def is_unchanged(self) -> bool:
        return _survey(self.path) == self.files

    def ends_well(self) -> bool:
        return all(map(_ends_well, self.visible))


class Inbox:
    """Ingests each arrival and moves it to processed/, or to rejected/ beside the reason."""

    def __init__(self, service: Service, faults: Faults) -> None:
        self._service = service
        self._faults = faults
        self._folder = service.settings.inbox
        self._options = read_options(service.settings.inbox_read)
        self.arrivals = _Arrivals(service.settings, service.clock)
        check_inbox(service.settings)
        self._folder.mkdir(parents=True, exist_ok=True)

    def ready(self) -> list[_Arrival]:
        """What can be taken now, oldest first. Nothing, while the folder cannot be read."""
        if not self.arrivals:
            # A person or a replica may have taken away the file that could not be dealt with.
            self._faults.end("ingest")
        with self._faults.contained("inbox"):
            self._folder.mkdir(exist_ok=True)
            return self.arrivals.ready()
        return []

    def take(self, arrivals: list[_Arrival], stopping: Callable[[], bool]) -> bool:
        """False if they are not all dealt with: a replica has them, or the database is away."""
        with (
            self._faults.contained("ingest"),
            self._service.database.lock("inbox", wait=False) as held,
        ):
            stuck = None
            for arrival in arrivals:
                if not held or stopping():
                    return False
                try:
                    self._take(arrival)
                except OSError as error:
                    arrival.stuck = Stopwatch(self._service.clock)
                    stuck = error
            if stuck:
                raise stuck
            return True
        return False

    def _take(self, arrival: _Arrival) -> None:
        name = printable(arrival.path.name)
        try:
            table = read_market(arrival.path, self._options)
            if not arrival.is_unchanged():
                return
            report = ingest(self._service, table)
        except (StoreError, OSError):
            raise
        except MinvarError as error:
            self._reject(arrival, name, str(error))
        except Exception as error:  # noqa: BLE001 (logged; left in place it would block the inbox)
            _log.exception("unexpected fault", file=name)
            self._reject(arrival, name, f"An unexpected {type(error).__name__}; see the log.")
        else:
            _log.info("ingested", file=name, detail=" ".join(map(str.strip, report.lines())))
            if not arrival.ends_well():
                _log.warning("no line break at the end; check the last value", file=name)
            # After a crash just here, the file is read again and found to hold nothing new.
            if arrival.is_unchanged():
                arrival.path.rename(self._free_path(_PROCESSED, arrival))

    def _reject(self, arrival: _Arrival, name: str, reason: str) -> None:
        if not arrival.is_unchanged():
            return
        # The mark keeps a crash before the move from recording the same rejection again.
        mark = f"rejected:{sha256(ascii(arrival.files).encode()).hexdigest()}"
        with self._service.database.write(self._service.actor) as transaction:
            if not get_mark(transaction.connection, mark):
                set_mark(transaction, mark, True)
                transaction.record("file_rejected", {"file": name, "reason": printable(reason)})
                _log.warning("rejected", file=name, reason=printable(reason))
        target = self._free_path(_REJECTED, arrival)
        write_atomically(Path(f"{target}{_REASON}"), f"{reason}\n".encode(errors="replace"))
        arrival.path.rename(target)

    def _free_path(self, shelf: str, arrival: _Arrival) -> Path:
        """Namesakes go in dated folders, as a file's name may be all that gives its symbol."""
        name = arrival.path.name.encode(errors="replace")[-_LONGEST_NAME:].decode(errors="ignore")
        folder, today = self._folder / shelf, self._service.clock().date()
        paths = (folder / (f"{today}_{n}" if n else "") / name for n in count())
        free = next(path for path in paths if not path.exists())
        free.parent.mkdir(parents=True, exist_ok=True)
        return free


class _Arrivals:
    """Watches the folder, to tell a finished file from one that is still being written."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._settings = settings
        self._clock = clock
        self._known: dict[Path, _Arrival] = {}
        self.patience = _QUIET_PERIODS_FOR_COMPANY * settings.inbox_quiet_seconds
        """For how many seconds anything waits for a file that is on its way."""

    def ready(self) -> list[_Arrival]:
        """Oldest first. Files that come together are held, briefly, until all are ready."""
        self._look()
        retry = self._settings.poll_seconds
        pending = [a for a in self._known.values() if not _within(a.stuck, retry)]
        ready = self._closed([arrival for arrival in pending if self._has_rested(arrival)])
        waited = max((arrival.rest.seconds() for arrival in ready), default=0)
        late = [a for a in pending if a not in ready and _within(a.rest, self.patience)]
        if late and waited < self.patience:
            return []
        return sorted(ready, key=lambda a: (max(f.modified for f in a.files), a.path.name))

    def __len__(self) -> int:
        return len(self._known)

    def is_settling(self) -> bool:
        """Whether the last look found something that may well be ready soon."""
        return any(_within(arrival.rest, self.patience) for arrival in self._known.values())

    def _look(self) -> None:
        known, self._known = self._known, {}
        for path in self._settings.inbox.iterdir():
            name = path.name
            if name in (_PROCESSED, _REJECTED) or _HIDDEN.match(name) or _TEMPORARY.match(name):
                continue
            if files := _survey(path):
                same = path in known and known[path].files == files
                fresh = _Arrival(path, files, Stopwatch(self._clock))
                self._known[path] = known[path] if same else fresh

    def _has_rested(self, arrival: _Arrival) -> bool:
        quiet = self._settings.inbox_quiet_seconds
        if _within(arrival.rest, quiet) or _within(arrival.seen_open, quiet):
            return False
        if any(_TEMPORARY.match(path.name) for path in arrival.visible):
            return False
        patient = _within(arrival.rest, self._settings.inbox_unfinished_seconds)
        return not patient or arrival.ends_well()

    def _closed(self, arrivals: list[_Arrival]) -> list[_Arrival]:
        writing = _open_for_writing(self._settings.inbox.resolve()) if arrivals else set()
        for arrival in arrivals:
            is_open = any(f.path.resolve() in writing or _is_in_use(f.path) for f in arrival.files)
            if is_open and not arrival.seen_open:
                _log.info("still open for writing", file=printable(arrival.path.name))
            arrival.seen_open = Stopwatch(self._clock) if is_open else None
        return [arrival for arrival in arrivals if not arrival.seen_open]


def _within(watch: Stopwatch | None, seconds: float) -> bool:
    return watch is not None and watch.seconds() < seconds


def _survey(path: Path) -> tuple[_FileState, ...]:
    """The regular files at or under the path. Reading a pipe could take for ever."""
    files = []
    for member in sorted(path.rglob("*")) if path.is_dir() else [path]:
        with suppress(OSError):
            found = member.stat()
            if stat.S_ISREG(found.st_mode):
                files.append(
                    _FileState(member, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
                )
    return tuple(files)


def _ends_well(path: Path) -> bool:
    """Text without a last line break may have stopped in the middle of a number."""
    try:
        with path.open("rb") as file:
            if file.read(4).startswith(_SELF_CHECKING):
                return True
            file.seek(max(0, file.seek(0, os.SEEK_END) - 2))
            return file.read().endswith((b"\n", b"\r", b"\n\0"))
    except OSError:
        return False


def _is_in_use(path: Path) -> bool:
    """Windows refuses to rename a file that another program has open, even to its own name."""
    if sys.platform == "win32":
        try:
            path.rename(path)
        except OSError as error:
            return error.winerror == _WINDOWS_SHARING_VIOLATION
    return False


def _open_for_writing(folder: Path) -> set[Path]:
    """As far as Linux shows it: for this user's processes, in this container."""
    found = set()
    for handles in Path("/proc").glob("[0-9]*/fd"):
        with suppress(OSError):
            for handle in handles.iterdir():
                with suppress(OSError):
                    target = handle.readlink()
                    if target.is_relative_to(folder) and handle.lstat().st_mode & stat.S_IWUSR:
                        found.add(target)
    return found
