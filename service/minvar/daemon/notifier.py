"""Sending notices beside the daemon's other work."""

from minvar.daemon.faults import Faults
from minvar.daemon.workers import Workers
from minvar.errors import MinvarError
from minvar.workflows.operations.notices import (
    open_senders,
    record_overdue,
    send_news,
    start_listening,
)
from minvar.workflows.service import Service

_OVERDUE = "overdue check"


class Notifier:
    def __init__(self, service: Service, faults: Faults) -> None:
        self._service = service
        self._faults = faults
        senders = open_senders(service.settings)
        start_listening(service, senders)
        self._addresses = {f"notices {n}": (n, send) for n, send in enumerate(senders, start=1)}
        self.workers = Workers(self._work, 2)

    def send(self, *, thorough: bool) -> None:
        """Only a thorough round looks for overdue portfolios and retries a failing address."""
        if thorough and self._addresses:
            self.workers.request([_OVERDUE])
        else:
            self.workers.request(part for part in self._addresses if part not in self._faults)

    def _work(self, part: str) -> bool:
        with self._faults.contained(part):
            if part == _OVERDUE:
                record_overdue(self._service)
            elif not send_news(self._service, *self._addresses[part]):
                raise MinvarError(
                    f"Address {self._addresses[part][0]} of notify_urls did not take a notice, "
                    "which will be sent again. `apprise -vv -b test URL` shows why."
                )
        if part == _OVERDUE:
            self.workers.request(self._addresses)
        return part not in self._faults
