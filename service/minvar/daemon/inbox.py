"""Ingesting what arrives in the inbox, and filing it away."""

from collections.abc import Callable
from hashlib import sha256
from itertools import count
from pathlib import Path

import structlog

from minvar.daemon.arrivals import PROCESSED, REJECTED, Arrival, Arrivals
from minvar.daemon.faults import Faults
from minvar.daemon.stopwatch import Stopwatch
from minvar.errors import MinvarError, StoreError
from minvar.formats import printable, write_atomically
from minvar.marketdata.readers import read_market, read_options
from minvar.store.marks import get_mark, set_mark
from minvar.workflows.data.ingest import ingest
from minvar.workflows.operations.health import check_inbox
from minvar.workflows.service import Service

_log = structlog.get_logger()
_REASON = ".reason.txt"
# Leaves room for the reason's suffix and a draft's within the usual 255 bytes.
_LONGEST_NAME = 200


class Inbox:
    def __init__(self, service: Service, faults: Faults) -> None:
        self._service = service
        self._faults = faults
        self._folder = service.settings.inbox
        self._options = read_options(service.settings.inbox_read)
        self.arrivals = Arrivals(service.settings, service.clock)
        check_inbox(service.settings)
        self._folder.mkdir(parents=True, exist_ok=True)

    def ready(self) -> list[Arrival]:
        if not self.arrivals:
            # A person or a replica may have taken away the file that could not be dealt with.
            self._faults.end("ingest")
        with self._faults.contained("inbox"):
            self._folder.mkdir(exist_ok=True)
            return self.arrivals.ready()
        return []

    def take(self, arrivals: list[Arrival], stopping: Callable[[], bool]) -> bool:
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

    def _take(self, arrival: Arrival) -> None:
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
                arrival.path.rename(self._free_path(PROCESSED, arrival))

    def _reject(self, arrival: Arrival, name: str, reason: str) -> None:
        if not arrival.is_unchanged():
            return
        # The mark keeps a crash before the move from recording the same rejection again.
        mark = f"rejected:{sha256(ascii(arrival.files).encode()).hexdigest()}"
        with self._service.database.write(self._service.actor) as transaction:
            if not get_mark(transaction.connection, mark):
                set_mark(transaction, mark, True)
                transaction.record("file_rejected", {"file": name, "reason": printable(reason)})
                _log.warning("rejected", file=name, reason=printable(reason))
        target = self._free_path(REJECTED, arrival)
        write_atomically(Path(f"{target}{_REASON}"), f"{reason}\n".encode(errors="replace"))
        arrival.path.rename(target)

    def _free_path(self, shelf: str, arrival: Arrival) -> Path:
        """Namesakes go in dated folders, as a file's name may be all that gives its symbol."""
        name = arrival.path.name.encode(errors="replace")[-_LONGEST_NAME:].decode(errors="ignore")
        folder, today = self._folder / shelf, self._service.clock().date()
        paths = (folder / (f"{today}_{n}" if n else "") / name for n in count())
        free = next(path for path in paths if not path.exists())
        free.parent.mkdir(parents=True, exist_ok=True)
        return free
