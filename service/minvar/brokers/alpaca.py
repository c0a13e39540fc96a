"""The `alpaca` broker: orders go one at a time to Alpaca's Trading API, and fills are polled.

An order whose fate is in doubt is looked up by its client order id before it is sent again.
Alpaca's own SDK is not used, as it repeats a POST by itself and sets no timeout.
"""

import time
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import httpx
from pydantic import AwareDatetime, BaseModel, Field

from minvar.brokers import alpaca_account
from minvar.brokers.alpaca_session import (
    NEW_YORK,
    Listed,
    NoAnswerError,
    Session,
    Sleep,
    failure,
    parse,
    timestamp,
)
from minvar.brokers.base import (
    Activity,
    Batch,
    Broker,
    BrokerAccount,
    BrokerConfig,
    BrokerError,
    TradingTerms,
)
from minvar.formats import decimal_text
from minvar.network import alpaca_complaint
from minvar.trading.orders import Fill, Order, OrderStatus, Report, Side, StatusReport

# Our clock and Alpaca's need not agree.
_CLOCK_MARGIN = timedelta(days=1)
_ORDERS_PER_PAGE = 500
_MISSES_THAT_CONFIRM_A_LISTING = 20
_SNAPSHOT_ATTEMPTS = 3
# Any other status, known or not, may still lead to a fill.
_ENDINGS = {
    # Reported only when fewer shares were asked for than ours has, as by a replacement.
    "filled": OrderStatus.CANCELLED,
    "canceled": OrderStatus.CANCELLED,
    "expired": OrderStatus.EXPIRED,
    "rejected": OrderStatus.REFUSED,
}


class _RemoteOrder(BaseModel):
    """Anyone's order: one placed by amount has no `qty`, one with several legs no `symbol`."""

    id: str = Field(pattern=r"^[\w-]+$")
    client_order_id: str
    status: str
    symbol: str | None = None
    side: str | None = None
    qty: Decimal | None = None
    filled_qty: Decimal = Field(ge=0)
    replaced_by: str | None = Field(None, pattern=r"^[\w-]+$")

    def matches(self, order: Order) -> bool:
        # Alpaca may spell a symbol its own way; that must not make a live order look foreign.
        return (
            _letters(self.symbol or "") == _letters(order.symbol)
            and self.side == _side(order.side)
            and self.qty in (order.quantity, _as_taken(order)[0])
        )


class _Leg(BaseModel):
    symbol: str


class _ListedOrder(_RemoteOrder):
    submitted_at: str | None = None
    """As written, because it is the cursor of a listing and may have nanoseconds."""
    legs: list[_Leg] | None = None


class _Execution(Listed):
    order_id: str
    qty: Decimal = Field(gt=0)
    price: Decimal = Field(gt=0)
    cum_qty: Decimal | None = None
    transaction_time: AwareDatetime


_Executions = Mapping[str, Sequence[_Execution]]


