"""Backtests with `--cash`: the orders of a live portfolio, and what becomes of them."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from minvar.cli.mandate_options import changes_from
from minvar.errors import MinvarError
from minvar.marketdata.readers import read_market
from minvar.workflows.ingest import ingest
from tests.cli.invoking import minvar
from tests.desk import Desk, make_prices

DAYS = make_prices(70).index
HALVES = "--strategy target --window 2 --every 50 --trading-cost-bps 0"


def backtest(options):
    done = minvar(f"backtest {options} --json --orders-out o.csv --weights-out w.csv")
    result = json.loads(done.stdout)
    orders = pd.read_csv("o.csv", dtype=str, keep_default_na=False)
    return result["strategies"][0] | {"notes": " ".join(result["notes"])}, orders


def two_stocks(first, second, actions=""):
    """From the first rebalance on, after two returns of history."""
    closes = {"A": [101, 99, *first], "B": [49, 51, *second]}
    pd.DataFrame(closes, DAYS[: len(first) + 2]).to_csv("p.csv")
    Path("a.csv").write_text(f"date,symbol,action,new_symbol,ratio,amount\n{actions}\n")
    return f"p.csv {'a.csv' * bool(actions)} --prices traded {HALVES}"


@pytest.fixture
def eventful():
    """A splits, B pays, C is renamed, D merges into A, E halts, and F spins off G."""
    prices = make_prices(70, "ABCDEFGH")
    prices.loc[DAYS[27] :, "A"] = (prices.A / 1.5).round(2)
    prices.loc[DAYS[33] :, "B"] -= 2
    prices["N"] = prices.C.where(DAYS[38] <= DAYS)
    prices.loc[DAYS[38] :, "C"] = prices.loc[DAYS[44] :, "D"] = np.nan
    prices.loc[DAYS[49] : DAYS[51], "E"] = prices.loc[: DAYS[55], "G"] = np.nan
    prices.loc[DAYS[56] :, "F"] = (prices.F * 0.75).round(2)
    prices.round(2).to_csv("p.csv")
    Path("a.csv").write_text(
        "date,symbol,action,new_symbol,ratio,amount\n"
        f"{DAYS[27]},A,split,,3:2,\n{DAYS[33]},B,dividend,,,2\n{DAYS[38]},C,rename,N,,\n"
        f"{DAYS[44]},D,merger,A,4:3,10\n{DAYS[56]},F,spin-off,G,1:4,\n"
    )
    Path("i.csv").write_text("symbol,lot,shortable\nB,10,\nH,,no\n")


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "overlapping", "every": "5", "no_trade_band": "0.01", "cash_buffer": "0.02"},
        {"strategy": "adaptive", "every": "auto", "max_weight": 0.3, "min_order_value": "100"},
    ],
    ids=["calendar", "auto"],
)
def test_the_orders_are_those_of_a_live_portfolio_day_by_day(
    eventful, open_service, sqlite_url, clock, options
):
    options = options | {"window": 20, "symbols": "A,B,C,D,E,F,H"}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    measures, orders = backtest(f"p.csv a.csv i.csv --prices traded --cash 50000 {flags}")

    desk = Desk(open_service(sqlite_url), clock, make_prices(70), row=69, feed=False)
    desk.feed(Path("p.csv").read_text(), prices="traded")
    for name in ("a.csv", "i.csv"):
        ingest(desk.service, read_market(Path(name)))
    desk.create(changes_from(options), cash=50_000)
    live = []
    for day in DAYS[20:-1]:
        if desk.run(as_of=day).result == "decided":
            live += [(str(day), o.symbol, o.side, o.quantity, o.price) for o in desk.orders()]
    ours = orders[["date", "symbol", "side", "quantity", "price"]].itertuples(index=False)
    assert [(*row[:3], *map(Decimal, row[3:])) for row in ours] == live
    assert orders.date.nunique() > 5 and {"C", "N", "G"} <= set(orders.symbol)
    booked = {entry.kind for entry in desk.ledger()}
    assert booked >= {"split", "dividend", "rename", "merger", "spin-off"}
    closes = pd.read_csv("p.csv").iloc[-1, 1:].dropna().map(str).map(Decimal)
    assert measures["final_equity"] == pytest.approx(float(desk.account().value(closes)), abs=0.005)
    if options["every"] == "auto":
        assert pd.read_csv("w.csv").date.tolist() == orders.date.unique().tolist()


def test_fees_leave_the_cash_and_whole_shares_leave_some_idle():
    files = two_stocks([100, 110], [50, 50.5])
    measures, orders = backtest(f"{files} --cash 1030 --fee-per-order 1.5")
    assert orders[["quantity", "fee"]].values.tolist() == [["5", "1.5"], ["10", "1.5"]]
    assert (measures["orders"], measures["fees"], measures["final_equity"]) == (2, 3, 1082)
    assert measures["net_wealth"] == pytest.approx(1082 / 1030)
    assert measures["wealth"] == pytest.approx(1082 / 1027)
    assert measures["idle_cash"] == pytest.approx((27 / 1027 + 27 / 1082) / 2)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_large_account_earns_what_the_weights_alone_do(delay):
    make_prices(70).to_csv("p.csv")
    options = f"p.csv --window 20 --every 10 --strategy sample --delay {delay}"
    (plain,) = json.loads(minvar(f"backtest {options} --json").stdout)["strategies"]
    measures, _ = backtest(f"{options} --cash 1e11")
    del plain["settings"], plain["strategy"]
    assert plain["sum_of_shorts"] < 0
    assert {key: measures[key] for key in plain} == pytest.approx(plain, rel=1e-5)


def test_a_delayed_order_fills_at_the_later_close_in_the_shares_and_ticker_of_that_day():
    files = two_stocks([100, 51, 52, 53], [50, 49, 48, 47], f"{DAYS[3]},A,split,,2:1,")
    prices = pd.read_csv("p.csv", index_col=0)
    prices["N"] = prices.B.where(prices.index >= str(DAYS[4]))
    prices.assign(B=prices.B.where(prices.N.isna())).to_csv("p.csv")
    Path("a.csv").write_text(Path("a.csv").read_text() + f"{DAYS[4]},B,rename,N,,\n")
    measures, orders = backtest(f"{files} --cash 1000 --delay 2")
    assert orders[["symbol", "quantity", "filled", "fill_price", "fill_date"]].values.tolist() == [
        ["A", "5", "10", "52", str(DAYS[4])],
        ["B", "10", "10", "48", str(DAYS[4])],
    ]
    assert measures["final_equity"] == 1000 + 10 * (53 - 52) + 10 * (47 - 48)


@pytest.mark.parametrize(("halt", "fill_date"), [(2, str(DAYS[5])), (3, "")])
def test_an_order_waits_three_closes_for_a_halt_and_holds_up_the_next_rebalance(halt, fill_date):
    first = [100, *[np.nan] * halt, *range(101, 107 - halt)]
    files = two_stocks(first, [50, 51, 50, 51, 50, 51, 50]).replace("--every 50", "--every 1")
    measures, orders = backtest(f"{files} --cash 1000 --delay 1")
    assert orders.fill_date[:2].tolist() == [fill_date, str(DAYS[3])]
    assert pd.read_csv("w.csv").date[1] == str(DAYS[5 if fill_date else 6])
    assert measures["unfilled_orders"] == (not fill_date)


@pytest.mark.parametrize(
    ("first", "options", "actions", "reason"),
    [
        ([100, 103, 104], "--price-band 0.02", "", "the close was beyond its limit"),
        ([100, np.nan, np.nan], "", f"{DAYS[3]},A,delisting,,,100", "delisted"),
        ([100, 50, 51, 52, 51], "", "", "no trusted close"),
    ],
)
def test_an_order_that_could_not_have_filled_does_not(first, options, actions, reason):
    files = two_stocks(first, [50, 50.5, 50, 51, 50][: len(first)], actions)
    measures, orders = backtest(f"{files} --symbols A,B --cash 10000 --delay 1 {options}")
    assert orders.reason.tolist() == [reason, ""]
    assert f"1 × {reason}" in measures["notes"]


def test_a_long_only_buy_is_cut_to_what_the_sale_brought_in():
    files = two_stocks([100, 100.5, 130, 110, 111], [50, 50, 49, 49.5, 50])
    options = files.replace("--every 50", "--every 2")
    measures, orders = backtest(f"{options} --cash 100000 --delay 1 --long-only")
    sale, buy = orders.iloc[2], orders.iloc[3]
    assert buy.reason == "not enough cash"
    assert int(buy.filled) == (int(sale.filled) * 110 - 250) // 49 < int(buy.quantity)
    assert "--cash-buffer" in measures["notes"]


@pytest.mark.parametrize(
    ("first", "actions", "worth"),
    [
        ([100, np.nan, np.nan, 51], f"{DAYS[4]},A,split,,2:1,", 510),
        ([100, 50, 50.5, 51], "", 510),
    ],
    ids=["a split in a halt", "a split that is not on file"],
)
def test_a_split_is_no_gain_or_loss(first, actions, worth):
    measures, _ = backtest(f"{two_stocks(first, [50, 50.1, 50.2, 50.3], actions)} --cash 1000")
    assert measures["final_equity"] == worth + 503
    assert measures["max_drawdown"] == 0


@pytest.mark.parametrize(("currency", "cash"), [("", 10), ("--currency GBX", 1000)])
def test_prices_in_pence_are_converted_to_the_unit_of_the_cash(currency, cash):
    Path("i.csv").write_text("symbol,currency\nA,GBX\nB,GBX\n")
    files = two_stocks([100, 110], [50, 50.5])
    measures, orders = backtest(f"i.csv {files} --cash {cash} {currency}")
    assert orders.quantity.tolist() == ["5", "10"]
    assert measures["wealth"] == pytest.approx(1.055)


def test_actions_that_adjusted_closes_allow_for_are_not_booked_again():
    actions = f"{DAYS[3]},A,split,,2:1,\n{DAYS[4]},B,dividend,,,0.5"
    files = two_stocks([100, 100.5, 110], [50, 50.5, 51], actions).replace("traded", "adjusted")
    measures, orders = backtest(f"{files} --cash 1000 --delay 1")
    assert orders.filled.tolist() == ["5", "10"]
    assert measures["final_equity"] == 1000 + 5 * 9.5 + 10 * 0.5
    assert "closes that may be adjusted" in measures["notes"]


def test_dividends_that_only_the_adjusted_closes_know_of_are_pointed_out():
    closes = {"close": [100, 101, 100, 101, 99], "adj close": [98, 98.98, 98, 98.98, 99]}
    pd.DataFrame(closes, DAYS[:5]).to_csv("A.csv")
    assert "files list no dividends" in backtest(f"A.csv {HALVES} --cash 1000")[0]["notes"]


def test_an_acquirer_may_take_the_ticker_of_the_stock_that_it_buys():
    actions = f"{DAYS[4]},A,merger,B,2:1,\n{DAYS[4]},B,rename,A,,"
    files = two_stocks([100, 101, 51, 52], [50, 50.5, np.nan, np.nan], actions)
    measures, _ = backtest(f"{files} --universe listed --cash 1000")
    assert (measures["final_equity"], measures["max_drawdown"]) == (20 * 52, 0)


def test_an_account_that_loses_everything_stops():
    Path("t.csv").write_text("symbol,weight\nA,3\nB,-2\n")
    files = two_stocks([100, 101, 102, 103], [50, 51, 80, 81]).replace("--every 50", "--every 1")
    measures, orders = backtest(f"{files} --cash 100000 --target t.csv")
    assert (measures["net_wealth"], measures["max_drawdown"]) == (0, -1)
    assert f"lost all its wealth on {DAYS[4]}" in measures["notes"]
    assert orders.date.max() < str(DAYS[4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--fee-per-order 1 --whole-shares", "--fee-per-order.* --whole-shares.*--cash 100000"),
        ("--orders-out o.csv", "no use for --orders-out"),
        ("--cash 0", "--cash must be above 0"),
        ("--cash 1,000", "not a number"),
        ("--cash 10 --fee-per-order -1", "0 or more"),
        ("--cash 10 --fee-per-order 10", "smaller fee"),
        ("--cash 10 --lot Z=5", "--lot names Z"),
        ("--cash 10 --cash-buffer 2", "cash.buffer"),
        ("--cash 10 --orders-out p.csv", "is an input"),
        ("--cash 10 --kind returns", "only returns for AAA.*leave out --cash"),
        ("--strategy adaptive,sample --every auto", "sample weighs neither"),
        ("--assumed-cost-bps 5", "adaptive"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    prices = make_prices(30)
    (prices.pct_change()[1:] if "returns" in options else prices).to_csv("p.csv")
    with pytest.raises(MinvarError, match=message):
        minvar(f"backtest p.csv --window 20 {options}")
