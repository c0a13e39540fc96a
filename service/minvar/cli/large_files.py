"""Reading a large file on another core while `minvar ingest` is still starting."""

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
