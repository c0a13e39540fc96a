"""The `alpaca` broker: orders go one at a time to Alpaca's Trading API, and fills are polled.

An order whose fate is in doubt is looked up by its client order id before it is sent again.
Alpaca's own SDK is not used, as it repeats a POST by itself and sets no timeout.
"""

import functools
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import httpx
from pydantic import AwareDatetime, BaseModel, Field, TypeAdapter, ValidationError

from minvar.brokers.base import Batch, Broker, BrokerAccount, BrokerConfig, BrokerError
from minvar.brokers.options import read_flag, read_timeout
from minvar.brokers.transport import Connection, secure_url
from minvar.errors import SettingsError
from minvar.formats import decimal_text
from minvar.network import alpaca_headers, alpaca_root, fits_header
from minvar.trading.orders import Fill, Order, OrderStatus, Report, Side, StatusReport

_PAPER_URL = "https://paper-api.alpaca.markets"
_LIVE_URL = "https://api.alpaca.markets"
_NEW_YORK = ZoneInfo("America/New_York")
# Seconds. Together they outlast the minute over which Alpaca counts requests.
_WAITS = (1, 2, 4, 8, 16, 32)
# Our clock and Alpaca's need not agree.
_CLOCK_MARGIN = timedelta(days=1)
_ORDERS_PER_PAGE = 500
_EXECUTIONS_PER_PAGE = 100
_MISSES_THAT_CONFIRM_A_LISTING = 20
_SNAPSHOT_ATTEMPTS = 3
_KEYS_ADVICE = "Check the keys: those of a paper account and of a live one differ."
# Any other status, known or not, may still lead to a fill.
_ENDINGS = {
    # Reported only when a replacement for fewer shares has filled, leaving ours short.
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
            and self.qty == order.quantity
        )


class _ListedOrder(_RemoteOrder):
    submitted_at: str
    """As written, because it is the cursor of a listing and may have nanoseconds."""


class _Execution(BaseModel):
    id: str
    order_id: str
    qty: Decimal = Field(gt=0)
    price: Decimal = Field(gt=0)
    cum_qty: Decimal | None = None
    transaction_time: AwareDatetime


class _Position(BaseModel):
    symbol: str
    qty: Decimal
    side: str

    @property
    def shares(self) -> Decimal:
        return -abs(self.qty) if self.side == "short" else self.qty


class _Account(BaseModel):
    cash: Decimal
    trading_blocked: bool = False
    account_blocked: bool = False
    trade_suspended_by_user: bool = False


class _NoAnswerError(BrokerError):
    """The request may or may not have arrived."""


_T = TypeVar("_T")
_Sleep = Callable[[float], None]
_Executions = Mapping[str, Sequence[_Execution]]