class AlpacaBroker(Broker):
    """Trades the paper account, unless the option `live` or `base_url` says otherwise."""

    can_poll = True
    option_names = ("live", "base_url", "timeout")

    def __init__(self, config: BrokerConfig, sleep: Sleep = time.sleep) -> None:
        super().__init__(config)
        self._session = Session(config, sleep)

    @property
    def endpoint(self) -> str:
        return str(self._session.connection.url)

    def submit(self, batch: Batch) -> Iterator[Sequence[Report]]:
        found = {}
        if batch.retry:
            found = _find_orders(self._session, batch.orders, batch.created_at)
            yield [
                report
                for order in batch.orders
                if order.client_order_id in found
                for report in _reports_for(order, found[order.client_order_id], {})
            ]
        refusals = []
        for order in batch.orders:
            if order.client_order_id not in found:
                outcome = yield from self._place(order)
                if isinstance(outcome, StatusReport):
                    refusals.append(outcome)
                    yield ()
                else:
                    yield _reports_for(order, [outcome], {})
        # Alpaca keeps no trace of a refused order, so a retry sends it again and it may then be
        # taken. A refusal is therefore final only once the whole batch has been through.
        if refusals:
            yield refusals

    def cancel(self, batch: Batch) -> Sequence[Report]:
        decided = datetime.combine(batch.day, datetime.min.time(), UTC)
        found = _find_orders(self._session, batch.orders, decided)
        for order in batch.orders:
            chain = found.get(order.client_order_id)
            if chain and chain[0].matches(order) and chain[-1].status not in _ENDINGS:
                response = self._session.request("DELETE", f"/v2/orders/{chain[-1].id}")
                # 422 means too late to cancel; the poll below tells what happened instead.
                if not response.is_success and response.status_code != 422:
                    raise failure(response)
        return self.poll([o for o in batch.orders if o.client_order_id in found], decided)

    def poll(self, orders: Sequence[Order], since: datetime) -> Sequence[Report]:
        found = _find_orders(self._session, orders, since)
        traded = any(link.filled_qty for chain in found.values() for link in chain)
        executions = _executions_by_order(self._session, since) if traded else {}
        return [
            report
            for order in orders
            if order.client_order_id in found
            for report in _reports_for(order, found[order.client_order_id], executions)
        ]

    def account(self) -> BrokerAccount:
        working = self._working_shares()
        for _ in range(_SNAPSHOT_ATTEMPTS):
            positions = alpaca_account.positions(self._session)
            cash = alpaca_account.read(self._session).cash
            # A fill between two requests would be counted both as held and as working.
            before, working = working, self._working_shares()
            if before == working:
                return BrokerAccount(cash, positions, *working)
        raise BrokerError("Orders kept filling while the Alpaca account was read. Try again.")

    def activities(self, since: datetime) -> Sequence[Activity]:
        return alpaca_account.activities(self._session, since)

    def terms(self, symbols: Sequence[str]) -> TradingTerms:
        return alpaca_account.terms(self._session, symbols)

    def identity(self) -> str:
        return alpaca_account.identity(self._session)

    def check(self) -> str:
        alpaca_account.read(self._session).require_trading()
        return f"{self.endpoint} accepted the keys, and the account may trade"

    def close(self) -> None:
        self._session.connection.close()

    def _place(self, order: Order) -> Generator[tuple[()], None, _RemoteOrder | StatusReport]:
        """Return the order as Alpaca holds it, or a refusal. Raise if its fate is unknown."""
        try:
            response = yield from self._session.attempts("POST", "/v2/orders", json=_ticket(order))
        except NoAnswerError:
            if remote := _look_up(self._session, order):
                return remote
            raise
        if response.is_success:
            return parse(_RemoteOrder, response)
        if response.status_code == httpx.codes.TOO_MANY_REQUESTS:
            raise failure(response)
        # Even "insufficient funds" can be the answer to a second copy of an accepted order.
        return _look_up(self._session, order) or self._refusal(order, response)

    def _refusal(self, order: Order, response: httpx.Response) -> StatusReport:
        reason = alpaca_complaint(response.text)
        if response.status_code == httpx.codes.FORBIDDEN:
            alpaca_account.read(self._session).require_trading()
        not_about_the_order = ("must be unique", "forbidden", "not authorized to trade")
        if (
            response.status_code not in (400, 403, 422)
            or not reason
            or any(words in reason.lower() for words in not_about_the_order)
        ):
            raise failure(response)
        return StatusReport(order.client_order_id, OrderStatus.REFUSED, reason)

    def _working_shares(self) -> tuple[dict[str, Decimal], tuple[str, ...]]:
        """Also the symbols of the open orders that have no number of shares."""
        working, unsized = defaultdict[str, Decimal](Decimal), set[str]()
        for remote in _list_orders(self._session, status="open"):
            if remote.qty is not None and remote.symbol and remote.side in ("buy", "sell"):
                left = remote.qty - remote.filled_qty
                working[remote.symbol] += left if remote.side == "buy" else -left
            elif (
                named := [remote.symbol] if remote.symbol else [o.symbol for o in remote.legs or ()]
            ):
                unsized.update(named)
            else:
                raise BrokerError(
                    f"The open Alpaca order {remote.id} names no symbol, so the account's "
                    "exposure is unknown. Let it fill, or cancel it."
                )
        return dict(working), tuple(sorted(unsized))


def _ticket(order: Order) -> dict[str, str]:
    quantity, limit = _as_taken(order)
    return {
        "client_order_id": order.client_order_id,
        "symbol": order.symbol,
        "side": _side(order.side),
        "qty": decimal_text(quantity),
        "time_in_force": "day",
        "type": "market" if limit is None else "limit",
        **({} if limit is None else {"limit_price": decimal_text(limit)}),
    }


def _as_taken(order: Order) -> tuple[Decimal, Decimal | None]:
    """Quantity and limit. Only a market order may have a fraction, such as a split leaves.

    So the whole shares go with their limit, and a later order takes the rest at market.
    """
    whole = order.quantity // 1
    if order.limit_price is None or not whole:
        return order.quantity, None
    return whole, order.limit_price


def _side(side: Side) -> str:
    return "buy" if side.sign > 0 else "sell"


def _letters(symbol: str) -> str:
    return "".join(filter(str.isalnum, symbol.upper()))


