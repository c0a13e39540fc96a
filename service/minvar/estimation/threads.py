"""How many threads the linear algebra may use.

numpy and scipy each bring a BLAS thread pool. On small matrices the two spin against each other,
and one thread is many times faster.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_THREADS_PAY_FROM_ASSETS = 1000


class _SharedLimit:
    """The limit is process-wide, so the first user sets it and the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def acquire(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _pools().limit(limits=1)
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_THREAD = _SharedLimit()


def blas_threads(assets: int) -> AbstractContextManager[None]:
    """Use one thread for a small universe and the caller's setting for a large one."""
    return one_blas_thread() if assets < _THREADS_PAY_FROM_ASSETS else nullcontext()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the process to one BLAS thread. May be nested, and entered from several threads."""
    _ONE_THREAD.acquire()
    try:
        yield
    finally:
        _ONE_THREAD.release()


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (a controller sees only the libraries already loaded)

    return ThreadpoolController().select(user_api="blas")
