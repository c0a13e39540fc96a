"""Keeping each portfolio's FIX session logged on, so that a fill has the portfolio run at once."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from threading import Lock

from minvar.brokers.fix.broker import FixBroker
from minvar.daemon.workers import Faults
from minvar.decision.snapshot import Portfolio
from minvar.workflows.fix_session import has_session
from minvar.workflows.service import Service, open_broker


class FixSessions:
    """Holds a broker open for each portfolio that has a session. `run` is given its name."""

    def __init__(self, service: Service, faults: Faults, run: Callable[[list[str]], None]) -> None:
        self._service = service
        self._faults = faults
        self._run = run
        self._open: dict[str, tuple[Mapping[str, str], ExitStack]] = {}
        self._lock = Lock()

    def keep(self, portfolios: Iterable[Portfolio]) -> None:
        """Those of these portfolios, by their present options, and no others."""
        wanted = {one.name: one.mandate for one in portfolios if has_session(one.mandate)}
        with self._lock:
            for name, (options, _) in list(self._open.items()):
                if name not in wanted or wanted[name].broker_options != options:
                    self._open.pop(name)[1].close()
            for name in wanted.keys() - self._open.keys():
                with self._faults.contained(f"session of {name}"), ExitStack() as stack:
                    broker = stack.enter_context(open_broker(self._service, wanted[name]))
                    if isinstance(broker, FixBroker):
                        broker.listen(partial(self._run, [name]))
                    self._open[name] = wanted[name].broker_options, stack.pop_all()
