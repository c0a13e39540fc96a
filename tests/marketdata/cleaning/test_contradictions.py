"""What a file itself contradicts, and values that cannot be."""

from dataclasses import replace
from datetime import date
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

from minvar.marketdata.cells import has_row, is_quarantined
from minvar.marketdata.loading import load_files
from minvar.marketdata.readers import read_market, read_market_bytes
from minvar.marketdata.table import ReadOptions
from minvar.trading.actions import CorporateAction
from tests.marketdata.tables import Market, closes, day, prices, table
from tests.support import shared_data

ONE_SYMBOL = ReadOptions(symbol="A")
NONE, NO_SPLITS = [0, 0, 0], [1, 1, 1]


def download(close, adjusted, dividends=NONE, splits=NO_SPLITS, **more):
    parts = {"closes": close, "prices": adjusted, "dividends": dividends, "splits": splits} | more
    given = table(**{name: {"A": values} for name, values in parts.items() if values})
    return replace(given, adjusted=frozenset("A"))


def last_close(market, number):
    return market.panel.quotes(["A"], day(number))["A"].day


@pytest.mark.parametrize(
    ("given", "candidate"),
    [
        pytest.param(download([20, 12.2, 12], [20, 12.2, 12], [0, 8, 0]), 0.01, id="not adjusted"),
        pytest.param(download([20, 19, 20], [19.4, 19, 20], [0, 60, 0]), -0.4 / 19.4, id="pence"),
        pytest.param(download([20, 20, 21], [14, 20, 21], [0, 6, 0]), 0, id="pence in both"),
        pytest.param(download([20, 20.2, 21], [-3, 20.2, 21]), 0.01, id="negative"),
        pytest.param(download([20, 20.2, 21], [np.inf, 20.2, 21]), 0.01, id="infinite"),
        pytest.param(download([20, 20.2, 21], [0.2, 20.2, 21]), 0.01, id="adjusted by 100"),
        pytest.param(download([95, 95, 96], None, [0, 5, 0]), 0, id="adjusted already"),
    ],
)
def test_a_contradicted_return_is_held_and_its_close_stays_usable(given, candidate):
    market = Market(given)
    assert market.qualities() == ["contradicted", "good"]
    assert market.returns()[0] == approx(candidate)
    assert last_close(market, 1) == day(1)
    assert market.add(given).is_empty()


@pytest.mark.parametrize(
    "given",
    [
        pytest.param(download([20, 12.2, 12], [12, 12.2, 12], [0, 8, 0]), id="taken off before"),
        pytest.param(download([20, 13, 12], [13 / 1.05, 13, 12], [0, 8, 0]), id="added after"),
        pytest.param(download([20, 10, 11], [10, 10, 11], splits=[1, 2, 1]), id="split"),
        pytest.param(download([20, 18, 19], [18, 18, 19], None, None), id="no columns"),
        pytest.param(download([20, 18, 19], [18, 18, 19], None), id="no dividends"),
        pytest.param(download([20, 10, 11], [10, 10, 11], splits=None), id="no splits"),
        pytest.param(
            download([20, 18, 19], [18, 18, 19], [0, 0.2, 0], capital_gains=[0, 1.8, 0]),
            id="gains apart",
        ),
    ],
)
def test_columns_that_agree_pass(given):
    assert Market(given).qualities() == ["good", "good"]


def test_a_close_that_leaps_without_the_adjusted_one_sizes_no_order():
    market = Market(download([20, 30, 30.3], [30, 30, 30.3]))
    assert market.qualities() == ["suspect close", "good"]
    assert last_close(market, 1) == day(0)


def test_a_gain_made_by_too_large_a_dividend_is_held_though_the_columns_agree():
    assert (
        Market(download([100, 72, 73], [60, 72, 73], [0, 40, 0])).qualities()[0] == "contradicted"
    )


def test_a_late_dividend_that_the_price_ignores_is_held():
    market = Market(closes(A=[20, 20.2]), table(1, dividends={"A": [9]}))
    assert (market.qualities(), market.returns()) == (["contradicted"], approx([0.01]))


@pytest.mark.parametrize(
    ("series", "splits"),
    [([5] * 7 + [11.5], [1] * 8), ([10, 10.1, 10.2, 15.3], [1, 1.5, 1, 1])],
    ids=["after standing still", "by the ratio of a recent split"],
)
def test_a_rescaling_by_an_odd_factor_is_a_jump(series, splits):
    assert Market(table(prices={"A": series}, splits={"A": splits})).qualities()[-1] == "jump"


@pytest.mark.parametrize("kind", [prices, closes])
@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e300, 1e-300])
def test_an_infinite_or_absurd_price_is_held_and_never_stored(kind, value):
    market = Market(kind(A=[100, value, 102]))
    assert market.qualities() == ["impossible", "good"]
    assert (market.of("close"), market.returns()) == ([100, None, 102], [None, approx(0.02)])
    assert Market(kind(A=[100, 101, 102])).add(kind(A=[100, value, 102])).is_empty()


