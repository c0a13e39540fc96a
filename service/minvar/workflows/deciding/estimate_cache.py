"""Each portfolio's running moments, kept in memory for as long as the data under them stands."""

from collections import OrderedDict
from dataclasses import dataclass, field
from datetime import date
from threading import Lock

from minvar.estimation.types import Cache
from minvar.marketdata.panel import Panel

# A cache holds a few p × p matrices. This is the sum of p² for 500 portfolios of 200 assets.
_MOST_CELLS = 20_000_000


@dataclass
class Estimates:
    basis: object
    """Whatever else the moments depend on: strategy, symbols, calendar and first day."""
    assets: int
    batch_id: int = 0
    checked_through: date | None = None
    """The returns up to this day were complete at `batch_id`, and the cache may hold them."""
    cache: Cache = field(default_factory=Cache)


class EstimateCache:
    def __init__(self) -> None:
        self._kept: OrderedDict[int, Estimates] = OrderedDict()
        self._cells = 0
        self._lock = Lock()

    def take(self, portfolio_id: int, fresh: Estimates, panel: Panel) -> Estimates:
        """Remove the entry for use, so that a step that fails half way cannot leave it behind."""
        with self._lock:
            kept = self._kept.pop(portfolio_id, None)
            self._cells -= kept.assets**2 if kept else 0
        if kept is None or kept.basis != fresh.basis or kept.checked_through is None:
            return fresh
        corrected = panel.changed_since(kept.batch_id)
        return fresh if corrected and corrected <= kept.checked_through else kept

    def keep(self, portfolio_id: int, estimates: Estimates) -> None:
        with self._lock:
            self._kept[portfolio_id] = estimates
            self._cells += estimates.assets**2
            while self._cells > _MOST_CELLS and len(self._kept) > 1:
                self._cells -= self._kept.popitem(last=False)[1].assets ** 2
