"""Whatever happens to an account, "ok" is true, and the advice of status leads back to it."""

import random
import re
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from functools import partial
from pathlib import Path

import pytest

from minvar.errors import ConflictError
from minvar.formats import to_csv
from minvar.marketdata.calendar import get_calendar
from minvar.store.decisions import latest_decision, weights_of
from minvar.trading.orders import Fill
from minvar.trading.states import ADOPTED
from minvar.workflows.approval import approve, cancel_rebalance, reject
from minvar.workflows.portfolios import (
    close_portfolio,
    pause_portfolio,
    reopen_portfolio,
    update_portfolio,
)
from minvar.workflows.service import Service
from minvar.workflows.statements import Statement, import_positions, transfer
from minvar.workflows.verify import verify
from tests.cli.invoking import minvar
from tests.desk import SYMBOLS, Desk, make_prices
from tests.workflows.venue import Venue

STEPS, PATIENCE = 30, 25
LONG_SHORT = dict(zip(SYMBOLS, (0.8, 0.7, -0.3, -0.2), strict=True))
STRATEGIES = [
    {"strategy.name": "target", "constraints.long_only": True},
    {"strategy.name": "target", "strategy.target": LONG_SHORT, "constraints.max_gross": 2.0},
    {"strategy.name": "sample", "constraints.max_gross": 1.8},
    {"strategy.name": "adaptive", "every": "auto", "method_revision": 2},
]
UPDATES = [
    {"sizing.cash_buffer": "0.2"},
    {"sizing.cash_buffer": "0"},
    {"sizing.no_trade_band": "0.02"},
    {"sizing.wait_for_cash": False},
    {"constraints.max_gross": 1.4},
    {"order_days": 1},
]


