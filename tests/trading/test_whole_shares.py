from dataclasses import replace
from decimal import Decimal as D

import numpy as np
import pytest

from minvar.estimation.spec import Constraints
from minvar.trading.account import Account
from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Sizing
from minvar.trading.sizing import cost_of, spare_cash
from minvar.trading.whole_shares import fit_trades, order_can_mend_cash
from tests.trading.sizing_cases import Case, first_purchase, rebalance

TEN = "ABCDEFGHIJ"
TENTHS = dict.fromkeys(TEN, 0.1)
BANDS = [{"no_trade_band": "0.05"}, {"min_order_value": 3000}]
LARGE = {"sizes": (20, 60), "cash_each": [200_000]}


def case(targets, cash, held=(), prices=(), working=(), limits=(), kept="", **sizing):
    """Shares cost 100 unless told, and move alike. `kept` are in the universe, but get no order."""
    symbols = sorted({*targets, *kept} - {"OUT"})
    prices = dict.fromkeys([*targets, *kept], 100) | dict(prices)
    account = Account(D(cash), decimals(held), decimals(working))
    covariance = (np.eye(len(symbols)) + 0.5) / 10_000
    constraints = Constraints(**dict(limits))
    return Case(
        targets, account, decimals(prices), Sizing(**sizing), symbols, covariance, constraints
    )


def decimals(numbers):
    return {symbol: D(str(number)) for symbol, number in dict(numbers).items()}


def orders(case):
    changes = {}
    for trade in case.fit().trades:
        changes[trade.symbol] = changes.get(trade.symbol, 0) + trade.side.sign * trade.quantity
    return changes


def group(members, low, high):
    return {"group_limits": {"g": (low, high)}, "sectors": dict.fromkeys(members, "g")}


def test_the_rest_of_the_cash_goes_to_the_largest_shortfalls():
    prices = {symbol: 510 + 10 * i for i, symbol in enumerate("ABCDE")}
    small = case(dict.fromkeys("ABCDE", 0.2), 5000, prices=prices)
    assert orders(small) == {"A": 2, "B": 2, "C": 2, "D": 2, "E": 1}
    assert small.fit().notes == [
        "250.00 (5.0% of equity) stays in cash: the least order takes 510.00."
    ]


@pytest.mark.parametrize("twin", "BC")
def test_a_share_that_is_too_dear_is_made_up_for_by_one_that_moves_with_it(twin):
    small = case({"A": 0.2, "B": 0.4, "C": 0.4}, 1000, prices={"A": 900})
    pair = [0, small.symbols.index(twin)]
    covariance = np.eye(3)
    covariance[pair, pair[::-1]] = 0.95
    assert orders(replace(small, covariance=covariance)) == {"B": 4, "C": 4} | {twin: 6}


@pytest.mark.parametrize("variance", [0, 1e-30, 1e-4])
@pytest.mark.parametrize("noise", [0, 1e-15, -1e-15])
def test_a_tie_goes_the_same_way_whatever_the_noise(variance, noise):
    tied = case({"A": 1 / 3 - noise, "B": 1 / 3, "C": 1 / 3 + noise}, 1000)
    covariance = np.full((3, 3), variance) + np.diag([abs(noise), 0, 0])
    assert orders(replace(tied, covariance=covariance)) == {"A": 4, "B": 3, "C": 3}


def test_fractions_are_rounded_down_and_reach_the_target():
    fractions = case({"A": 0.3, "B": 0.7}, 10_000, prices={"B": 30}, fractional=True)
    assert orders(fractions) == {"A": 30, "B": D("233.333333")}


def test_each_instrument_keeps_its_own_lot():
    mixed = case(dict.fromkeys("ABCD", 0.25), 90_200, fractional=True, lots={"B": 15})
    facts = {"A": Instrument("A", lot=D(100)), "C": Instrument("C", fractional=False)}
    bought = orders(replace(mixed, instruments=facts))
    assert (bought["A"], bought["B"] % 15, bought["C"] % 1) == (200, 0, 0)
    assert 893 < sum(bought.values()) <= 902


