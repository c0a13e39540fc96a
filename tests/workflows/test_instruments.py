"""What facts about instruments do to a portfolio: lots, ticks, currencies and names."""

import re
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

from minvar.brokers.base import BrokerAccount
from minvar.brokers.file import FileBroker
from minvar.errors import DataError, SettingsError
from minvar.workflows import rebalance
from minvar.workflows.approval import approve
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.replay import replay
from minvar.workflows.rulings import Rulings
from minvar.workflows.statements import Statement, import_positions, read_statement
from minvar.workflows.verify import verify
from tests.desk import make_prices
from tests.workflows.scenes import TradedDesk, announce, in_days

EQUAL = {"strategy.name": "target", "constraints.long_only": True}
FILED = EQUAL | {"broker": "file"}
PENCE = "symbol,currency\nAAA,GBp\nBBB,GBp\nCCC,GBP\n"
LONDON = {"AAA": 600, "BBB": 2500, "CCC": 50}


@pytest.fixture
def desk_at(open_service, sqlite_url, clock):
    """A desk whose closes today are those given."""

    def make(closes, facts=""):
        prices = make_prices(45, tuple(closes))
        prices = (prices / prices.iloc[30] * pd.Series(closes)).round(10)
        desk = TradedDesk(open_service(sqlite_url), clock, prices)
        if facts:
            desk.feed(facts)
        return desk

    return make


def quantities(desk):
    return {order.symbol: order.quantity for order in desk.orders()}


def sent(desk, ending):
    (path,) = desk.service.settings.outbox.glob(f"*.{ending}")
    return pd.read_csv(path, dtype=str)


def take_over(desk, text, cash=0, **options):
    Path("held.csv").write_text(text)
    read = vars(read_statement(Path("held.csv"))) | {"cash": Decimal(cash)}
    import_positions(desk.service, "core", Statement(**read), **options)


def test_each_instrument_has_its_own_lot_and_fractions(desk_at):
    facts = "symbol,lot,fractional\nAAA,100,\nBBB,,no\nDDD,100,\n"
    desk = desk_at(dict.fromkeys(["AAA", "BBB", "CCC", "DDD"], 100), facts)
    desk.create(EQUAL | {"sizing.fractional": True, "sizing.lots": {"DDD": 15}}, cash=90_200)
    desk.run()
    bought = quantities(desk)
    assert (bought["AAA"], bought["BBB"] % 1, bought["DDD"]) == (200, 0, 225)
    assert bought["CCC"] % 1 and 893 < sum(bought.values()) <= 902
    assert replay(desk.service).ok


def test_an_order_planned_again_after_a_split_keeps_its_lot_and_tick(desk_at):
    desk = desk_at({"AAA": 100, "BBB": 100}, "symbol,lot,tick\nAAA,100,0.25\n")
    desk.create(FILED | {"sizing.price_band": "0.013", "sizing.cash_buffer": "0.05"}, cash=70_000)
    announce(desk, in_days(desk, 1), split="1.5")
    desk.run()
    old, new = (order for order in desk.orders() if order.symbol == "AAA")
    assert (old.quantity, old.limit_price) == (300, Decimal("101.25"))
    assert (new.quantity, new.limit_price) == (400, Decimal("67.5"))


def test_a_split_leaves_no_fraction_of_an_instrument_that_has_none(desk_at):
    desk = desk_at({"AAA": 100, "BBB": 100}, "symbol,fractional\nAAA,no\n")
    desk.create(EQUAL | {"sizing.fractional": True}, cash=1000)
    desk.run()
    desk.prices.iloc[31:] /= 1.5
    for symbol in ("AAA", "BBB"):
        announce(desk, in_days(desk, 1), split="1.5", symbol=symbol)
    desk.next_day()
    desk.run()
    assert desk.account().positions == {"AAA": 7, "BBB": Decimal("7.5")}


def test_a_stock_that_is_not_shortable_gets_no_short_weight(desk_at):
    desk = desk_at(dict.fromkeys(["AAA", "BBB", "CCC", "DDD"], 100))
    desk.create({"strategy.name": "sample"})
    rows = desk.run(dry_run=True).draft.proposal.rows
    short = min(rows, key=lambda row: row.target_weight)
    assert short.target_weight < -0.1
    desk.feed(f"symbol,shortable\n{short.symbol},no\n")
    desk.run()
    assert desk.targets()[short.symbol] >= 0
    assert sum(desk.targets().values()) == pytest.approx(1)
    assert replay(desk.service).ok


def test_a_tiny_price_gets_its_limit_in_every_format(desk_at):
    desk = desk_at({"AAA": 50, "TINY": 0.00001})
    options = {"format": "csv,json,ibkr,fix"}
    desk.create(FILED | {"sizing.price_band": "0.01", "broker_options": options})
    desk.run()
    files = [p for p in desk.service.settings.outbox.glob("core*") if "weights" not in p.name]
    assert [bool(re.search(r"0\.0000101\D", path.read_text())) for path in files] == [True] * 4
    assert replay(desk.service).ok


