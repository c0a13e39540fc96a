"""Ten weeks of generated prices in which everything happens that a replay must survive."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

from minvar.trading.instruments import Instrument
from minvar.workflows.approval import approve, reject
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio, pause_portfolio, update_portfolio
from minvar.workflows.rulings import Rulings
from minvar.workflows.run import Request, run_portfolio, send_orders
from minvar.workflows.statements import Statement, import_positions, transfer
from tests.desk import REAL_LIMITS, Desk, describing, make_prices

SYMBOLS = ("AAA", "BBB", "CCC", "DDD", "EEE")
CONSTRAINED = {
    "constraints.long_only": True,
    "constraints.max_weight": 0.45,
    "constraints.max_turnover": 0.9,
    "sizing.fractional": True,
}
EVERY = 8
FIRST_ROW, SPLIT_ROW, DIVIDEND_ROW = 30, 42, 44
LAST_ROW = FIRST_ROW + 6 * EVERY
CORRECTED_DAY = date(2024, 2, 7)
CLOSURE = date(2024, 4, 5)
_COMMON = {"strategy.window": 20, "every": str(EVERY - 1), "symbols": SYMBOLS[:4]}


class Market(Desk):
    """Feeds traded closes: BBB splits two for one, AAA pays a dividend, and one day is shut."""

    def __init__(self, service, clock, row=FIRST_ROW):
        prices = make_prices(symbols=SYMBOLS)
        prices.iloc[SPLIT_ROW:, 1] = (prices.iloc[SPLIT_ROW:, 1] / 2).round(2)
        super().__init__(service, clock, prices, row, name="filed")

    def feed(self, table, **options):
        rows = (
            table.drop(CLOSURE, errors="ignore")
            .rename_axis(columns="symbol")
            .stack()
            .to_frame("close")
        )
        days = self.prices.index
        rows["split"] = [2 if key == (days[SPLIT_ROW], "BBB") else 1 for key in rows.index]
        rows["dividend"] = [0.5 * (key == (days[DIVIDEND_ROW], "AAA")) for key in rows.index]
        return super().feed(rows.to_csv(), **options)


def live_through(service, clock, paper):
    """Run the `paper` portfolios (settings by name), beside `filed`, which a person tends."""
    market = Market(service, clock)
    for name, settings in paper.items():
        create_portfolio(service, name, Decimal(100_000), _COMMON | settings)
    by_hand = {"broker": "file", "approval": "manual", "unreported_orders": "unfilled"}
    market.create(_COMMON | REAL_LIMITS | by_hand)
    for change, tend in (
        (None, _reject_then_correct_a_fill),
        (_correct_a_return, _leave_orders_working),
        (_take_over_positions, _fill),
        (_change_universe, _block),
        (_change_settings, _fill),
        (None, _fill),
    ):
        if change:
            change(market, paper)
        for name in [*paper, market.name]:
            _decide(market, name)
        tend(market)
        market.next_day(EVERY)
    pause_portfolio(service, market.name, reason="the story ends")
    return market


def _decide(market, name, again=False):
    outcome = run_portfolio(market.service, name, Request(again=again))
    assert outcome.result == "decided", outcome


def _approve(market):
    approve(market.service.acting_as("approver"), market.name, "looks right")
    send_orders(market.service, market.name)


def _fill(market):
    _approve(market)
    market.fill_all()


def _reject_then_correct_a_fill(market):
    reject(market.service.acting_as("approver"), market.name, "wait for the deposit")
    transfer(market.service, market.name, Decimal(5_000))
    _decide(market, market.name, again=True)
    _approve(market)
    order = market.orders()[0]
    market.report(market.fill(order, 5, "first", fee=Decimal("1.5")))
    market.report(market.fill(order, 4, "mended", replaces="first"))
    market.fill_all()


def _leave_orders_working(market):
    """They time out, and so the rebalance is incomplete."""
    _approve(market)
    market.report(market.fill(market.orders()[0], 1))


def _block(market):
    """The waiting proposal expires, the next is blocked, and the third goes through."""
    for most in (1, REAL_LIMITS["limits.order_value"]):
        update_portfolio(market.service, market.name, {"limits.order_value": most})
        _decide(market, market.name, again=True)
    _fill(market)


def _correct_a_return(market, paper):
    Rulings(market.service, "a bad print").replace_return("CCC", CORRECTED_DAY, 0.05)


def _take_over_positions(market, paper):
    shares = {"AAA": Decimal(300), "BBB": Decimal(500), "OLD": Decimal(40)}
    statement = Statement("statement.csv", shares, Decimal(40_000), {"OLD": Decimal("12.5")})
    for name in paper:
        import_positions(market.service, name, statement, market.prices.index[SPLIT_ROW - 1])


def _change_universe(market, paper):
    for name in [*paper, market.name]:
        update_portfolio(market.service, name, {}, add=["EEE"], remove=["DDD"])


def _change_settings(market, paper):
    ingest(market.service, describing(Instrument("AAA", lot=Decimal(5), sector="Energy")))
    for name in paper:
        update_portfolio(
            market.service, name, {"strategy.window": 25, "sizing.cash_buffer": "0.02"}
        )
    update_portfolio(market.service, market.name, {"strategy.name": "non-overlapping"})
    settings = market.service.settings.model_copy(update={"closures": (CLOSURE,)})
    market.service = replace(market.service, settings=settings)
