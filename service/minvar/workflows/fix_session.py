"""What a FIX session needs beyond delivery: the books to read by, and reports that come unasked."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from shlex import quote as shell_word

from minvar.brokers.base import Broker, BrokerError
from minvar.brokers.fix.broker import FixBroker
from minvar.brokers.fix_reports import KnownOrder
from minvar.decision.snapshot import Snapshot
from minvar.errors import DataError
from minvar.formats import listed
from minvar.trading.mandate import Mandate
from minvar.workflows.known_orders import known_orders
from minvar.workflows.reconcile import record_reports
from minvar.workflows.service import Service


def has_session(mandate: Mandate) -> bool:
    """Whether its broker may have news although no order is open."""
    return mandate.broker == "fix"


@contextmanager
def following_session(service: Service, snapshot: Snapshot, broker: Broker) -> Iterator[None]:
    """Around a delivery. Afterwards it books late fills, and raises if an order is in doubt."""
    if not isinstance(broker, FixBroker):
        yield
        return

    def find(client_ids: Collection[str], broker_ids: Collection[str]) -> list[KnownOrder]:
        with service.database.read() as connection:
            return known_orders(connection, snapshot, client_ids, broker_ids)

    broker.follow(find)
    try:
        yield
    except BrokerError:
        # What came before the connection was lost need not wait for its return.
        _book_late_fills(service, snapshot, broker)
        raise
    _book_late_fills(service, snapshot, broker)
    if broker.doubts:
        doubts = [f"order {order}: {doubt}" for order, doubt in broker.doubts.items()]
        name = shell_word(snapshot.portfolio.name)
        raise BrokerError(
            f"Ask the broker about {listed(doubts, most=3)}. Then record the fills, and the status "
            f"of what did not fill, with `minvar fills import {name} FILE`."
        )


def _book_late_fills(service: Service, snapshot: Snapshot, broker: FixBroker) -> None:
    for fills in broker.late_fills():
        try:
            with service.database.write(service.actor, snapshot.portfolio.id) as transaction:
                record_reports(transaction, snapshot.portfolio, fills)
        except DataError as error:
            broker.doubts[fills[0].client_order_id] = str(error).rstrip(".")