def test_an_odd_lot_changes_by_whole_lots_or_is_closed():
    odd = case({"A": 0.0, "B": 1.0}, 16_300, {"A": 37, "B": 45}, lot=100)
    assert orders(odd) == {"A": -37, "B": 200}


def test_crossing_zero_closes_first_and_then_opens():
    crossing = case({"A": -0.3, "B": 1.3}, 8000, {"A": 50, "B": -30})
    assert [(t.side, t.symbol, t.quantity) for t in crossing.fit().trades] == [
        ("sell", "A", 50),
        ("sell_short", "A", 30),
        ("buy_to_cover", "B", 30),
        ("buy", "B", 130),
    ]


def test_working_orders_count_and_are_not_undone():
    assert orders(case({"A": 1.0}, 10_000, working={"A": 60})) == {"A": 40}
    assert orders(case({"A": 0.2, "B": 0.8}, 10_000, working={"A": 60})) == {"B": 40}
    selling = case({"A": -0.5, "B": 1.5}, 5000, {"A": 50}, working={"A": -20})
    assert orders(selling) == {"A": -30, "B": 100}


def test_working_and_new_orders_reserve_cash_at_their_limits():
    assert orders(case({"A": 1.0}, 10_000, working={"A": 60}, price_band="0.02")) == {"A": 38}


def test_not_even_the_smallest_amount_is_overspent():
    assert orders(case({"A": 1.0}, "9999.9999999999")) == {"A": 99}


def test_a_buffer_of_everything_sells_everything():
    one = case({"A": 1.0}, 50, {"A": 7})
    closing = replace(one, sizing=Sizing(cash_buffer=1))
    (trade,) = fit_trades(*closing.arguments, one.symbols, one.covariance, one.region).trades
    assert (trade.side, trade.quantity) == ("sell", 7)


def test_a_holding_outside_the_universe_is_closed_whatever_the_band():
    assert orders(case({"A": 1.0, "OUT": 0.0}, 0, {"A": 99, "OUT": "0.5"}, **BANDS[0])) == {
        "OUT": D("-0.5")
    }


def test_a_holding_that_gets_no_order_counts_for_its_group():
    targets, limits = {"A": 0.19, "B": 0.61}, group("AK", None, 0.39)
    assert orders(case(targets, 800, {"K": 2}, kept="K")) == {"A": 2, "B": 6}
    assert orders(case(targets, 800, {"K": 2}, kept="K", limits=limits)) == {"A": 1, "B": 7}


def test_rounding_passes_neither_a_bound_nor_the_gross_cap():
    assert orders(case({"A": 0.58, "B": 0.42}, 1000, limits={"max_weight": 0.58}))["A"] == 5
    levered = case({"A": 1.28, "B": -0.28}, 1000, limits={"max_gross": 1.56})
    assert orders(levered) == {"A": 12, "B": -2}


def test_a_short_at_its_bound_is_not_raised_even_for_missing_cash():
    held, limits = {"K": 150, "S": -10}, {"bounds": {"S": (-0.1, None)}}
    stuck = case({"S": -0.1}, -4000, held, kept="K", limits=limits).fit()
    assert stuck == (
        [],
        ["Cash stays short by 4,000.00 (40.0% of equity): nothing more can be sold."],
    )


def test_a_member_without_a_target_stands_in_to_keep_a_groups_floor():
    limits = group("AB", 0.2, 0.3)
    small = case({"A": 0.2, "B": 0.0, "C": 0.8}, 1000, prices={"A": 900}, limits=limits)
    assert orders(small) == {"B": 2, "C": 8}
    assert orders(small.filled(small.fit().trades)) == {}


def test_a_group_that_lots_cannot_keep_gets_the_nearest_total_and_a_note():
    small = case({"A": 0.16, "B": 0.16, "C": 0.68}, 1000, limits=group("AB", 0.32, 0.33))
    assert orders(small)["C"] == 7
    assert small.fit().notes[0].startswith("The group limit on A, B is missed by 2% of equity")


