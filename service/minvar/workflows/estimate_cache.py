"""Each portfolio's running moments, kept in memory for as long as the data under them stands."""

from collections import OrderedDict
from dataclasses import dataclass, field
from datetime import date
from threading import Lock

from minvar.estimation.types import Cache
from minvar.marketdata.panel import Panel

_MOST_PORTFOLIOS = 500


@dataclass
class Estimates:
    basis: object
    """Whatever else the moments depend on: strategy, symbols, calendar and first day."""
    batch_id: int = 0
    checked_through: date | None = None
    """The returns up to this day were complete at `batch_id`, and the cache may hold them."""
    cache: Cache = field(default_factory=Cache)


class EstimateCache:
    def __init__(self) -> None:
        self._kept: OrderedDict[int, Estimates] = OrderedDict()
        self._lock = Lock()

    def take(self, portfolio_id: int, basis: object, panel: Panel) -> Estimates:
        """Remove the entry for use, so that a step that fails half way cannot leave it behind."""
        with self._lock:
            kept = self._kept.pop(portfolio_id, None)
        if kept is None or kept.basis != basis or kept.checked_through is None:
            return Estimates(basis)
        corrected = panel.changed_since(kept.batch_id)
        return Estimates(basis) if corrected and corrected <= kept.checked_through else kept

    def keep(self, portfolio_id: int, estimates: Estimates) -> None:
        with self._lock:
            self._kept[portfolio_id] = estimates
            if len(self._kept) > _MOST_PORTFOLIOS:
                self._kept.popitem(last=False)