class Life:
    """A portfolio, the real account behind it, and a person who is careless but never lies."""

    def __init__(self, service, clock, venue, seed):
        self.chance = chance = random.Random(seed)
        self.venue, self.diary = venue, []
        self.desk = Desk(service, clock, make_prices(260, seed=seed))
        self.broker = ("silent", "polled", "open")[seed % 3]
        settings = {
            "broker": self.broker,
            "approval": chance.choice(["auto", "manual"]),
            "every": chance.choice(["3", "monthly", "yearly"]),
            "method_revision": chance.choice([1, 2, 2]),
            "doubts": "set-aside",
        }
        self.diary.append(settings | STRATEGIES[seed % 4])
        self.desk.create(self.diary[0], venue.cash)
        self.on = partial(self.attempt, service, "core")
        self.run()

    def live(self):
        events = [self.a_day_passes] * 5 + [self.someone_reports, self.someone_answers] * 2
        events += [self.cash_moves, self.someone_trades_by_hand, self.the_broker_turns]
        events += [self.someone_intervenes] * 2 + [self.follow_the_advice]
        for event in [*self.chance.choices(events, k=STEPS), self.follow_the_advice]:
            self.diary.append(event.__name__)
            event()
            self.checked_status()
        assert verify(self.desk.service).ok

    @staticmethod
    def attempt(service, name, command, *arguments, **options):
        with suppress(ConflictError):
            command(service, name, *arguments, **options)
            return True
        return False

    def price(self, symbol):
        return Decimal(str(self.desk.prices.loc[self.desk.day, symbol]))

    def run(self, **request):
        outcome = self.desk.run(**request)
        self.diary.append(f"  run: {outcome.message}")
        assert "unexpected" not in outcome.message
        if outcome.decision_id and self.desk.decision().status != "blocked":
            kept = self.desk.portfolio().mandate.constraints.do_not_trade
            sized_from = {s: row.held_shares for s, row in self.desk.weights().items()}
            for symbol in set(SYMBOLS).difference(kept):
                assert sized_from.get(symbol, 0) == self.venue.shares[symbol]

    # What happens

    def a_day_passes(self, parts=(0, 0.4, 1, 1, 1, 1)):
        desk, venue = self.desk, self.venue
        session = desk.prices.index[desk.row + 1]
        desk.clock.now = get_calendar().close(session) - timedelta(hours=2)
        met = []
        while tickets := [ticket for ticket in venue.live if ticket not in met]:
            for ticket in tickets:
                if quantity := Decimal(int(float(ticket.left) * self.chance.choice(parts))):
                    venue.fill(ticket, quantity, self.price(ticket.order.symbol), session)
            met += tickets
            if self.broker != "silent":
                self.run()
        venue.close()
        desk.next_day()
        self.run()

    def someone_reports(self):
        reports = self.venue.reports()
        self.desk.report(*(report for report in reports if self.chance.random() < 0.8))

    def someone_answers(self):
        self.on(self.chance.choice([approve, approve, approve, reject]), "because")
        self.run()

    def cash_moves(self):
        amount = self.chance.choice([-15_000, -4_000, -60, 500, 8_000, 40_000])
        if self.on(transfer, Decimal(abs(amount)), withdraw=amount < 0):
            self.venue.cash += amount

    def someone_trades_by_hand(self):
        venue, symbol = self.venue, self.chance.choice(SYMBOLS)
        shares = self.chance.choice([-venue.shares[symbol], Decimal(3), Decimal(250)])
        venue.trade(symbol, shares, self.price(symbol))
        if self.broker == "open" and not venue.down and self.desk.status().state == "ok":
            self.a_day_passes()
        elif not self.on(import_positions, Statement("statement", venue.positions, venue.cash)):
            venue.trade(symbol, -shares, self.price(symbol))

    def the_broker_turns(self):
        symbol = self.chance.choice(SYMBOLS)
        self.venue.refuses = self.chance.choice([set(), {symbol}, {("sell_short", symbol)}])
        self.venue.down = self.chance.random() < 0.25

    def someone_intervenes(self):
        portfolio = self.desk.portfolio()
        command, *arguments = self.chance.choice(
            [
                (cancel_rebalance, "no"),
                (cancel_rebalance, "no"),
                (pause_portfolio, not portfolio.paused),
                (update_portfolio, self.chance.choice(UPDATES)),
                (reopen_portfolio if portfolio.closed else close_portfolio,),
            ]
        )
        self.diary.append(f"  {command.__name__} {arguments}")
        self.on(command, *arguments)
        self.run(again=self.chance.random() < 0.3)

    # What must hold

    def checked_status(self):
        status, venue, desk = self.desk.status(), self.venue, self.desk
        self.diary.append(f"  {desk.day} {status.state}: {status.message}")
        if status.level or status.state not in ("ok", "closed"):
            return status
        account, mandate = desk.account(), desk.portfolio().mandate
        assert (account.positions, account.cash, venue.live) == (venue.positions, venue.cash, [])
        values = {symbol: float(n * self.price(symbol)) for symbol, n in venue.positions.items()}
        equity = sum(values.values(), float(venue.cash))
        assert float(venue.cash) >= -0.001 * equity - 300 * (mandate.method_revision == 1)
        if status.state == "closed":
            assert values.keys() <= set(mandate.constraints.do_not_trade)
            return status
        gross = sum(map(abs, values.values())) / equity
        assert gross <= 1.2 * (mandate.constraints.max_gross or gross)
        if adopted := desk.read(latest_decision, desk.portfolio().id, ADOPTED):
            buffers = (float(one.sizing.cash_buffer) for one in (mandate, adopted.mandate))
            buffer, invested = next(buffers), 1 - next(buffers)
            assert float(venue.cash) / equity <= 1.3 * buffer + 0.04 + 4 * float(
                mandate.sizing.no_trade_band
            )
            rows = desk.read(weights_of, adopted.id)
            gaps = [values.get(r.symbol, 0) / equity - r.target_weight * invested for r in rows]
            assert sum(map(abs, gaps)) <= 0.35 * max(1, gross)
        return status

    def follow_the_advice(self):
        """With nothing but the printed commands, and time. A refusal may be for good."""
        self.venue.down = False
        for _ in range(PATIENCE):
            status = self.checked_status()
            if not status.level and status.state in ("ok", "closed"):
                return
            advised = re.findall("`minvar (.*?)`", status.message)
            commands = [c for c in map(self.as_typed, dict.fromkeys(advised)) if c]
            if ways := [c for c in commands if "import" in c or "--confirm" in c]:
                commands = [self.chance.choice(ways)]
            for command in commands:
                self.diary.append(f"  $ {command}")
                with suppress(ConflictError):
                    minvar(command, exit_code=None)
            if self.venue.live or self.desk.status().message == status.message:
                self.a_day_passes(parts=[1])
        pytest.fail("The advice leads nowhere.")

    def as_typed(self, command):
        """None for a command that would not be true, or that would not move anything on."""
        venue, books = self.venue, self.desk.account()
        if command.startswith(("orders", "reject", "portfolio reopen")):
            return None
        if "--confirm" in command:
            is_true = not venue.live and (books.positions, books.cash) == (
                venue.positions,
                venue.cash,
            )
            return command if is_true else None
        if command.startswith("portfolio update") and not (venue.refuses or "--upgrade" in command):
            return None
        if command.startswith("fills import"):
            header = [
                "client_order_id",
                "execution_id",
                "trade_date",
                "quantity",
                "price",
                "status",
            ]
            rows = [
                [getattr(one, name, "") for name in header]
                for one in venue.reports()
                if isinstance(one, Fill) or one.status != "working"
            ]
            Path("fills.csv").write_text(to_csv(header, rows))
            return command.replace("FILE", "fills.csv") if rows else None
        if command.startswith("positions import") and "FILE" in command:
            held = dict.fromkeys(SYMBOLS, 0) | venue.positions
            Path("held.csv").write_text(to_csv(["symbol", "shares"], held.items()))
            return command.replace("FILE", f"held.csv --cash={venue.cash}")
        if command.startswith("deposit"):
            amount = max(Decimal(1_000), -venue.cash)
            venue.cash += amount
            return command.replace("AMOUNT", str(amount))
        return command


@pytest.mark.parametrize("seed", range(4))
def test_ok_means_a_sound_account_and_advice_leads_back_to_ok(
    open_service, sqlite_url, clock, monkeypatch, seed
):
    life = Life(open_service(sqlite_url), clock, Venue(100_000).plug_in(monkeypatch), seed)
    monkeypatch.setattr(Service, "open", partial(Service.open, clock=clock))
    try:
        life.live()
    finally:
        print(*life.diary, sep="\n")
