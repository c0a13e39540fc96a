"""Decisions within what the stand-in for Alpaca will take. It refuses any order beyond that."""

from decimal import Decimal

import pytest

from minvar.workflows.replay import replay
from minvar.workflows.statements import broker_statement, import_positions
from tests.desk import SYMBOLS

SHORT_DDD = {"AAA": 0.6, "BBB": 0.4, "CCC": 0.4, "DDD": -0.4}
FIXED = {"strategy.name": "target", "strategy.target": SHORT_DDD}


@pytest.fixture(autouse=True)
def _listed(alpaca):
    alpaca.list_assets(*SYMBOLS)


def take_over(desk, settings, **shares):
    desk.alpaca.positions.update({symbol: Decimal(n) for symbol, n in shares.items()})
    desk.create(settings)
    import_positions(desk.service, "core", broker_statement(desk.service, "core"))


def settle(desk):
    """Returns the notes of a rebalance of which no order was refused, and which replays."""
    notes = " ".join(desk.run().notes)
    assert desk.statuses() == ["settled"] and replay(desk.service).ok
    return notes


@pytest.mark.parametrize("revision", [1, 2])
def test_a_short_that_cannot_be_borrowed_is_kept_and_not_raised(desk, alpaca, revision):
    alpaca.list_assets("DDD", borrow_status="hard_to_borrow")
    take_over(desk, FIXED | {"method_revision": revision}, DDD=-37)
    assert "no short is opened or raised in: DDD" in settle(desk)
    assert alpaca.positions["DDD"] == -37
    assert not desk.portfolio().mandate.constraints.bounds


def test_a_small_account_opens_no_short(desk, alpaca):
    alpaca.cash = Decimal(1900)
    desk.create(FIXED, cash=1900)
    assert "an account worth 2,000" in settle(desk)
    assert min(alpaca.positions.values()) > 0


def test_what_is_not_tradable_is_kept_inside_the_universe_and_outside(desk, alpaca):
    alpaca.list_assets("AAA", tradable=False)
    alpaca.list_assets("DDD", status="inactive")
    take_over(desk, {"strategy.name": "target", "symbols": SYMBOLS[:3]}, AAA=10, DDD=-200)
    assert "kept as held: AAA, DDD" in settle(desk)
    assert (alpaca.positions["AAA"], alpaca.positions["DDD"]) == (10, -200)
    owed = 200 * alpaca.price("DDD")
    assert abs(alpaca.cash - owed) < 200


def test_orders_keep_to_each_assets_fractions_and_increments(desk, alpaca):
    alpaca.list_assets("AAA", fractionable=False)
    alpaca.list_assets("BBB", min_order_size="25", min_trade_increment="10")
    desk.create({"strategy.name": "target", "sizing.fractional": True})
    notes = settle(desk)
    assert "whole shares, as the broker asks: AAA" in notes and "BBB (30)" in notes
    assert alpaca.positions["CCC"] % 1 and desk.decision().mandate.sizing.min_order_value == 1
    assert [request.path for request in alpaca.requests].count("/v2/assets") == 1


def test_limit_orders_are_for_whole_shares_and_on_the_tick(desk, alpaca):
    alpaca.list_assets(*SYMBOLS, price_increment="0.25")
    limits = {"sizing.fractional": True, "sizing.price_band": "0.01"}
    desk.create({"strategy.name": "target"} | limits)
    notes = settle(desk)
    assert "no limit order for a fraction" in notes and "the broker's ticks" in notes


def test_a_blocked_account_makes_no_decision(desk, alpaca):
    desk.create()
    alpaca.blocked = True
    assert "may not trade (trading_blocked)" in desk.run().message
    alpaca.blocked = False
    settle(desk)