def test_a_decision_with_the_first_releases_tick_still_replays(desk_at, monkeypatch):
    desk, columns = desk_at({"AAA": 50, "TINY": 0.00001}), rebalance.decision_columns

    def as_released(*arguments):
        made = columns(*arguments)
        del made["details"]["units"]
        return made

    desk.create(FILED | {"sizing.price_band": "0.01", "method_revision": 1})
    with monkeypatch.context() as patch:
        patch.setattr(rebalance, "decision_columns", as_released)
        patch.setattr("minvar.trading.sizing._SMALL_PRICE", 0)
        desk.run()
    assert desk.orders()[1].limit_price == Decimal("0.0001")
    assert replay(desk.service).ok


@pytest.mark.parametrize("facts_first", [True, False])
def test_pence_are_hundredths_of_a_pound_and_so_are_their_dividends(desk_at, facts_first):
    desk = desk_at(LONDON, PENCE * facts_first)
    desk.create(EQUAL, cash=90_000)
    desk.feed(PENCE)
    desk.run()
    assert quantities(desk) == {"AAA": 5000, "BBB": 1200, "CCC": 600}
    announce(desk, in_days(desk, 1), split="", dividend="2")
    desk.next_day()
    desk.run()
    assert (desk.decision().mandate.currency, desk.account().cash) == ("GBP", 100)
    assert replay(desk.service).ok


def test_orders_leave_in_pence_and_fills_come_back_in_either_unit(desk_at):
    desk = desk_at(LONDON, "symbol,currency,tick\nAAA,GBX,0.2\nBBB,GBX,\n")
    limits = {"sizing.price_band": "0.0012", "sizing.cash_buffer": "0.1"}
    desk.create(FILED | limits | {"broker_options": {"format": "ibkr"}})
    desk.run()
    basket = sent(desk, "basket.csv")
    assert (list(basket.LmtPrice), set(basket.Currency)) == (["600.6", "2502", "50.06"], {"GBP"})
    prices = map(Decimal, (600, 25, 50))
    desk.report(*(desk.fill(o, price=p) for o, p in zip(desk.orders(), prices, strict=True)))
    assert desk.account().cash == 100_000 - 4985 * 6 - 1200 * 25 - 600 * 50


def test_a_portfolio_in_pence_is_not_revalued_when_the_unit_becomes_known(desk_at):
    desk = desk_at({"AAA": 600, "BBB": 2500})
    desk.create(EQUAL, cash=9_000_000)
    desk.run()
    desk.feed("symbol,currency\nAAA,GBX\nBBB,GBX\n")
    assert desk.holdings().equity == 9_000_000
    desk.next_day(5)
    assert "the cash still counts as GBX" in " ".join(desk.run().notes)
    assert desk.decision().equity == pytest.approx(9_000_000, rel=Decimal("0.1"))


def test_pence_that_were_taken_for_pounds_stop_orders_until_the_account_is_restated(desk_at):
    desk = desk_at(LONDON)
    desk.create(EQUAL, cash=90_000)
    desk.run()
    desk.feed(PENCE)
    desk.next_day(5)
    assert "portfolio update --currency GBP" in desk.run().message
    update_portfolio(desk.service, "core", {"currency": "GBP"})
    assert "positions import core FILE --cash" in desk.run().message
    take_over(desk, "symbol,shares\nAAA,50\nBBB,12\nCCC,600\n", cash=59_400)
    assert desk.run().result == "decided"
    assert desk.decision().equity == pytest.approx(90_000, rel=Decimal("0.05"))
    assert replay(desk.service).ok


def test_several_currencies_are_refused_at_creation_or_else_at_the_run(desk_at):
    desk = desk_at({"AAA": 100, "BBB": 100, "CCC": 4000})
    desk.create(EQUAL)
    desk.feed("symbol,currency\nAAA,USD\nBBB,USD\nCCC,JPY\n")
    assert "JPY (CCC) and USD (AAA, BBB)" in desk.run().message
    with pytest.raises(SettingsError, match="several currencies"):
        desk.create(EQUAL)
    with pytest.raises(SettingsError, match="give --currency USD"):
        desk.create(EQUAL | {"symbols": ["AAA", "BBB"], "currency": "EUR"})
    update_portfolio(desk.service, "core", {"symbols": ["AAA", "BBB"]})
    take_over(desk, "symbol,shares\nCCC,10\n", cash=1000)
    assert "--do-not-trade" in desk.run().message
    update_portfolio(desk.service, "core", {"constraints.do_not_trade": ["CCC"]})
    desk.run()
    assert quantities(desk) == {"AAA": 5, "BBB": 5}


def test_a_proposal_expires_when_facts_change_before_approval(desk_at):
    desk = desk_at({"AAA": 100, "BBB": 100})
    desk.create(FILED | {"approval": "manual"}, cash=90_000)
    desk.run()
    desk.feed("symbol,lot\nAAA,100\n")
    desk.run()
    approve(desk.service, "core", "")
    assert (desk.statuses()[0], quantities(desk)["AAA"]) == ("expired", 400)