def _find_orders(
    session: Session, orders: Sequence[Order], since: datetime
) -> dict[str, list[_RemoteOrder]]:
    """By client id, each order that Alpaca has, followed by any that replaced it."""
    if not orders:
        return {}
    listed = _list_orders(session, status="all", after=_before(since))
    by_id: dict[str, _RemoteOrder] = {remote.id: remote for remote in listed}
    by_client_id = {remote.client_order_id: remote for remote in listed}
    found, misses = {}, 0
    for order in orders:
        remote: _RemoteOrder | None = by_client_id.get(order.client_order_id)
        # Asking for each of hundreds of unsent orders would use up the rate limit.
        if remote is None and misses < _MISSES_THAT_CONFIRM_A_LISTING:
            remote = _look_up(session, order)
            misses = 0 if remote else misses + 1
        if remote:
            found[order.client_order_id] = _with_replacements(session, remote, by_id)
    return found


def _look_up(session: Session, order: Order) -> _RemoteOrder | None:
    query = {"client_order_id": order.client_order_id}
    response = session.request("GET", "/v2/orders:by_client_order_id", params=query)
    return None if response.status_code == httpx.codes.NOT_FOUND else parse(_RemoteOrder, response)


def _list_orders(session: Session, **query: str) -> list[_ListedOrder]:
    orders: dict[str, _ListedOrder] = {}
    while True:
        page = session.get(
            list[_ListedOrder], "/v2/orders", **query, direction="asc", limit=_ORDERS_PER_PAGE
        )
        full, known = len(page) >= _ORDERS_PER_PAGE, len(orders)
        orders |= {order.id: order for order in page}
        # The cursor is a time. The edge of a full page may part orders that share one.
        times = list(dict.fromkeys(filter(None, (order.submitted_at for order in page))))
        if full and (len(times) < 2 or len(orders) == known):
            place = f"beyond {times[-1]}" if times else "as they have no times"
            raise BrokerError(f"Alpaca's list of orders cannot be paged {place}.")
        if len(orders) == known or not times:
            return list(orders.values())
        query["after"] = times[-2 if full else -1]


def _with_replacements(
    session: Session, first: _RemoteOrder, known: dict[str, _RemoteOrder]
) -> list[_RemoteOrder]:
    chain = [first]
    while chain[-1].status == "replaced" and (successor := chain[-1].replaced_by):
        if any(link.id == successor for link in chain):
            raise BrokerError(f"Alpaca says that order {successor} replaced itself.")
        chain.append(known.get(successor) or session.get(_RemoteOrder, f"/v2/orders/{successor}"))
    return chain


def _executions_by_order(session: Session, since: datetime) -> dict[str, list[_Execution]]:
    """Oldest first, by Alpaca's order id."""
    path, by_order = "/v2/account/activities/FILL", defaultdict(list)
    for execution in session.activities(list[_Execution], path, after=_before(since)):
        by_order[execution.order_id].append(execution)
    return by_order


def _before(moment: datetime) -> str:
    return timestamp(moment - _CLOCK_MARGIN)


def _reports_for(
    order: Order, chain: Sequence[_RemoteOrder], executions: _Executions
) -> list[Report]:
    """`chain` is the order as sent, then its replacements. An ending comes after the fills."""
    first, last = chain[0], chain[-1]
    if not first.matches(order):
        reason = (
            f"Alpaca has another order under this id ({first.side} {first.qty} {first.symbol}), "
            "perhaps from another database"
        )
        return [StatusReport(order.client_order_id, OrderStatus.REFUSED, reason)]
    fills = [
        _fill(order, execution, replacement=link is not first)
        for link in chain
        for execution in executions.get(link.id, ())
    ]
    reason = f"{'replaced, then ' if last is not first else ''}{last.status} at Alpaca"
    if last.status not in _ENDINGS or _lacks_executions(chain, executions):
        return [StatusReport(order.client_order_id, OrderStatus.WORKING, reason, last.id), *fills]
    if sum(fill.quantity for fill in fills) >= order.quantity:
        return [*fills]
    return [*fills, StatusReport(order.client_order_id, _ENDINGS[last.status], reason, last.id)]


def _lacks_executions(chain: Sequence[_RemoteOrder], executions: _Executions) -> bool:
    """The list of executions can lag behind the orders."""
    so_far = Decimal(0)
    for link in chain:
        own = sum(execution.qty for execution in executions.get(link.id, ()))
        so_far += own
        # A replacement's filled_qty may or may not include what its forerunners filled.
        if own < link.filled_qty and not (own and so_far == link.filled_qty):
            return True
    return chain[-1].status == "filled" and not so_far


def _fill(order: Order, execution: _Execution, *, replacement: bool) -> Fill:
    return Fill(
        client_order_id=order.client_order_id,
        execution_id=execution.id,
        trade_date=execution.transaction_time.astimezone(NEW_YORK).date(),
        quantity=execution.qty,
        price=execution.price,
        cumulative=None if replacement else execution.cum_qty,
        broker_order_id=execution.order_id,
    )