class AlpacaBroker(Broker):
    """Trades the paper account, unless the option `live` or `base_url` says otherwise."""

    can_poll = True
    option_names = ("live", "base_url", "timeout")

    def __init__(self, config: BrokerConfig, sleep: _Sleep = time.sleep) -> None:
        super().__init__(config)
        self._session = _Session(config, sleep)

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
                    raise _failure(response)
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
            positions = self._session.get(list[_Position], "/v2/positions")
            cash = self._session.get(_Account, "/v2/account").cash
            # A fill between two requests would be counted both as held and as working.
            before, working = working, self._working_shares()
            if before == working:
                return BrokerAccount(cash, {p.symbol: p.shares for p in positions}, working)
        raise BrokerError("Orders kept filling while the Alpaca account was read. Try again.")

    def check(self) -> str:
        self._require_trading()
        return f"{self.endpoint} accepted the keys, and the account may trade"

    def close(self) -> None:
        self._session.connection.close()

    def _place(self, order: Order) -> Generator[tuple[()], None, _RemoteOrder | StatusReport]:
        """Return the order as Alpaca holds it, or a refusal. Raise if its fate is unknown."""
        try:
            response = yield from self._session.attempts("POST", "/v2/orders", json=_ticket(order))
        except _NoAnswerError:
            if remote := _look_up(self._session, order):
                return remote
            raise
        if response.is_success:
            return _parse(_RemoteOrder, response)
        if response.status_code == httpx.codes.TOO_MANY_REQUESTS:
            raise _failure(response)
        # Even "insufficient funds" can be the answer to a second copy of an accepted order.
        return _look_up(self._session, order) or self._refusal(order, response)

    def _refusal(self, order: Order, response: httpx.Response) -> StatusReport:
        reason = _complaint(response)
        if response.status_code == httpx.codes.FORBIDDEN:
            self._require_trading()
        not_about_the_order = ("must be unique", "forbidden", "not authorized to trade")
        if (
            response.status_code not in (400, 403, 422)
            or not reason
            or any(words in reason.lower() for words in not_about_the_order)
        ):
            raise _failure(response)
        return StatusReport(order.client_order_id, OrderStatus.REFUSED, reason)

    def _require_trading(self) -> None:
        account = self._session.get(_Account, "/v2/account")
        if blocks := [name for name, value in account if value is True]:
            raise BrokerError(
                f"The Alpaca account may not trade ({', '.join(blocks)}). "
                "See its status in Alpaca's dashboard."
            )

    def _working_shares(self) -> dict[str, Decimal]:
        working: dict[str, Decimal] = defaultdict(Decimal)
        for remote in _list_orders(self._session, status="open"):
            if remote.qty is None or not remote.symbol or remote.side not in ("buy", "sell"):
                raise BrokerError(
                    f"The open Alpaca order {remote.id} is not for a number of shares of one "
                    "symbol, so the account's exposure is unknown. Let it fill, or cancel it."
                )
            left = remote.qty - remote.filled_qty
            working[remote.symbol] += left if remote.side == "buy" else -left
        return dict(working)


class _Session:
    """Requests that carry the account's keys, and wait out the rate limit."""

    def __init__(self, config: BrokerConfig, sleep: _Sleep) -> None:
        self.connection = Connection(_endpoint(config.options), read_timeout(config.options))
        self._headers = _key_headers(config.credentials)
        self._sleep = sleep

    def request(self, method: str, path: str, **content: Any) -> httpx.Response:
        attempts = self.attempts(method, path, **content)
        while True:
            try:
                next(attempts)
            except StopIteration as finished:
                response: httpx.Response = finished.value
                return response

    def attempts(
        self, method: str, path: str, **content: Any
    ) -> Generator[tuple[()], None, httpx.Response]:
        """Yield after each wait on the rate limit, so that the caller can decline to go on."""
        response = self._send(method, path, content)
        for wait in _WAITS:
            if response.status_code != httpx.codes.TOO_MANY_REQUESTS:
                break
            asked = response.headers.get("retry-after", "")
            self._sleep(min(int(asked), max(_WAITS)) if asked.isdecimal() else wait)
            yield ()
            response = self._send(method, path, content)
        return response

    def get(self, shape: type[_T], path: str, **query: str | int) -> _T:
        return _parse(shape, self.request("GET", path, params=query))

    def _send(self, method: str, path: str, content: Mapping[str, Any]) -> httpx.Response:
        url = alpaca_root(str(self.connection.url)) + path
        try:
            return self.connection.client.request(method, url, headers=self._headers, **content)
        except httpx.RequestError as error:
            raise _NoAnswerError(
                f"Alpaca gave no answer to {method} {path}: "
                f"{self.connection.describe_failure(error)}."
            ) from None


def _endpoint(options: Mapping[str, str]) -> httpx.URL:
    live = read_flag(options, "live")
    if live is not None and "base_url" in options:
        raise SettingsError("Give the alpaca broker either the option 'live' or 'base_url'.")
    url = options.get("base_url", _LIVE_URL if live else _PAPER_URL)
    return secure_url(url, "The broker option 'base_url'")


def _key_headers(credentials: Mapping[str, str]) -> dict[str, str]:
    headers = alpaca_headers(credentials)
    if not all(key and fits_header(key) for key in headers.values()):
        raise SettingsError(
            "The alpaca broker needs both key_id and secret_key, in plain ASCII, under "
            "[credentials.alpaca] in minvar.toml, or else APCA_API_KEY_ID and APCA_API_SECRET_KEY."
        )
    return headers


