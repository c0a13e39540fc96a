"""Which splits and dividends are held, and what then becomes of their returns."""

from datetime import date
from fractions import Fraction

import numpy as np
import pytest

from minvar.estimation.spec import StrategySpec
from minvar.marketdata.coverage import quarantine
from minvar.marketdata.listings import view_on
from minvar.marketdata.loading import load_files
from minvar.marketdata.ratios import exact_ratio, is_plausible_split
from minvar.research.dataset import Dataset
from minvar.trading.mandate import Mandate
from tests.marketdata.tables import DAYS, Market, closes, day, prices, real_table, table
from tests.support import shared_data

EX = 30


def series(fall=1.0, deviation=0.005):
    """Prices near 100 that are divided by `fall` on the ex-date, and do not move otherwise then."""
    moves = 1 + deviation * (-1) ** np.arange(40)
    moves[EX] = 1 / fall
    return (100 * moves.cumprod()).tolist()


def action(on=EX, **parts):
    return table(on, **{f"{part}s": {"A": [value]} for part, value in parts.items()})


def causes(*tables, through=date.max):
    return [held.cause for held in view_on(Market(*tables).panel, through).held()]


def in_two_files(values):
    return closes(A=values[:25]), closes(24, A=values[24:])


@pytest.mark.parametrize("action_first", [True, False])
@pytest.mark.parametrize(
    ("listed", "fall", "cause"),
    [
        ({"dividend": 0.5}, 1, None),
        ({"dividend": 5}, 1, "unsupported dividend"),
        ({"dividend": 50}, 1, "unsupported dividend"),
        ({"dividend": 500}, 1.05, "unsupported dividend"),
        ({"dividend": 5}, 1.04, None),
        ({"dividend": 50}, 2, None),
        ({"dividend": 100, "split": 0.5}, 1, None),
        ({"split": 2}, 2, None),
        ({"split": 2}, 1, "unsupported split"),
        ({"split": 0.5}, 2, "unsupported split"),
        ({"split": 3}, 2, "unsupported split"),
        ({"split": 1.05}, 1.05, None),
        ({"split": 1.1}, 1.1, None),
        ({"split": 1.1}, 1, "unsupported split"),
        ({"split": 0.4406}, 0.45, None),
        ({"split": 1.054}, 1.054, "odd factor"),
    ],
)
def test_an_action_is_judged_by_the_traded_close(action_first, listed, fall, cause):
    files = [*in_two_files(series(fall))]
    files.insert(0 if action_first else 2, action(**listed))
    assert causes(*files) == ([cause] if cause else [])


def test_a_restless_or_resting_price_cannot_tell_against_a_moderate_dividend():
    assert not causes(closes(A=series(deviation=0.03)), action(dividend=5))
    assert not causes(closes(A=[100] * 40), action(dividend=5))


@pytest.mark.parametrize(
    ("listed", "fall", "held"),
    [
        ({"dividend": 5}, 1, False),
        ({"dividend": 50}, 1, True),
        ({"split": 2}, 1, False),
        ({"split": 0.5}, 2, True),
    ],
)
def test_closes_that_may_be_adjusted_tell_only_against_the_absurd(listed, fall, held):
    assert bool(causes(prices(A=series(fall)), action(**listed))) == held


def test_a_dividend_is_measured_on_the_scale_of_closes_adjusted_for_a_later_split():
    assert not causes(prices(A=series()), action(dividend=20), action(36, split=20))


def test_returns_alone_tell_against_no_action():
    assert not causes(table(returns={"A": [0.01, -0.01] * 20}), action(dividend=50, split=2))


@pytest.mark.parametrize("listed", [{"split": 2}, {"dividend": 50}])
def test_a_download_adjusted_for_an_action_supports_it_where_it_joins_the_traded_closes(listed):
    values = series()
    later = prices(20, A=[value / 2 for value in values[20:]])
    assert not causes(prices(A=values[:25]), later, action(**listed))


def test_a_later_file_of_traded_closes_does_not_pass_for_adjusted_by_its_own_false_split():
    values = series()
    splits = {"A": [2 if row == EX else 1 for row in range(20, 40)]}
    later = table(20, closes={"A": values[20:]}, splits=splits)
    assert causes(closes(A=values[:25]), later) == ["unsupported split"]


