"""The `alpaca` broker."""

import time
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from datetime import UTC, datetime
from decimal import Decimal

import httpx

from minvar.brokers.alpaca.models import Account, Position, RemoteOrder, alpaca_side
from minvar.brokers.alpaca.queries import executions_by_order, find_orders, list_orders, look_up
from minvar.brokers.alpaca.reports import ENDINGS, reports_for
from minvar.brokers.alpaca.session import NoAnswerError, Session, Sleep, complaint, failure, parse
from minvar.brokers.base import Batch, Broker, BrokerAccount, BrokerConfig, BrokerError
from minvar.formats import decimal_text
from minvar.trading.orders import Order, OrderStatus, Report, StatusReport

_SNAPSHOT_ATTEMPTS = 3


class AlpacaBroker(Broker):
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
            found = find_orders(self._session, batch.orders, batch.created_at)
            yield [
                report
                for order in batch.orders
                if order.client_order_id in found
                for report in reports_for(order, found[order.client_order_id], {})
            ]
        refusals = []
        for order in batch.orders:
            if order.client_order_id not in found:
                outcome = yield from self._place(order)
                if isinstance(outcome, StatusReport):
                    refusals.append(outcome)
                yield reports_for(order, [outcome], {}) if isinstance(outcome, RemoteOrder) else ()
        # Alpaca keeps no trace of a refused order, so a retry sends it again and it may then be
        # taken. A refusal is therefore final only once the whole batch has been through.
        if refusals:
            yield refusals

    def cancel(self, batch: Batch) -> Sequence[Report]:
        decided = datetime.combine(batch.day, datetime.min.time(), UTC)
        found = find_orders(self._session, batch.orders, decided)
        for order in batch.orders:
            chain = found.get(order.client_order_id)
            if chain and chain[0].matches(order) and chain[-1].status not in ENDINGS:
                response = self._session.request("DELETE", f"/v2/orders/{chain[-1].id}")
                # 422 means too late to cancel; the poll below tells what happened instead.
                if not response.is_success and response.status_code != 422:
                    raise failure(response)
        return self.poll([o for o in batch.orders if o.client_order_id in found], decided)

    def poll(self, orders: Sequence[Order], since: datetime) -> Sequence[Report]:
        found = find_orders(self._session, orders, since)
        traded = any(link.filled_qty for chain in found.values() for link in chain)
        executions = executions_by_order(self._session, since) if traded else {}
        return [
            report
            for order in orders
            if order.client_order_id in found
            for report in reports_for(order, found[order.client_order_id], executions)
        ]

    def account(self) -> BrokerAccount:
        working = self._working_shares()
        for _ in range(_SNAPSHOT_ATTEMPTS):
            positions = self._session.get(list[Position], "/v2/positions")
            cash = self._session.get(Account, "/v2/account").cash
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

    def _place(self, order: Order) -> Generator[tuple[()], None, RemoteOrder | StatusReport]:
        """Return the order as Alpaca holds it, or a refusal. Raise if its fate is unknown."""
        try:
            response = yield from self._session.attempts("POST", "/v2/orders", json=_ticket(order))
        except NoAnswerError:
            if remote := look_up(self._session, order):
                return remote
            raise
        if response.is_success:
            return parse(RemoteOrder, response)
        if response.status_code == httpx.codes.TOO_MANY_REQUESTS:
            raise failure(response)
        # Even "insufficient funds" can be the answer to a second copy of an accepted order.
        return look_up(self._session, order) or self._refusal(order, response)

    def _refusal(self, order: Order, response: httpx.Response) -> StatusReport:
        reason = complaint(response)
        if response.status_code == httpx.codes.FORBIDDEN:
            self._require_trading()
        not_about_the_order = ("must be unique", "forbidden", "not authorized to trade")
        if (
            response.status_code not in (400, 403, 422)
            or not reason
            or any(words in reason.lower() for words in not_about_the_order)
        ):
            raise failure(response)
        return StatusReport(order.client_order_id, OrderStatus.REFUSED, reason)

    def _require_trading(self) -> None:
        account = self._session.get(Account, "/v2/account")
        if blocks := [name for name, value in account if value is True]:
            raise BrokerError(
                f"The Alpaca account may not trade ({', '.join(blocks)}). "
                "See its status in Alpaca's dashboard."
            )

    def _working_shares(self) -> dict[str, Decimal]:
        working: dict[str, Decimal] = defaultdict(Decimal)
        for remote in list_orders(self._session, status="open"):
            if remote.qty is None or not remote.symbol or remote.side not in ("buy", "sell"):
                raise BrokerError(
                    f"The open Alpaca order {remote.id} is not for a number of shares of one "
                    "symbol, so the account's exposure is unknown. Let it fill, or cancel it."
                )
            left = remote.qty - remote.filled_qty
            working[remote.symbol] += left if remote.side == "buy" else -left
        return dict(working)


def _ticket(order: Order) -> dict[str, str]:
    limit = order.limit_price
    return {
        "client_order_id": order.client_order_id,
        "symbol": order.symbol,
        "side": alpaca_side(order.side),
        "qty": decimal_text(order.quantity),
        "time_in_force": "day",
        "type": "market" if limit is None else "limit",
        **({} if limit is None else {"limit_price": decimal_text(limit)}),
    }
