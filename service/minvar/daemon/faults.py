"""Faults are logged when they begin and when they end, and never stop the daemon."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

import structlog

from minvar.errors import MinvarError, StoreError

_log = structlog.get_logger()
_OUTAGE = ("database", "")


class Faults:
    def __init__(self) -> None:
        self._lock = Lock()
        self._causes: dict[str, tuple[str, str]] = {}

    def __contains__(self, part: str) -> bool:
        return part in self._causes

    def is_database_away(self) -> bool:
        with self._lock:
            return _OUTAGE in self._causes.values()

    @contextmanager
    def contained(self, part: str) -> Iterator[None]:
        """Whatever the block raises is a fault of `part`, which lasts until a block ends well."""
        try:
            yield
        except StoreError as error:
            # An outage is one fault, however many parts meet it and in whatever words.
            self._begin(part, _OUTAGE, reason=str(error))
        except (MinvarError, OSError) as error:
            self._begin(part, (part, str(error)), reason=str(error))
        except Exception as error:  # noqa: BLE001 (logged with its traceback)
            self._begin(part, (part, type(error).__name__), exc_info=error)
        else:
            self.end(part)

    def _begin(self, part: str, cause: tuple[str, str], **details: object) -> None:
        with self._lock:
            if cause not in self._causes.values():
                _log.error("failing", part=cause[0], **details)
            self._causes[part] = cause

    def end(self, part: str) -> None:
        with self._lock:
            cause = self._causes.pop(part, None)
            if cause and cause not in self._causes.values():
                _log.info("working again", part=cause[0])
