"""Backtests on stocks that list, halt and end, and live portfolios that agree with them."""

import io
import json
from contextlib import closing
from datetime import date
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import minvar as api
from minvar.errors import MinvarError
from minvar.estimation.spec import STRATEGIES
from minvar.marketdata import readers
from minvar.marketdata.calendar import get_calendar
from minvar.settings import load_settings
from minvar.store.decisions import chosen_weights
from minvar.workflows.run import Request, run_portfolio
from minvar.workflows.service import Service
from tests.cli.invoking import minvar
from tests.desk import make_prices
from tests.support import shared_data

SYMBOLS = tuple("ABCDEFGH")

# The commands find their database already migrated.
pytestmark = pytest.mark.usefixtures("sqlite_url")


def backtest(prices, options):
    prices.to_csv("prices.csv")
    printed = minvar(f"backtest prices.csv {options} --json --weights-out w.csv").stdout
    return json.loads(printed), pd.read_csv("w.csv", index_col="date")


def table(command):
    return pd.read_csv(io.StringIO(minvar(f"{command} --csv").stdout))


def stepped(name, days):
    """Each day's target weights. One service spares reading the market again for each."""
    with closing(Service.open(load_settings(), "test")) as service:
        rows = []
        for day in map(date.fromisoformat, map(str, days)):
            outcome = run_portfolio(service, name, Request(as_of=day))
            assert outcome.result == "decided", outcome.message
            with service.database.read() as connection:
                rows.append(chosen_weights(connection, outcome.decision_id).target)
        return rows


def live_weights(options, days):
    minvar("ingest prices.csv")
    minvar(f"portfolio create p --cash 1e9 --fractional {options}")
    rows = stepped("p", days)
    minvar("audit replay")
    return pd.DataFrame(rows, days).reindex(columns=SYMBOLS).fillna(0)


@pytest.fixture
def ragged():
    """G lists on row 45 and H on row 70. B ends on row 95, C halts twice, and D stands still."""
    prices = make_prices(160, SYMBOLS)
    prices.iloc[:45, 6] = prices.iloc[:70, 7] = prices.iloc[95:, 1] = np.nan
    prices.iloc[[12, 13, *range(61, 69)], 2] = np.nan
    prices.iloc[101:110, 3] = prices.iloc[100, 3]
    return prices


@pytest.mark.parametrize(
    "strategy", ["adaptive", "overlapping", "non-overlapping-reestimated", "nonlinear"]
)
def test_listed_stocks_enter_and_leave_alike_in_a_backtest_and_live(ragged, strategy):
    options = f"--strategy {strategy} --universe listed --window 30 --every 30"
    # It decides from what is held, and only an account is left with the B that it cannot sell.
    account = "--cash 1e9 --fractional" * (strategy == "adaptive")
    result, weights = backtest(ragged, f"{options} {account}")
    assert list(weights.index) == [str(ragged.index[row]) for row in (30, 60, 90, 120, 150)]
    assert not weights.G[:2].any() and not weights.H[:3].any() and not weights.B[3:].any()
    assert weights.B.iloc[2] != 0
    assert weights[["G", "H"]].iloc[-1].any()
    assert any("last trusted price, which may flatter: B." in note for note in result["notes"])
    assert_allclose(live_weights(options, weights.index), weights, atol=1e-9)


def test_members_are_held_only_within_their_spells():
    prices = make_prices(130, SYMBOLS)
    spells = (
        f"A,,\nB,,\nC,,{prices.index[60]}\nC,{prices.index[120]},\nD,{prices.index[61]},\nZ,,\n"
    )
    Path("members.csv").write_text(f"symbol,from,to\n{spells}")
    options = "--strategy target --members members.csv --window 30 --every 30"
    result, weights = backtest(prices, options)
    held = ["".join(row.index[row > 0]) for _, row in weights.iterrows()]
    assert held == ["ABC", "ABC", "ABD", "ABCD"]
    assert "There is no data for 1 member: Z." in result["notes"]
    assert_allclose(live_weights(options, weights.index)[list("ABCD")], weights, atol=1e-9)


def test_a_newcomer_does_not_shorten_the_others_history_under_adaptive(ragged):
    ragged.to_csv("prices.csv")
    live_weights("--strategy adaptive --window 30 --symbols A,E,F,H", [ragged.index[120]])
    assert json.loads(minvar("explain p --json").stdout)["window"]["returns"] == 120