def test_a_brokers_name_goes_out_and_is_mapped_back(desk_at, monkeypatch):
    desk = desk_at({"AAA.L": 100, "XYZ-B": 100}, "symbol,ibkr\nAAA.L,AAAX\n")
    desk.create(FILED | {"broker_options": {"format": "ibkr"}}, cash=1000)
    desk.run()
    assert list(sent(desk, "basket.csv").Symbol) == ["AAAX", "XYZ-B"]
    first, second = desk.orders()
    with pytest.raises(DataError, match="is for XYZ A"):
        desk.report(desk.fill(second, symbol="XYZ A"))
    desk.report(desk.fill(first, symbol="AAAX"), desk.fill(second, symbol="XYZ B"))
    theirs = BrokerAccount(Decimal(0), {"AAAX": Decimal(5), "XYZ.B": Decimal(5)})
    monkeypatch.setattr(FileBroker, "account", lambda _: theirs)
    desk.next_day(5)
    checks = {check.name: check.passed for check in desk.run(dry_run=True).draft.checks}
    assert checks["position gap"]
    take_over(desk, "symbol,shares\nAAAX,1\nXYZ/B,2\n")
    assert desk.account().positions == {"AAA.L": 1, "XYZ-B": 2}


def test_an_exchange_suffix_is_no_share_class_and_an_unclear_match_is_refused(desk_at):
    desk = desk_at({"BP-L": 100, "XYZ-B": 100, "XYZ.B": 100})
    desk.create(EQUAL)
    take_over(desk, "symbol,shares\nBP.L,1\n")
    assert desk.account().positions == {"BP.L": 1}
    with pytest.raises(DataError, match=r"XYZ B may be any of XYZ-B, XYZ\.B"):
        take_over(desk, "symbol,shares\nXYZ B,1\n")
    with pytest.raises(DataError, match="are both BP-L"):
        take_over(desk, "symbol,shares\nBP L,1\nBP-L,1\n")


def test_positions_imported_before_their_prices_are_not_sold_under_another_spelling(desk_at):
    desk = desk_at({"AAA": 100})
    desk.create(EQUAL, cash=0)
    statement = "symbol,shares,price\nAAA,300,100\nXYZ B,300,100\n"
    take_over(desk, statement)
    desk.feed(desk.prices.iloc[:31].rename(columns={"AAA": "XYZ-B"}))
    assert "holds XYZ B, whose prices are stored as XYZ-B" in desk.run().message
    take_over(desk, statement)
    assert (desk.run().result, desk.orders()) == ("decided", [])


def test_a_second_vendors_spelling_is_not_bought_while_the_first_is_sold(desk_at):
    desk = desk_at({"AAA": 100, "BBB": 100, "XYZ-B": 100})
    desk.create(EQUAL | {"universe": "listed", "sizing.no_trade_band": "0.1"})
    desk.run()
    desk.prices = desk.prices.rename(columns={"XYZ-B": "XYZ.B"})
    desk.next_day(8)
    desk.feed(desk.prices.iloc[: desk.row + 1])
    old, new, day = re.search(r"data rename (\S+) (\S+) (\S+)`", desk.run().message).groups()
    Rulings(desk.service).rename(old, new, pd.Timestamp(day).date())
    assert (desk.run().result, desk.orders()) == ("decided", [])
    assert desk.account().positions["XYZ.B"] == 333


@pytest.mark.parametrize(
    "columns",
    [
        "Market Value\nAAA,100,100,10000\nBILL,10000,99,9900\nCALL,-2,3,-600",
        "Multiplier\nAAA,100,100,1\nBILL,10000,99,0.01\nCALL,-2,3,100",
    ],
)
def test_bonds_and_options_are_refused_or_kept_apart_at_their_market_value(desk_at, columns):
    desk, statement = desk_at({"AAA": 100, "BBB": 100}), f"Symbol,Quantity,Price,{columns}\n"
    desk.create(EQUAL, cash=0)
    with pytest.raises(DataError, match=r"BILL, CALL.*--keep-apart"):
        take_over(desk, statement)
    take_over(desk, statement, keep_apart=True)
    take_over(desk, statement)
    values = {held.symbol: held.value for held in desk.holdings().positions}
    assert values == {"AAA": 10_000, "BILL": 9900, "CALL": -600}
    update_portfolio(desk.service, "core", {"constraints.do_not_trade": ()})
    desk.run()
    assert quantities(desk) == {"AAA": 50, "BBB": 50}
    take_over(desk, "symbol,shares\nAAA,1\n")
    assert desk.portfolio().mandate.constraints.do_not_trade == ()
    assert verify(desk.service).ok


def test_a_price_in_pence_beside_a_value_in_pounds_is_a_stock_once_its_unit_is_known(desk_at):
    desk, statement = desk_at(LONDON), "symbol,shares,price,value\nAAA,100,600,600\n"
    desk.create(EQUAL)
    with pytest.raises(DataError, match="give their currency"):
        take_over(desk, statement)
    desk.feed(PENCE)
    take_over(desk, statement)
    assert desk.holdings().equity == 600