@pytest.mark.parametrize(("listed", "held"), [(0.05, False), (0.5, True), (3, True)])
@pytest.mark.parametrize("in_the_file", [True, False])
def test_the_adjusted_close_tells_against_a_dividend_too_small_for_the_price(
    listed, held, in_the_file
):
    traded = series()
    adjusted = [value * (0.9995 if row < EX else 1) for row, value in enumerate(traded)]
    parts = {"closes": {"A": traded}, "prices": {"A": adjusted}}
    if in_the_file:
        files = [table(**parts, dividends={"A": [listed * (row == EX) for row in range(40)]})]
    else:
        files = [table(**parts), action(dividend=listed)]
    assert bool(causes(*files)) == held


@pytest.mark.parametrize(("first", "second"), [(EX, EX + 1), (EX, EX + 2), (EX - 2, EX)])
def test_of_a_split_listed_twice_the_one_that_the_price_shows_stands(first, second):
    market = Market(*in_two_files(series(2)), action(first, split=2), action(second, split=2))
    standing = view_on(market.panel, date.max).actions(date.min, date.max)
    assert [one.day for one in standing] == [day(EX)]


def test_a_dividend_counts_as_listed_twice_within_two_sessions_unless_it_accrues_daily():
    def twice(apart, dividend):
        listings = (action(on, dividend=dividend) for on in (EX - 1, EX - 1 + apart))
        return causes(closes(A=series()), *listings)

    assert (twice(2, 0.5), twice(3, 0.5), twice(1, 0.02)) == (["listed twice"], [], [])


def test_no_verdict_sees_a_later_price():
    files = *in_two_files(series()), action(split=2)
    assert not causes(*files, through=day(EX - 1)) and causes(*files, through=day(EX))
    assert not causes(*files, through=None)


def test_the_return_of_a_held_dividend_is_that_of_the_price_alone():
    view = view_on(Market(closes(A=series()), action(dividend=6)).panel, date.max)
    assert view.returns(["A"], DAYS[EX : EX + 1]).item() == pytest.approx(0)
    (row,) = quarantine(view)
    assert (row["day"], row["cause"]) == (day(EX), "unsupported dividend")


@pytest.mark.parametrize(("accept", "earned"), [(False, 0), (True, 0.06)])
def test_a_backtest_earns_a_held_dividend_only_when_told_to(accept, earned):
    loaded = load_files([closes(A=series(), B=series()), action(dividend=6)], "XNYS")
    mandate = Mandate(universe="fixed", doubts="wait")
    made = Dataset.of_files(loaded, "f", mandate, [StrategySpec()], accept_suspect=accept)
    assert made.earned[EX - 1, 0] == pytest.approx(earned, abs=1e-3)
    assert "the dividend 6 of A" in made.notes[-1]


def test_which_factors_are_plausible_splits():
    splits = [2, 1.5, 7.000007, 1.25, 1.05, 1.1, 1.03, 1.025, 1.0667, 1.45, 0.1, 0.4406]
    assert all(is_plausible_split(exact_ratio(factor)) for factor in splits)
    spin_offs = [1.054, 1.046, 1.048, 1.128, 1.281, 1.324, 2.376]
    assert not any(is_plausible_split(exact_ratio(factor)) for factor in spin_offs)


def real_holds(name):
    return view_on(load_files([real_table(name)]).panel, date.max).held()


def test_of_real_actions_only_a_spin_off_and_a_doubled_dividend_are_held():
    found = real_holds("sp500-30-actions.csv.gz")
    held = [(one.action.symbol, one.action.ratio, one.cause) for one in found]
    assert held == [("ZTS", 1, "listed twice"), ("PFE", Fraction(527, 500), "odd factor")]


def test_nothing_is_held_in_yahoos_sound_files():
    names = [path.name for path in shared_data("public/yahoo").iterdir()]
    sound = [name for name in names if "no-bad" in name or "fixed" in name]
    assert len(sound) == 21 and not any(real_holds(f"public/yahoo/{name}") for name in sound)


@pytest.mark.parametrize("stock", ["4063-T", "ELCO-L", "KEN-TA", "REL-L", "SAND", "TEP-PA"])
def test_yahoos_wrong_and_doubled_dividends_are_held(stock):
    assert real_holds(f"public/yahoo/{stock}-1d-bad-div.csv")