def test_a_share_above_the_max_weight_is_not_held_and_gets_a_note():
    small = case(TENTHS, 10_000, prices={"A": 1500}, limits={"max_weight": 0.1})
    assert orders(small) == dict.fromkeys(TEN[1:], 10)
    assert small.fit().notes == [
        "1,000.00 (10.0% of equity) stays in cash: "
        "any further purchase would pass a bound or a limit.",
        "Not held, as the least order is above the max weight: A.",
    ]


def test_rounding_trades_no_more_than_the_turnover_cap():
    free = case({"A": 0.78, "B": 0.22}, 0, {"A": 5, "B": 5})
    assert orders(free) == {"A": 3, "B": -3}
    assert orders(replace(free, constraints=Constraints(max_turnover=0.56))) == {"A": 2, "B": -2}


def test_a_band_wider_than_every_target_does_not_stop_the_first_purchase():
    targets = {f"S{number:02}": 0.04 for number in range(25)}
    assert orders(case(targets, 100_000, no_trade_band="0.05")) == dict.fromkeys(targets, 40)


def test_a_deposit_and_a_withdrawal_are_spread_in_spite_of_the_band():
    held = dict.fromkeys(TEN, 100)
    assert orders(case(TENTHS, 20_000, held, **BANDS[0])) == dict.fromkeys(TEN, 20)
    assert orders(case(TENTHS, -20_000, held, **BANDS[0])) == dict.fromkeys(TEN, -20)


@pytest.mark.parametrize("cash", [9000, -9000])
def test_a_transfer_is_gathered_into_orders_of_the_least_value(cash):
    changes = orders(case(TENTHS, cash, dict.fromkeys(TEN, 100), **BANDS[1]))
    assert list(changes.values()) == [cash / 300] * 3


def test_cash_below_the_least_order_stays_with_a_note():
    sized = case(TENTHS, 2000, dict.fromkeys(TEN, 100), **BANDS[1]).fit()
    assert sized == (
        [],
        ["2,000.00 (2.0% of equity) stays in cash: the least order takes 3,000.00."],
    )


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("limits", [{"max_weight": 0.11}, group("AC", None, 0.21)])
def test_a_breach_is_mended_within_the_band(band, limits):
    drifted = case(TENTHS, 0, dict.fromkeys(TEN, 100) | {"A": 120, "B": 80}, **band)
    assert orders(drifted) == {}
    breached = replace(drifted, constraints=Constraints(**limits))
    after = breached.filled(breached.fit().trades)
    assert after.within_limits(after.weights(after.account.positions))
    assert 0 <= after.account.cash < 1000 and len(orders(breached)) == 2


def test_holdings_within_the_band_are_left_alone_while_others_trade():
    held = dict.fromkeys(TEN, 100) | {"A": 160, "B": 40, "C": 110, "D": 90}
    assert orders(case(TENTHS, 0, held, **BANDS[0])) == {"A": -60, "B": 60}


def test_a_slight_shortfall_trims_one_buy():
    bought = orders(case(TENTHS, 100_000, price_band="0.001"))
    assert sorted(bought.values()) == [99] + [100] * 9


def test_a_small_overdraft_sells_one_share():
    assert list(orders(case(TENTHS, -3, dict.fromkeys(TEN, 100))).values()) == [-1]


def test_a_buffer_that_prices_have_worn_down_a_little_is_left():
    held = dict.fromkeys(TEN, 98)
    assert orders(case(TENTHS, 1950, held, cash_buffer="0.02")) == {}
    assert sum(orders(case(TENTHS, 1000, held, cash_buffer="0.02")).values()) == -10


def test_targets_that_are_the_held_weights_get_no_order_while_others_can_take_the_cash():
    targets = TENTHS | {"A": 0.053, "B": 0.147}
    prices = dict.fromkeys(TEN, 10) | {"A": 250, "B": 125}
    held = dict.fromkeys(TEN, 100) | {"A": 4, "B": 8}
    assert orders(case(targets, 0, held, prices)) == {"A": -2, "B": 4}


