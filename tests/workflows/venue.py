"""A model of the real account at a broker. It shares no code with minvar's books."""

from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

from minvar.brokers import registry
from minvar.brokers.base import Broker, BrokerAccount, BrokerUnreachedError
from minvar.trading.orders import Fill, Order, OrderStatus, StatusReport


@dataclass
class Ticket:
    order: Order
    left: Decimal
    status: OrderStatus = OrderStatus.WORKING

    @property
    def sign(self):
        return 1 if self.order.side.startswith("buy") else -1


class Venue:
    """Takes day orders, and fills them when told to."""

    def __init__(self, cash):
        self.cash, self.shares = Decimal(cash), defaultdict(Decimal)
        self.tickets, self.fills = {}, []
        self.refuses, self.down = set(), False

    @property
    def positions(self):
        return {symbol: shares for symbol, shares in self.shares.items() if shares}

    @property
    def live(self):
        return [ticket for ticket in self.tickets.values() if ticket.status == "working"]

    def take(self, order):
        assert order.client_order_id not in self.tickets, "an order came twice"
        ticket = self.tickets[order.client_order_id] = Ticket(order, order.quantity)
        if order.symbol in self.refuses or (order.side, order.symbol) in self.refuses:
            ticket.status = OrderStatus.REFUSED

    def trade(self, symbol, shares, price):
        self.shares[symbol] += shares
        self.cash -= shares * price

    def fill(self, ticket, quantity, price, day):
        self.trade(ticket.order.symbol, ticket.sign * quantity, price)
        name = ticket.order.client_order_id
        self.fills.append(Fill(name, f"e{len(self.fills)}", day, quantity, price))
        ticket.left -= quantity
        if not ticket.left:
            ticket.status = OrderStatus.FILLED

    def close(self):
        for ticket in self.live:
            ticket.status = OrderStatus.EXPIRED

    def reports(self, names=None):
        names = self.tickets.keys() if names is None else self.tickets.keys() & names
        unfilled = [name for name in sorted(names) if self.tickets[name].status != "filled"]
        fills = [fill for fill in self.fills if fill.client_order_id in names]
        return [*fills, *(StatusReport(name, self.tickets[name].status) for name in unfilled)]

    def plug_in(self, monkeypatch):
        """Makes it the broker `silent`, `polled`, or `open`, which also shows its books."""
        monkeypatch.setattr(Silent, "venue", self)
        for kind in (Silent, Polled, Open):
            name = kind.__name__
            monkeypatch.setitem(registry._BUILT_IN, name.lower(), f"{__name__}:{name}")
        return self


class Silent(Broker):
    reaches_real_account = False
    venue = None

    def reach(self):
        if self.venue.down:
            raise BrokerUnreachedError("The venue is down.")
        return self.venue

    def submit(self, batch):
        venue = self.reach()
        for order in batch.orders:
            venue.take(order)
        yield [StatusReport(order.client_order_id, OrderStatus.WORKING) for order in batch.orders]

    def cancel(self, batch):
        for ticket in self.reach().live:
            if ticket.order in batch.orders:
                ticket.status = OrderStatus.CANCELLED
        return ()


class Polled(Silent):
    can_poll = True

    def poll(self, orders, since):
        return self.reach().reports({order.client_order_id for order in orders})


class Open(Polled):
    def account(self):
        working = defaultdict(Decimal)
        for ticket in self.reach().live:
            working[ticket.order.symbol] += ticket.sign * ticket.left
        return BrokerAccount(self.venue.cash, self.venue.positions, working)
