"""Other processes that check stretches of a long history beside this one."""

import gc
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing import get_context, parent_process
from threading import Thread

from minvar.store.audit import any_bytes_as_text
from minvar.store.database import Database
from minvar.workflows.verify.history import Findings, check_events

Stretch = tuple[int, int]
"""The ids of its first and last event."""

_MOST_PROCESSES = 4


def usual_processes() -> int:
    """One for each core that may be used, up to a few."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_PROCESSES)


@contextmanager
def checked_elsewhere(
    url: str, stretches: Sequence[Stretch], processes: int
) -> Iterator[dict[Stretch, Future[Findings]]]:
    """Hand out the stretches, oldest first. Nothing is, where no process can be started."""
    handed: dict[Stretch, Future[Findings]] = {}
    with ExitStack() as stack:
        if processes > 0:
            with suppress(OSError, NotImplementedError, BrokenExecutor):
                # A forked process would share this one's connection.
                pool = ProcessPoolExecutor(processes, get_context("spawn"), _follow_parent)
                stack.callback(pool.shutdown, cancel_futures=True)
                handed = {stretch: pool.submit(_check, url, *stretch) for stretch in stretches}
        yield handed


def gather(
    stretches: Sequence[Stretch],
    handed: dict[Stretch, Future[Findings]],
    check_here: Callable[[int, int], Findings],
) -> Iterator[Findings]:
    """Oldest first. Sooner than wait for one, this process takes back the newest not begun."""
    spare, taken = list(handed), dict[Stretch, Findings]()
    for stretch in stretches:
        future = handed.get(stretch)
        while future and not future.done() and spare and handed[spare[-1]].cancel():
            taken[spare[-1]] = check_here(*spare[-1])
            spare.pop()
        if future and stretch not in taken:
            # A process that was killed leaves its work to this one.
            with suppress(BrokenExecutor):
                taken[stretch] = future.result()
        yield taken.pop(stretch, None) or check_here(*stretch)


def _follow_parent() -> None:
    """It alone answers an interrupt, and if it is killed nobody else will end this process."""

    def end_with_it() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    gc.set_threshold(50_000)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=end_with_it, daemon=True).start()


def _check(url: str, first: int, last: int) -> Findings:
    with (
        closing(Database(url)) as database,
        database.read() as connection,
        any_bytes_as_text(connection),
    ):
        return check_events(connection, first, last)