def test_where_few_have_full_history_the_universe_is_listed_and_says_so(ragged):
    prices = ragged[["A", "G", "H"]]
    result, weights = backtest(prices, "--strategy adaptive --window 30")
    assert (result["universe"], weights.index[0]) == ("listed", str(prices.index[75]))
    assert any("the universe is `listed`" in note for note in result["notes"])
    minvar("ingest prices.csv")
    assert "`listed`" in minvar("portfolio create p --cash 1000 --window 30").stderr
    for option in ("--universe fixed", "--method-revision 1"):
        with pytest.raises(MinvarError, match=r"only A has full history.*--universe listed"):
            backtest(prices, f"--window 30 {option}")


def test_nothing_after_a_rebalance_changes_its_weights(ragged):
    options = "--strategy overlapping --universe listed --window 30 --every 1"
    whole = backtest(ragged, options)[1]
    for rows in (64, 98, 105):
        part = backtest(ragged[:rows], options)[1]
        assert_allclose(part, whole.loc[part.index], atol=1e-9)


def spoil(returns, how):
    """Prices of which A's are lacking or wrong on a fifth of the days."""
    prices = 100 * (1 + returns).cumprod()
    for start in range(20, len(prices) - 20, 50):
        if how == "halts":
            prices.iloc[[*range(start, start + 5), *range(start + 20, start + 25)], 0] = np.nan
        elif how == "gaps":
            prices.iloc[start : start + 10, 0] = np.nan
        else:
            # The worst flat run: the price goes on from where it stood.
            prices.iloc[start + 10 :, 0] *= prices.iloc[start - 1, 0] / prices.iloc[start + 9, 0]
            prices.iloc[start : start + 10, 0] = prices.iloc[start - 1, 0]
    return prices


@pytest.mark.parametrize("how", ["halts", "flat runs", "gaps"])
def test_a_stock_never_looks_safer_for_lacking_data(how):
    """Of equally risky stocks, the one with the flaws gets no more than its share."""
    days = make_prices(1500).index
    shocks = np.random.default_rng(5).normal(0, 0.01, (len(days), 5))
    returns = pd.DataFrame(shocks[:, :4] + shocks[:, 4:], days, list("ABCD"))
    names = [name for name in STRATEGIES if name != "target"]
    options = f"--strategy {','.join(names)} --window 1200 --every 145 --weights-out w.csv"

    def weights_of_a(prices, more=""):
        prices.to_csv("prices.csv")
        minvar(f"backtest prices.csv {options} {more}")
        return np.array([pd.read_csv(f"w.{name}.csv").A.iloc[-1] for name in names])

    sound = weights_of_a(100 * (1 + returns).cumprod())
    assert (weights_of_a(spoil(returns, how)) < sound + 0.02).all()
    if how == "flat runs":
        assert (weights_of_a(spoil(returns, how), "--accept-suspect") > sound + 0.02).any()


def test_adaptive_counts_a_crash_that_a_stock_missed():
    random = np.random.default_rng(6)
    returns = random.normal(0, 0.01, (600, 12)) + random.normal(0, 0.01, (600, 1))
    returns[500:540] *= 4
    halted = returns.copy()
    halted[500:540, 0] = np.nan
    sound, flawed = (
        api.backtest(one, "adaptive", every=1, window=599, doubts="set-aside").weights.iloc[0, 0]
        for one in (returns, halted)
    )
    assert flawed < max(sound, 1 / 12)


def test_a_suspected_split_is_not_earned_and_is_listed_with_its_effect():
    prices = make_prices(60)
    options = "--strategy target --window 20 --every 20"
    sound = prices.copy()
    sound.iloc[45:, 0] *= prices.iloc[44, 0] / prices.iloc[45, 0]
    prices.iloc[45:, 0] = sound.iloc[45:, 0] / 2
    result = backtest(prices, f"{options} --report r.html")[0]
    (listed,) = result["unearned"]
    growth = sound.iloc[44] / sound.iloc[40]
    assert (listed["symbol"], listed["day"]) == ("AAA", str(prices.index[45]))
    assert listed["effects"]["target"] == pytest.approx(-0.5 * growth["AAA"] / growth.sum())
    assert [(one["symbol"], one["days"]) for one in result["set_aside"]] == [("AAA", 1)]
    assert "Suspect moves, not earned" in Path("r.html").read_text()
    expected = backtest(sound, options)[0]["strategies"][0]["wealth"]
    assert result["strategies"][0]["wealth"] == pytest.approx(expected)


def test_a_halted_holding_stays_at_its_drifted_weight():
    prices = make_prices(60)
    prices.iloc[38:43, 0] = np.nan
    weights = backtest(prices, "--strategy target --window 20 --every 20")[1]
    growth = prices.ffill().iloc[40] / prices.iloc[20]
    assert weights.AAA.iloc[1] == pytest.approx(growth["AAA"] / growth.sum())
    assert weights.iloc[1].sum() == pytest.approx(1)


