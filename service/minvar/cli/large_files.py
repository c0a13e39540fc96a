"""What makes `minvar ingest` quick on a large file, and only a command of its own may do."""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from minvar.errors import MinvarError
from minvar.marketdata.readers import read_market
from minvar.marketdata.table import MarketTable, ReadOptions
from minvar.processes import NO_PROCESS, process_pool, usable_cores

_LARGE_BYTES = 2**20
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """glibc returns each large array to the system, and getting it back costs an ingest a tenth."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_TRIM_THRESHOLD, 256 * 2**20)
        tune(_MMAP_THRESHOLD, 32 * 2**20)


@contextmanager
def reader_with_head_start(
    first: Path, options: ReadOptions
) -> Iterator[Callable[[Path], MarketTable]]:
    """Another process reads the first path, while this one loads the rest of minvar.

    Enter it before any database is opened.
    """
    begun: dict[Path, Future[MarketTable]] = {}

    def read(path: Path) -> MarketTable:
        if future := begun.pop(path, None):
            # Whatever went wrong there is met again here, and reported as always.
            with suppress(MinvarError, *NO_PROCESS):
                return future.result()
        return read_market(path, options)

    can_fork = sys.platform == "linux" and threading.active_count() == 1
    with ExitStack() as stack:
        with suppress(*NO_PROCESS):
            if can_fork and usable_cores() > 1 and first.stat().st_size >= _LARGE_BYTES:
                pool = stack.enter_context(process_pool(1, "fork"))
                begun[first] = pool.submit(_read_or_fail_plainly, first, options)
        yield read


def _read_or_fail_plainly(path: Path, options: ReadOptions) -> MarketTable:
    try:
        return read_market(path, options)
    except MinvarError:
        # Some of the readers' errors cannot travel between processes.
        raise MinvarError from None
