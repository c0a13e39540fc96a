"""An operator ends a rebalance early."""

from minvar.errors import ConflictError
from minvar.formats import printable
from minvar.store.decisions import Decision
from minvar.store.orders import move_orders, open_orders
from minvar.trading.orders import OrderStatus
from minvar.trading.states import EXECUTING
from minvar.workflows.executing.execution import Execution, advance_orders
from minvar.workflows.locking import changing
from minvar.workflows.service import Service


def cancel_rebalance(service: Service, name: str, reason: str) -> Decision:
    """End the rebalance that is under way. The next run asks the broker to cancel its orders."""
    with changing(service, name) as (transaction, snapshot):
        if snapshot.latest is None or snapshot.latest.status not in EXECUTING:
            raise ConflictError(f"{name} has no approved rebalance under way.")
        why = printable(f"cancelled by {service.actor}" + (f": {reason}" if reason else ""))
        return Execution(transaction, snapshot, snapshot.latest).abandon(why)


def confirm_cancellations(service: Service, name: str) -> int:
    """An operator's word that the orders we asked to cancel have no further fills."""
    with changing(service, name) as (transaction, snapshot):
        orders = open_orders(transaction.connection, snapshot.portfolio.id)
        recalled = [order for order in orders if order.status is OrderStatus.CANCELLING]
        move_orders(transaction, recalled, OrderStatus.CANCELLED, "cancellation confirmed by hand")
        advance_orders(transaction, snapshot)
        return len(recalled)