def test_a_stock_that_lacks_most_days_holds_up_no_other():
    prices = make_prices(160, SYMBOLS)
    prices.iloc[35:150, 4] = np.nan
    options = "--strategy non-overlapping --window 30 --every 30 --symbols A,B,C,D,E,F,G,H"
    result, weights = backtest(prices, options)
    assert len(weights) == 5 and weights.E.iloc[-1] != 0
    assert any("at 4 of 5 rebalances: E." in note for note in result["notes"])
    assert_allclose(live_weights(options, weights.index), weights, atol=1e-6)


def test_stocks_of_two_exchanges_keep_their_own_holidays():
    london, new_york = (get_calendar(name) for name in ("XLON", "XNYS"))
    days = pd.bdate_range("2023-01-03", "2024-06-28").date
    prices = make_prices(len(days), SYMBOLS).set_axis(pd.Index(days, name="date"))
    for market, columns in ((london, list("ABCD")), (new_york, list("EFGH"))):
        prices.loc[[not market.is_session(day) for day in days], columns] = np.nan
    options = "--strategy overlapping --every weekly"
    result, weights = backtest(
        prices.dropna(how="all"), f"{options} --start 2024-05-06 --doubts wait"
    )
    assert (result["calendar"], result["set_aside"]) == ("XLON+XNYS", [])
    # London is shut on the first of these days.
    assert_allclose(live_weights(options, weights.index[:3]), weights[:3], atol=1e-9)
    assert set(table("orders p --date 2024-05-06").symbol) == set(SYMBOLS)


def test_without_a_window_many_assets_start_as_soon_as_they_can():
    prices = make_prices(270, [f"S{number:03}" for number in range(260)])
    result, weights = backtest(prices, "--every 100")
    assert weights.index[0] == str(prices.index[261])
    assert any("the window is 261" in note for note in result["notes"])


def test_the_python_api_takes_gaps_when_told(ragged):
    returns = ragged.drop(columns="D").pct_change(fill_method=None)
    with pytest.raises(MinvarError, match='doubts="set-aside"'):
        api.backtest(returns, "adaptive", window=30)
    result = api.backtest(returns, "adaptive", window=30, every=30, universe="listed")
    assert result.weights.B.iloc[-1] == result.weights.H.iloc[0] == 0
    assert np.isfinite(result.returns.to_numpy()).all()
    assert result.notes[0].startswith("Set aside")


@pytest.mark.parametrize(
    ("name", "last_day", "options"),
    [
        ("etfs-flattened-header.csv", "2025-10-02", ""),
        ("french-10-industries.csv.gz", "2021-09-30", "--start 2020-01-02"),
        ("plotly-long.csv", "2017-12-29", ""),
        ("pypfopt-stock-prices.csv", "2018-04-11", "--start 2016-01-04"),
        ("riskfolio-assets.xlsx", "2016-12-30", ""),
    ],
)
def test_other_peoples_files_run_the_first_time(monkeypatch, name, last_day, options):
    path = shared_data(f"public/{name}")
    # Reading is most of the time, and both commands do it alike.
    monkeypatch.setattr(readers, "read_market", cache(readers.read_market))
    assert table(f"backtest {path} --strategy adaptive {options}").rebalances[0] > 10
    minvar(f"ingest {path}")
    minvar("portfolio create p --cash 1000000 --strategy adaptive")
    minvar(f"run --as-of {last_day}")
    assert table("weights p").target_weight.sum() == pytest.approx(1)
    assert table("orders p").empty == name.startswith("french")


@pytest.mark.parametrize("doubts", ["wait", "set-aside"])
def test_a_backtest_follows_a_rename_and_drops_a_merged_stock_as_a_portfolio_does(doubts):
    prices = make_prices(90, SYMBOLS[:4])
    days = prices.index
    prices["N"] = prices.A.where(days >= days[50])
    prices.loc[days[50] :, "A"] = prices.loc[days[63] :, "B"] = np.nan
    Path("actions.csv").write_text(
        f"date,symbol,action,new_symbol,ratio\n{days[50]},A,rename,N,\n{days[63]},B,merger,C,1:1\n"
    )
    options = f"--strategy overlapping --window 20 --every 10 --symbols A,B,C,D --doubts {doubts}"
    _, weights = backtest(prices, f"actions.csv {options}")
    assert list(weights.B != 0) == [day < str(days[63]) for day in weights.index]
    minvar("ingest prices.csv actions.csv")
    minvar(f"portfolio create core --cash 100000 {options}")
    live = pd.Series(stepped("core", weights.index)[-1])
    assert_allclose(live, weights.iloc[-1][live.index], atol=1e-12)
