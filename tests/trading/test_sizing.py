from decimal import Decimal as D

import pytest
from hypothesis import given
from hypothesis import strategies as st

from minvar.trading.account import Account
from minvar.trading.mandate import Sizing
from minvar.trading.sizing import band_notes, size_trades

PRICES = {"A": D(100), "B": D(30)}


def trades(targets, cash=10_000, positions=(), working=(), prices=PRICES, **sizing):
    account = Account(D(cash), decimals(positions), decimals(working))
    made = size_trades(targets, account, prices, account.value(prices), Sizing(**sizing))
    return [(trade.side, trade.symbol, trade.quantity) for trade in made]


def decimals(shares):
    return {symbol: D(count) for symbol, count in dict(shares).items()}


def test_signed_weights_give_long_and_short_value():
    assert trades({"A": 1.3, "B": -0.3}) == [("sell_short", "B", 100), ("buy", "A", 130)]


def test_float_noise_loses_no_share():
    assert trades({"A": 1 - 0.7000000000000002, "B": 0.0}) == [("buy", "A", 30)]


def test_an_account_on_target_trades_nothing():
    assert trades({"A": 0.7, "B": 0.3}, 0, {"A": 70, "B": 100}) == []


def test_crossing_zero_closes_first_and_then_opens():
    assert trades({"A": -0.3, "B": 1.3}, 8000, {"A": 50, "B": -100}) == [
        ("sell", "A", 50),
        ("sell_short", "A", 30),
        ("buy_to_cover", "B", 100),
        ("buy", "B", 433),
    ]


def test_working_orders_count_against_the_target():
    assert trades({"A": 1.0}, working={"A": 60}) == [("buy", "A", 40)]


def test_shares_on_order_are_neither_sold_nor_sold_twice():
    assert trades({"A": 0.2}, working={"A": 60}) == []
    assert trades({"A": -0.5}, 5000, {"A": 50}, {"A": -20}) == [("sell", "A", 30)]


def test_lots_round_down_but_an_odd_lot_can_be_closed():
    assert trades({"A": 0.0, "B": 1.0}, 6300, {"A": 37}, lot=100) == [
        ("sell", "A", 37),
        ("buy", "B", 300),
    ]


def test_fractions_are_held_long_but_never_short():
    assert trades({"A": -0.255, "B": 1.255}, fractional=True) == [
        ("sell_short", "A", 25),
        ("buy", "B", D("418.333333")),
    ]


@pytest.mark.parametrize("rule", [{"min_order_value": 250}, {"no_trade_band": "0.025"}])
def test_small_trades_are_left_undone_but_an_exit_is_not(rule):
    assert trades({"A": 0.97}, 100, {"A": 99}, **rule) == []
    assert trades({"A": 0.9}, 100, {"A": 99}, **rule) == [("sell", "A", 9)]
    assert trades({"B": 0.0}, 9970, {"B": 1}, **rule) == [("sell", "B", 1)]


def test_cash_that_a_band_leaves_idle_gets_a_note_but_that_of_rounding_none():
    def notes(cash, **sizing):
        return band_notes({"A": 0.5, "B": 0.5}, Account(D(cash)), PRICES, D(cash), Sizing(**sizing))

    (note,) = notes(10_000, no_trade_band="0.6")
    assert note.startswith("Because of the no-trade band, 10,000.00 (100.0% of equity) stays")
    assert notes(10_000, no_trade_band="0.05") == notes(390, no_trade_band="0.05") == []


def test_the_cash_buffer_stays_in_cash():
    assert trades({"A": 1.0}, cash_buffer="0.05") == [("buy", "A", 95)]


def test_limit_orders_reserve_cash_at_the_limit():
    (trade,) = size_trades(
        {"A": 1.0}, Account(D(10_000)), PRICES, D(10_000), Sizing(price_band="0.02")
    )
    assert (trade.limit_price, trade.quantity) == (102, 98)


@given(
    st.lists(
        st.tuples(st.integers(0, 50), st.integers(0, 400), st.integers(50, 90_000)), min_size=1
    ),
    st.integers(1, 20_000),
    st.builds(
        Sizing,
        lot=st.sampled_from([1, 10]),
        min_order_value=st.sampled_from([0, 900]),
        no_trade_band=st.sampled_from(["0", "0.05"]),
        cash_buffer=st.sampled_from(["0", "0.02"]),
        price_band=st.sampled_from([None, "0.03"]),
    ),
)
def test_a_long_only_account_never_overspends_or_oversells(assets, cash, sizing):
    total = sum(size for size, _, _ in assets) or 1
    targets = {str(n): size / total for n, (size, _, _) in enumerate(assets)}
    account = Account(D(cash), {str(n): D(held) for n, (_, held, _) in enumerate(assets) if held})
    prices = {str(n): D(cents) / 100 for n, (_, _, cents) in enumerate(assets)}
    left = account.cash
    for trade in size_trades(targets, account, prices, account.value(prices), sizing):
        left -= trade.side.sign * trade.quantity * trade.worst_price
        assert left >= 0 and trade.quantity > 0
        assert trade.side == "buy" or trade.quantity <= account.positions[trade.symbol]
