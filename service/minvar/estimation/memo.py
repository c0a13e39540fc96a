"""Costly results, shared by all the portfolios and threads of a process."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

from minvar.estimation.types import Matrix

_Result = TypeVar("_Result")


class Memo(Generic[_Result]):
    """For each universe, the latest result from a table of its returns.

    A result is used again only for the very same returns, bit for bit, so none can be stale.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._bytes = most_bytes, 0
        self._kept = OrderedDict[Hashable, tuple[Matrix, Hashable, _Result]]()
        self._lock = threading.Lock()

    def get(
        self, universe: Hashable, returns: Matrix, compute: Callable[[], _Result], *settings: int
    ) -> _Result:
        """`compute` depends on the other arguments alone. Nobody may write to `returns` again."""
        with self._lock:
            if kept := self._kept.get(universe):
                self._kept.move_to_end(universe)
        if kept and kept[1] == settings and _identical(kept[0], returns):
            return kept[2]
        # Outside the lock: two threads may do the same work, but none waits for another's.
        result = compute()
        with self._lock:
            if old := self._kept.pop(universe, None):
                self._bytes -= _size(old[0])
            self._kept[universe] = returns, settings, result
            self._bytes += _size(returns)
            while self._bytes > self._most_bytes and len(self._kept) > 1:
                self._bytes -= _size(self._kept.popitem(last=False)[1][0])
        return result


def _identical(one: Matrix, other: Matrix) -> bool:
    """As integers, so that NaN equals itself. The last day tells most tables apart."""
    ours, theirs = one.view(np.int64), other.view(np.int64)
    return np.array_equal(ours[-1:], theirs[-1:]) and np.array_equal(ours, theirs)


def _size(returns: Matrix) -> int:
    """With a result of one p × p matrix."""
    return returns.nbytes + returns.itemsize * int(returns.shape[1]) ** 2
