"""Other processes that check stretches of a long history beside this one."""

import atexit
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from minvar.processes import NO_PROCESS, process_pool
from minvar.store.audit import any_bytes_as_text
from minvar.store.database import Database
from minvar.workflows.verify.history import Findings, check_events

Stretch = tuple[int, int]
"""The ids of its first and last event."""


@contextmanager
def checked_elsewhere(
    url: str, stretches: Sequence[Stretch], processes: int
) -> Iterator[dict[Stretch, Future[Findings]]]:
    """Hand out the stretches, oldest first. Nothing is, where no process can be started."""
    handed: dict[Stretch, Future[Findings]] = {}
    with ExitStack() as stack:
        if processes > 0:
            with suppress(*NO_PROCESS):
                # A forked process would share this one's connection.
                pool = process_pool(processes, "spawn")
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
        yield taken.pop(stretch) if stretch in taken else check_here(*stretch)


@cache
def _database(url: str) -> Database:
    """Open for as long as the process lives, so that it compiles each query once."""
    database = Database(url)
    atexit.register(database.close)
    return database


def _check(url: str, first: int, last: int) -> Findings:
    with _database(url).read() as connection, any_bytes_as_text(connection):
        return check_events(connection, first, last)
