"""One copy of the stored market data for all portfolios in a process."""

from threading import Lock

from sqlalchemy import Connection

from minvar.marketdata.panel import Panel
from minvar.store.market import advance_panel, newest_batch

_SNAPSHOTS_KEPT = 4


class MarketCache:
    def __init__(self) -> None:
        self._lock = Lock()
        # A reader whose transaction began before the last ingest needs an older snapshot.
        self._snapshots = [Panel()]

    def current(self, connection: Connection) -> Panel:
        """The data as this transaction sees it. Never call it after writing a batch in one."""
        batch_id = newest_batch(connection)
        with self._lock:
            earlier = [panel for panel in self._snapshots if panel.batch_id <= batch_id]
            panel = advance_panel(connection, earlier[-1] if earlier else Panel(), batch_id)
            if batch_id > self._snapshots[-1].batch_id:
                self._snapshots = [*self._snapshots, panel][-_SNAPSHOTS_KEPT:]
            return panel
