"""Whatever happens in whatever order, the books add up and no order is new twice."""

import shutil
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from minvar.errors import ConflictError
from minvar.settings import Settings
from minvar.workflows.approval import approve, reject
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.service import Service
from minvar.workflows.statements import transfer
from tests.brokers.alpaca_server import AlpacaServer
from tests.desk import REAL_LIMITS, SYMBOLS, Desk, make_prices
from tests.support import FakeClock


class Crash(BaseException):
    """Passes through every handler, as a kill would."""


class Trading(RuleBasedStateMachine):
    def __init__(self, template, seen):
        super().__init__()
        self.seen = seen
        self.clock, self.folder = FakeClock(), Path(tempfile.mkdtemp())
        self.url = str(shutil.copy(template, self.folder))
        self.broker = AlpacaServer(100_000, self.clock).__enter__()
        # A broker that would take a repeated id as a new order, so that a resend shows.
        self.broker.unique_ids = False
        self.broker.fill_share = 0
        self.desk = Desk(self.open(), self.clock, make_prices(200))

    def open(self):
        given = Settings(database_url=self.url, credentials={"alpaca": self.broker.credentials})
        return Service.open(given, "tester", self.clock)

    @initialize(approval=st.sampled_from(["auto", "manual"]), long_only=st.booleans())
    def create(self, approval, long_only):
        own = {"approval": approval, "constraints.long_only": long_only, "strategy.name": "sample"}
        broker = {"broker": "alpaca", "broker_options": self.broker.options}
        self.desk.create(REAL_LIMITS | own | broker | {"every": "2", "strategy.window": 8})
        self.prices_arrive(0)

    @rule(days=st.sampled_from([1, 2, 4]))
    def prices_arrive(self, days):
        self.desk.next_day(days)
        self.broker.prices.update(self.desk.prices.loc[self.desk.day].to_dict())
        self.run()

    @rule()
    def run(self):
        outcome = self.desk.run()
        assert "unexpected" not in outcome.message

    @rule(yes=st.sampled_from([True, True, True, False]))
    def operator_answers(self, yes):
        with suppress(ConflictError):
            (approve if yes else reject)(self.desk.service, "core", "because")
        self.run()

    @precondition(lambda self: self.broker.open_orders())
    @rule(part=st.sampled_from([0.3, 1, 1]), how_many=st.integers(1, 4))
    def orders_fill(self, part, how_many):
        for order in self.broker.open_orders()[:how_many]:
            left = order["qty"] - order["filled_qty"]
            self.broker.fill(order["client_order_id"], max(1, int(float(left) * part)))
        self.run()

    @rule(symbols=st.sets(st.sampled_from(SYMBOLS), max_size=1), down=st.booleans())
    def broker_refuses_or_fails(self, symbols, down):
        self.broker.refuse, self.broker.down = dict.fromkeys(symbols, "no"), down
        self.run()
        self.broker.down = False

    @rule()
    def a_reply_is_lost(self):
        self.broker.fail_after = [504]

    @rule(commits=st.integers(1, 8))
    def crash_and_restart(self, commits):
        """A day passes, an approval is given, and the process dies in place of some commit."""
        self.desk.next_day()
        database, left = self.desk.service.database, iter(range(commits))
        write = database.write

        def doomed(*arguments):
            if next(left, None) is None:
                raise Crash
            return write(*arguments)

        database.write = doomed
        with suppress(Crash, ConflictError):
            self.desk.run()
            approve(self.desk.service, "core")
            self.desk.run()
        database.close()
        self.desk.service = self.open()

    @rule(amount=st.integers(1, 5000))
    def cash_is_paid_in(self, amount):
        self.broker.cash += amount
        transfer(self.desk.service, "core", Decimal(amount))

    @rule()
    def pause_for_a_run(self):
        before = self.broker.accepted.total()
        pause_portfolio(self.desk.service, "core")
        self.run()
        pause_portfolio(self.desk.service, "core", False)
        assert self.broker.accepted.total() == before

    @invariant()
    def books_equal_the_ledger_and_no_order_is_new_twice(self):
        shares, ledger, account = defaultdict(Decimal), self.desk.ledger(), self.desk.account()
        for entry in ledger:
            shares[entry.symbol] += entry.shares
        assert account.positions == held(shares)
        assert account.cash == sum(entry.cash for entry in ledger)
        assert set(self.broker.accepted.values()) <= {1}

    def teardown(self):
        try:
            pause_portfolio(self.desk.service, "core")
            self.run()
            assert self.desk.account().positions == held(self.broker.positions)
            assert self.desk.account().cash == self.broker.cash
            self.seen.update(self.desk.statuses())
        finally:
            self.desk.service.close()
            self.broker.__exit__(None, None, None)
            shutil.rmtree(self.folder)


def held(shares):
    return {symbol: count for symbol, count in shares.items() if count}


@pytest.mark.long
def test_books_add_up_and_match_the_brokers(migrated_sqlite):
    seen = Counter()
    run_state_machine_as_test(
        lambda: Trading(migrated_sqlite, seen),
        # Shrinking a failure would take five minutes.
        settings=settings(max_examples=12, stateful_step_count=25, phases=[Phase.generate]),
    )
    assert {"settled", "incomplete", "expired"} <= set(seen), seen
