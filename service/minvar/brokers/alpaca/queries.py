"""Reading orders and executions from Alpaca in few requests."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import httpx

from minvar.brokers.alpaca.models import Execution, ListedOrder, RemoteOrder
from minvar.brokers.alpaca.session import Session, parse
from minvar.brokers.base import BrokerError
from minvar.trading.orders import Order

_ORDERS_PER_PAGE = 500
_EXECUTIONS_PER_PAGE = 100
# Our clock and Alpaca's need not agree.
_CLOCK_MARGIN = timedelta(days=1)
_MISSES_THAT_CONFIRM_A_LISTING = 20


def look_up(session: Session, order: Order) -> RemoteOrder | None:
    query = {"client_order_id": order.client_order_id}
    response = session.request("GET", "/v2/orders:by_client_order_id", params=query)
    return None if response.status_code == httpx.codes.NOT_FOUND else parse(RemoteOrder, response)


def find_orders(
    session: Session, orders: Sequence[Order], since: datetime
) -> dict[str, list[RemoteOrder]]:
    """By client id, each order that Alpaca has, followed by any that replaced it."""
    if not orders:
        return {}
    listed = list_orders(session, status="all", after=_before(since))
    by_id: dict[str, RemoteOrder] = {remote.id: remote for remote in listed}
    by_client_id = {remote.client_order_id: remote for remote in listed}
    found, misses = {}, 0
    for order in orders:
        remote: RemoteOrder | None = by_client_id.get(order.client_order_id)
        # Asking for each of hundreds of unsent orders would use up the rate limit.
        if remote is None and misses < _MISSES_THAT_CONFIRM_A_LISTING:
            remote = look_up(session, order)
            misses = 0 if remote else misses + 1
        if remote:
            found[order.client_order_id] = _with_replacements(session, remote, by_id)
    return found


def list_orders(session: Session, **query: str) -> list[ListedOrder]:
    orders: dict[str, ListedOrder] = {}
    while True:
        page = session.get(
            list[ListedOrder], "/v2/orders", **query, direction="asc", limit=_ORDERS_PER_PAGE
        )
        full, known = len(page) >= _ORDERS_PER_PAGE, len(orders)
        orders |= {order.id: order for order in page}
        # The cursor is a time. The edge of a full page may part orders that share one.
        times = list(dict.fromkeys(order.submitted_at for order in page))
        if full and (len(times) == 1 or len(orders) == known):
            raise BrokerError(f"Alpaca's list of orders cannot be paged beyond {times[-1]}.")
        if len(orders) == known:
            return list(orders.values())
        query["after"] = times[-2 if full else -1]


def executions_by_order(session: Session, since: datetime) -> dict[str, list[Execution]]:
    """Oldest first, by Alpaca's order id."""
    query = {"after": _before(since), "direction": "asc"}
    executions: dict[str, Execution] = {}
    while True:
        page = session.get(
            list[Execution], "/v2/account/activities/FILL", **query, page_size=_EXECUTIONS_PER_PAGE
        )
        if all(execution.id in executions for execution in page):
            break
        executions |= {execution.id: execution for execution in page}
        query["page_token"] = page[-1].id
    by_order = defaultdict(list)
    for execution in executions.values():
        by_order[execution.order_id].append(execution)
    return by_order


def _with_replacements(
    session: Session, first: RemoteOrder, known: dict[str, RemoteOrder]
) -> list[RemoteOrder]:
    chain = [first]
    while chain[-1].status == "replaced" and (successor := chain[-1].replaced_by):
        if any(link.id == successor for link in chain):
            raise BrokerError(f"Alpaca says that order {successor} replaced itself.")
        chain.append(known.get(successor) or session.get(RemoteOrder, f"/v2/orders/{successor}"))
    return chain


def _before(moment: datetime) -> str:
    return f"{moment.astimezone(UTC) - _CLOCK_MARGIN:%Y-%m-%dT%H:%M:%SZ}"
