"""Prices that come in another unit, as pence for pounds."""

import pytest
from pytest import approx

from minvar.marketdata.cleaning import plan_accept
from minvar.marketdata.loading import with_update
from tests.marketdata.tables import Market, closes, day, prices, table

TRUE = [20, 20.2, 20.1, 20.5, 20.4, 20.8, 20.6, 20.9]


def times(factor, first, stop):
    return [price * factor for price in TRUE[first:stop]]


def price(market):
    return float(market.panel.quotes(["A"], day(20))["A"].price)


def accept(market, on=None):
    market.panel = with_update(market.panel, plan_accept(market.panel, ["A"], on))


@pytest.mark.parametrize("factor", [100, 0.01, 1000])
@pytest.mark.parametrize("new_days", [0, 2])
@pytest.mark.parametrize("second", [prices, closes])
@pytest.mark.parametrize("first", [prices, closes])
def test_a_history_in_another_unit_gives_no_price_until_accepted(first, second, new_days, factor):
    market, stop = Market(first(A=TRUE[:4])), 4 + new_days
    again = second(A=times(factor, 0, stop))
    market.add(again)
    trusted = TRUE[3 if new_days else 2]
    assert (price(market), market.qualities()[:2]) == (trusted, ["good", "good"])
    assert "other unit" in market.findings()
    assert market.add(again).is_empty()
    market.add(prices(stop, A=times(factor, stop, stop + 1)))
    market.add(second(2, A=times(factor, 2, stop + 2)))
    assert (price(market), market.qualities()[-1]) == (trusted, "other unit")

    accept(market)
    assert price(market) == approx(TRUE[stop + 1] * factor)
    assert market.returns() == approx([TRUE[n + 1] / TRUE[n] - 1 for n in range(stop + 1)])
    assert market.add(second(A=times(factor, 0, stop + 2))).counts.quarantined == 0
    market.add(second(A=[*TRUE[: stop + 2], 21]))
    assert price(market) == approx(TRUE[stop + 1] * factor)


@pytest.mark.parametrize("kind", [prices, closes])
def test_the_same_days_in_the_old_unit_settle_it(kind):
    market = Market(kind(A=TRUE[:4]), kind(A=times(100, 0, 7)), kind(A=TRUE[:7]))
    assert (price(market), set(market.qualities())) == (TRUE[6], {"good"})
    assert market.of("traded")[-1]


def test_daily_closes_stay_held_however_long_they_go_on():
    market = Market(closes(A=[20, 21]))
    for number in range(2, 40):
        market.add(prices(number, A=[2100 + number]))
    assert market.qualities() == ["good", "jump"] + ["other unit"] * 37
    market.add(table(2, splits={"A": [0.01]}))
    assert set(market.qualities()) == {"good"}


def test_accepting_the_first_day_in_a_new_unit_frees_the_rest():
    market = Market(closes(A=TRUE[:4]), closes(A=times(100, 0, 7)))
    accept(market, day(4))
    assert market.qualities()[3:] == ["accepted", "good", "good"]


@pytest.mark.parametrize("kind", [prices, closes])
def test_a_block_in_another_unit_is_held_and_never_replaces_sound_prices(kind):
    flawed = kind(A=TRUE[:2] + times(100, 2, 5) + TRUE[5:7])
    market = Market(flawed)
    assert market.qualities() == ["good", "jump", "other unit", "other unit", "jump", "good"]
    market.add(kind(A=TRUE[:7]))
    assert (market.of("close"), set(market.qualities())) == (TRUE[:7], {"good"})
    assert market.add(flawed).is_empty()


def test_a_file_without_overlap_in_another_unit_gives_no_price():
    market = Market(prices(A=TRUE[:4]), prices(4, A=times(100, 4, 7)))
    assert (price(market), market.qualities()[3:]) == (TRUE[3], ["other unit"] * 3)


@pytest.mark.parametrize("ratio", [2, 50, 100, 0.01])
def test_a_download_rescaled_for_a_split_passes(ratio):
    split = table(5, splits={"A": [ratio]})
    market = Market(closes(A=TRUE[:4]), split, prices(A=times(1 / ratio, 0, 7)))
    assert (price(market), set(market.qualities())) == (approx(TRUE[6] / ratio), {"good"})