def _parse(shape: type[_T], response: httpx.Response) -> _T:
    if not response.is_success:
        raise _failure(response)
    try:
        parsed: _T = _adapter(shape).validate_json(response.content)  # type: ignore[arg-type]
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "body"
        raise BrokerError(
            f"Alpaca's reply to {_call(response)} cannot be read ({place}: {fault['msg']}). "
            "Check the base_url option."
        ) from None
    return parsed


@functools.cache
def _adapter(shape: type) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def _failure(response: httpx.Response) -> BrokerError:
    said = _complaint(response).rstrip(".") or response.reason_phrase
    advice = f" {_KEYS_ADVICE}" if response.status_code in (401, 403) else ""
    return BrokerError(
        f"Alpaca answered {_call(response)} with {response.status_code}: {said}.{advice}"
    )


def _complaint(response: httpx.Response) -> str:
    """The message of an error in Alpaca's own form. A gateway's page has none."""
    try:
        return " ".join(response.json()["message"].split())[:300]
    except (ValueError, LookupError, TypeError, AttributeError):
        return ""


def _call(response: httpx.Response) -> str:
    return f"{response.request.method} {response.request.url.path}"


def _ticket(order: Order) -> dict[str, str]:
    limit = order.limit_price
    return {
        "client_order_id": order.client_order_id,
        "symbol": order.symbol,
        "side": _side(order.side),
        "qty": decimal_text(order.quantity),
        "time_in_force": "day",
        "type": "market" if limit is None else "limit",
        **({} if limit is None else {"limit_price": decimal_text(limit)}),
    }


def _side(side: Side) -> str:
    return "buy" if side.sign > 0 else "sell"


def _letters(symbol: str) -> str:
    return "".join(filter(str.isalnum, symbol.upper()))


def _find_orders(
    session: _Session, orders: Sequence[Order], since: datetime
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


def _look_up(session: _Session, order: Order) -> _RemoteOrder | None:
    query = {"client_order_id": order.client_order_id}
    response = session.request("GET", "/v2/orders:by_client_order_id", params=query)
    return None if response.status_code == httpx.codes.NOT_FOUND else _parse(_RemoteOrder, response)


def _list_orders(session: _Session, **query: str) -> list[_ListedOrder]:
    orders: dict[str, _ListedOrder] = {}
    while True:
        page = session.get(
            list[_ListedOrder], "/v2/orders", **query, direction="asc", limit=_ORDERS_PER_PAGE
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


def _with_replacements(
    session: _Session, first: _RemoteOrder, known: dict[str, _RemoteOrder]
) -> list[_RemoteOrder]:
    chain = [first]
    while chain[-1].status == "replaced" and (successor := chain[-1].replaced_by):
        if any(link.id == successor for link in chain):
            raise BrokerError(f"Alpaca says that order {successor} replaced itself.")
        chain.append(known.get(successor) or session.get(_RemoteOrder, f"/v2/orders/{successor}"))
    return chain


def _executions_by_order(session: _Session, since: datetime) -> dict[str, list[_Execution]]:
    """Oldest first, by Alpaca's order id."""
    query = {"after": _before(since), "direction": "asc"}
    executions: dict[str, _Execution] = {}
    while True:
        page = session.get(
            list[_Execution], "/v2/account/activities/FILL", **query, page_size=_EXECUTIONS_PER_PAGE
        )
        if all(execution.id in executions for execution in page):
            break
        executions |= {execution.id: execution for execution in page}
        query["page_token"] = page[-1].id
    by_order = defaultdict(list)
    for execution in executions.values():
        by_order[execution.order_id].append(execution)
    return by_order


def _before(moment: datetime) -> str:
    return f"{moment.astimezone(UTC) - _CLOCK_MARGIN:%Y-%m-%dT%H:%M:%SZ}"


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
        trade_date=execution.transaction_time.astimezone(_NEW_YORK).date(),
        quantity=execution.qty,
        price=execution.price,
        cumulative=None if replacement else execution.cum_qty,
        broker_order_id=execution.order_id,
    )
