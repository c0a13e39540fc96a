"""A broker that fills every order at once, at the price at which it was sized."""

from collections.abc import Iterator, Sequence

from minvar.brokers.base import Batch, Broker
from minvar.trading.orders import Fill, OrderStatus, Report, StatusReport


class PaperBroker(Broker):
    """Keeps no state: a repeated batch gives the same fills, which are recorded only once."""

    reaches_real_account = False
    option_names = ()

    def submit(self, batch: Batch) -> Iterator[Sequence[Report]]:
        yield [
            Fill(
                client_order_id=order.client_order_id,
                execution_id=f"paper-{order.client_order_id}",
                trade_date=batch.day,
                quantity=order.quantity,
                price=order.price,
                symbol=order.symbol,
                sign=order.side.sign,
                cumulative=order.quantity,
            )
            for order in batch.orders
        ]

    def cancel(self, batch: Batch) -> Sequence[Report]:
        return [
            StatusReport(order.client_order_id, OrderStatus.CANCELLED) for order in batch.orders
        ]
