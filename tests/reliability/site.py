"""An installation: a database, folders, stand-in brokers, a feed of prices, and daemons."""

from collections import Counter
from contextlib import ExitStack, chdir, contextmanager
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import func, select

from minvar.formats import write_atomically
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.table import ReadOptions
from minvar.settings import Settings
from minvar.store import tables
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.service import Service
from tests.brokers.alpaca_server import AlpacaServer
from tests.brokers.fix_server import FixServer, make_certificate
from tests.brokers.webhook_server import WebhookReceiver
from tests.desk import REAL_LIMITS, make_prices
from tests.reliability.counterparties import Consumer
from tests.reliability.processes import PATIENCE, DaemonProcess, Options, SharedClock, wait_until

CASH = 1_000_000
BROKERS = ("paper", "file", "webhook", "alpaca", "fix")


@contextmanager
def open_site(folder, url, prices=None, **settings):
    with ExitStack() as stack:
        yield Site(stack, folder, url, make_prices() if prices is None else prices, settings)


class Site:
    """The clock stands on the evening of `prices.index[row]`. Prices go through the inbox."""

    def __init__(self, stack, folder, url, prices, settings):
        self.folder, self.prices, self._stack = folder, prices, stack
        self.row = self._fed = 0
        self.clock, self.daemons = SharedClock(), []
        self.alpaca = stack.enter_context(AlpacaServer(CASH, self.clock))
        self.alpaca.unique_ids = False
        self.receiver = stack.enter_context(WebhookReceiver(clock=self.clock))
        folder.mkdir(exist_ok=True)
        self.fix = stack.enter_context(FixServer(self.clock, make_certificate(folder)))
        self.fix.fills_at_once = False
        self.settings = self._settings({"database_url": url, **settings})
        self.consumer = Consumer(self.settings.outbox, self.receiver)
        self.service = Service.open(self.settings, "operator", self.clock)
        stack.callback(self.service.close)
        self.move_to(30)

    def _settings(self, given):
        defaults = {
            "inbox": self.folder / "inbox",
            "outbox": self.folder / "outbox",
            "credentials": {
                "alpaca": self.alpaca.credentials,
                "webhook": self.receiver.credentials,
                "fix": self.fix.credentials,
            },
            "inbox_quiet_seconds": 0.01,
            # So that no poll covers up work that a daemon has lost sight of.
            "poll_seconds": 3600,
            "lock_timeout_seconds": PATIENCE,
            "port": 0,
        }
        defaults["inbox"].mkdir(parents=True)
        with chdir(self.folder):
            return Settings(**defaults | given)

    @property
    def day(self):
        return self.prices.index[self.row]

    def create(self, name, broker="paper", settings=None):
        mandate = {"strategy.window": 20, "every": "daily", "approval": "auto", "broker": broker}
        options = {"alpaca": self.alpaca.options, "fix": self.fix.options, "webhook": {}}
        if broker in options:
            mandate["broker_options"] = options[broker] | {"timeout": "300"}
        create_portfolio(
            self.service, name, Decimal(CASH), REAL_LIMITS | mandate | (settings or {})
        )

    def move_to(self, row):
        self.row = row
        for server in (self.alpaca, self.fix):
            server.prices.update(self.prices.iloc[row].to_dict())
        self.clock.set(self.service.calendar().close(self.day) + timedelta(hours=1))

    def feed(self):
        write_atomically(self.settings.inbox / f"{self.day}.csv", self._new_prices())

    def store_prices(self):
        """As `minvar ingest` does, with no daemon."""
        table = read_market_bytes(self._new_prices().encode(), "prices.csv", ReadOptions())
        ingest(self.service, table)

    def _new_prices(self):
        first, self._fed = self._fed, self.row
        return self.prices.iloc[first : self.row + 1].to_csv()

    def next_day(self):
        self.move_to(self.row + 1)
        self.feed()

    def start(self, **options):
        log = self.folder / f"daemon-{len(self.daemons)}.log"
        daemon = DaemonProcess(self.settings, self.clock, log, Options(**options))
        self._stack.callback(daemon.kill)
        self.daemons.append(daemon)
        return daemon

    def rows(self, query):
        with self.service.database.read() as connection:
            return [tuple(row) for row in connection.execute(query)]

    def statuses(self):
        """Of today's decisions."""
        decisions = tables.decisions.c
        query = select(decisions.status, func.count()).where(decisions.day == self.day)
        return Counter(dict(self.rows(query.group_by(decisions.status))))

    def failures(self):
        portfolios = tables.portfolios.c
        query = select(portfolios.name, portfolios.failure).where(portfolios.failure.is_not(None))
        return dict(self.rows(query))

    def is_settled(self, portfolios):
        """Fill what has been sent, and tell whether today's work is done."""
        inbox_is_empty = not any(self.settings.inbox.glob("*.csv"))
        is_done = inbox_is_empty and self.statuses()["settled"] >= portfolios
        # Last, so that a day that is done leaves no file behind.
        self.consumer.trade(self.service)
        self.fix.fill_all()
        return is_done

    def settle(self, portfolios):
        self.wait_until(lambda: self.is_settled(portfolios))

    def wait_until(self, condition):
        return wait_until(condition, lambda: self.daemons[-1].log.read_text()[-3000:])

    def accepted(self):
        """How often the brokers outside took each order."""
        with self.alpaca.lock, self.receiver.lock, self.fix.lock:
            takers = (self.alpaca, self.receiver, self.fix, self.consumer)
            return sum((taker.accepted for taker in takers), Counter())