def test_small_price_moves_do_not_flip_a_share_back_and_forth():
    halves = {"A": 0.5, "B": 0.5}
    for price in (99, 100, 101):
        assert orders(case(halves, 5, {"A": 5, "B": 4}, {"A": price})) == {}


@pytest.mark.parametrize(
    ("cash", "settings", "mendable"),
    [
        (900, {}, False),
        (2000, {}, True),
        (2000, BANDS[0], True),
        (2000, BANDS[1], False),
        (2000, {"lot": 50}, False),
        (2000, {"cash_buffer": "0.02"}, False),
        (2000, {"limits": {"max_weight": 0.0985}}, False),
        (-1, BANDS[1], True),
    ],
)
def test_cash_counts_as_mendable_when_a_rebalance_would_send_an_order(cash, settings, mendable):
    one = case(TENTHS, cash, dict.fromkeys(TEN, 100), **settings)
    assert order_can_mend_cash(*one.arguments, one.symbols, one.region) == mendable
    assert orders(one) or not mendable


def test_small_cases_come_near_to_the_best_by_brute_force_and_keep_every_limit():
    ratios = []
    for seed in range(80):
        one = first_purchase(seed, sizes=(2, 5))
        if len(portfolios := one.sound_portfolios(reach=3)):
            weights = one.weights(one.filled(one.fit().trades).account.positions)
            assert one.within_limits(weights), seed
            ratios.append(one.tracking_variance(weights) / one.tracking_variance(portfolios).min())
    assert len(ratios) > 70
    assert np.mean(np.array(ratios) < 1.01) > 0.8 and np.mean(np.sqrt(ratios)) < 1.1


@pytest.mark.parametrize(("seeds", "size"), [(70, {}), (25, LARGE)], ids=["small", "large"])
def test_any_account_gets_sound_orders_and_only_once(seeds, size):
    for seed in range(seeds):
        one = rebalance(seed, **size)
        (trades, notes), sizing, held = one.fit(), one.sizing, one.account.positions
        left = spare_cash(one.account, one.prices, one.equity, sizing) - cost_of(trades)
        assert left >= (0 if trades else -sizing.cash_buffer * one.equity / 10), seed
        for trade in trades:
            whole = trade.quantity % one.lot(trade.symbol) == 0
            position = held.get(trade.symbol, 0) + one.account.working.get(trade.symbol, 0)
            closes = trade.quantity in (abs(position), held.get(trade.symbol))
            assert closes or (whole and trade.value >= sizing.min_order_value), seed
        after = one.filled(trades)
        assert "OUT" not in after.account.positions
        kept = after.within_limits(after.weights(after.account.positions))
        assert kept != any("mend it" in note for note in notes), seed
        if not (sizing.price_band or one.account.working):
            assert not order_can_mend_cash(*after.arguments, after.symbols, after.region), seed
            assert after.fit().trades == [], seed


def test_a_large_account_tracks_its_target_within_a_fifth_of_a_percent_of_its_volatility():
    targets = {f"S{n:02}": (n + 10) / 1180 for n in range(40)}
    one = case(targets, 5_000_000, prices={symbol: 50 + 7 * n for n, symbol in enumerate(targets)})
    account = one.filled(one.fit().trades).account
    own = one.tracking_variance(np.zeros(40))
    assert one.tracking_variance(one.weights(account.positions)) < 0.002**2 * own
    assert 0 <= account.cash < 1000


def test_noise_in_the_last_digit_changes_no_order():
    rng = np.random.default_rng(0)
    for seed in range(25):
        one = rebalance(seed, sizes=(2, 40))
        noise = rng.normal(0, 1e-15, one.covariance.shape)
        targets = {symbol: weight + rng.normal(0, 1e-15) for symbol, weight in one.targets.items()}
        noisy = replace(one, targets=targets, covariance=one.covariance + noise + noise.T)
        assert noisy.fit().trades == one.fit().trades, seed