def test_an_infinite_return_or_action_does_not_refuse_the_file():
    market = Market(table(returns={"A": [0.01, np.inf, 0.02]}))
    assert (market.qualities(), market.returns()) == (["impossible", "good"], [None, 0.02])
    market = Market(download([20, 20.2, 21], None, [0, np.inf, 0], [1, 1, -np.inf]))
    assert market.qualities() == ["contradicted"] * 2
    assert (market.last.actions, "data action" in market.findings()["absurd action"]) == ((), True)


def test_an_infinite_split_in_a_download_leaves_the_earlier_closes_alone():
    rows = ["Date,Close,Adj Close,Dividends,Stock Splits"]
    rows += [f"{day(n)},{20 + n},{20 + n},0,{split}" for n, split in enumerate([0, 0, "inf", 0])]
    market = Market(read_market_bytes("\n".join(rows).encode(), "A.csv"))
    assert market.of("close") == [20, 21, 22, 23]
    assert market.qualities() == ["good", "contradicted", "good"]


def test_closes_that_a_dividend_and_a_reverse_split_leave_level_are_as_traded():
    market = Market(download([20, 20, 20], [40, 40, 40], [0, 20, 0], [1, 0.5, 1]))
    assert market.of("traded") == [True] * 3
    feed = Market(closes(A=[20]), table(1, dividends={"A": [20]}, splits={"A": [0.5]}))
    feed.add(closes(1, A=[20.2]))
    assert (feed.qualities(), feed.returns()) == (["good"], [approx(0.005)])


def cleaned(path):
    given = read_market(path, ONE_SYMBOL)
    panel = load_files([given]).panel
    quality = panel.cells(given.symbols, given.days, "quality")
    return given, panel.returns(given.symbols, given.days)[:, 0], quality


def test_no_return_of_yahoos_passes_that_is_twenty_points_from_its_repair():
    repairs = sorted(shared_data("public/yahoo").glob("*-fixed.csv"))
    assert len(repairs) == 19
    for repair in repairs:
        given, passed, _ = cleaned(repair.with_name(repair.name.replace("-fixed", "")))
        fixed = read_market(repair, ONE_SYMBOL)
        assert (fixed.days == given.days).all()
        rows = np.flatnonzero(fixed.prices[:, 0] > 0)
        right = fixed.prices[rows[1:], 0] / fixed.prices[rows[:-1], 0] - 1
        assert not (np.abs(passed[rows[1:]] - right) > 0.2).any(), repair.name


@pytest.mark.parametrize("name", ["HSBK-IL", "KMR-L"])
def test_at_most_a_fiftieth_of_a_sound_file_is_held(name):
    _, _, quality = cleaned(shared_data(f"public/yahoo/{name}-1d-no-bad-divs.csv"))
    assert is_quarantined(quality).sum() <= 0.02 * has_row(quality).sum()


@pytest.mark.parametrize(
    ("adjusted", "dividend", "gains"),
    [(16.2, 2, 1.8), (18, 2, 1.8), (18, 0.2, 1.8), (18, 0, 2), (18, 1.1, 0.9), (17.9, 2, 0.1)],
)
def test_capital_gains_count_once_in_the_return_and_in_cash(adjusted, dividend, gains):
    given = download(
        [20, 18, 19], [adjusted, 18, 19], [0, dividend, 0], capital_gains=[0, gains, 0]
    )
    market = Market(given)
    assert market.qualities() == ["good", "good"]
    assert market.returns()[0] == approx(0, abs=1e-12)
    assert market.panel.action_log.on("A", day(1)).dividend == 2
    assert market.add(given).is_empty()


@pytest.mark.parametrize("fund", ["JENYX", "VWILX"])
def test_yahoos_double_count_of_capital_gains_reads_as_its_repair(fund):
    tables = [
        read_market(shared_data(f"public/yahoo/{fund}-1d-cg-double-count{end}.csv"), ONE_SYMBOL)
        for end in ("", "-fixed")
    ]
    given, repaired = (Market(one).panel for one in tables)
    days = tables[0].days[1:]
    assert given.returns(["A"], days) == approx(repaired.returns(["A"], days), abs=0.003)
    paid = [float(action.dividend) for action in given.actions(date.min, date.max)]
    assert paid == approx(tables[0].dividends[tables[0].dividends > 0])


def test_a_listed_spin_off_explains_an_adjusted_close_that_does_not_fall():
    given = download([20, 14, 14], [13.9, 13.9, 14], [0, 0, 0.1])
    assert Market(given).qualities()[0] == "suspect close"
    spin_off = CorporateAction("A", day(1), received=(("B", Fraction(1)),))
    market = Market(replace(given, reorganisations=(spin_off,)))
    assert (market.qualities(), market.returns()[0]) == (["good", "good"], 0)
