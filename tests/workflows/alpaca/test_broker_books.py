"""The books against a broker's: its activities, the gap, and accounts that two portfolios share."""

import re
import shlex
from copy import copy
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

import pytest

from minvar.errors import ConflictError
from minvar.store.events import clear_marks
from minvar.workflows import portfolios
from minvar.workflows.portfolios import close_portfolio, update_portfolio
from minvar.workflows.replay import replay
from minvar.workflows.statements import broker_statement, import_positions, transfer
from tests.desk import Desk, make_prices
from tests.workflows.scenes import FILED, HALVES, announce, in_days

QUIET = HALVES | {"every": "60"}


@pytest.fixture
def invested(desk):
    desk.create(QUIET)
    desk.run()
    desk.next_day()
    return desk


def kinds(desk):
    return [(e.kind, e.cash) for e in desk.ledger() if e.reference.startswith("activity")]


def split(desk, symbol, ratio):
    desk.prices.loc[desk.prices.index > desk.day, symbol] /= ratio
    announce(desk, in_days(desk, 1), ratio, symbol=symbol)


def test_after_a_year_of_dividends_tax_and_fees_the_books_are_the_brokers(desk, alpaca):
    desk.prices = make_prices(300)
    desk.create({"strategy.name": "target", "every": "60"})
    ex_dates = desk.prices.index[desk.row + 1 :: 21]
    rows = (f"{day},{symbol},0.9" for day in ex_dates for symbol in ("AAA", "BBB"))
    desk.feed("\n".join(["date,symbol,dividend", *rows]))
    desk.run()
    owed = {}
    for month in range(12):
        for symbol, shares in owed.items():
            alpaca.pay_dividend(symbol, "0.9", shares, withheld="0.3")
        owed = {symbol: alpaca.positions[symbol] for symbol in ("AAA", "BBB")}
        alpaca.book("FEE", "-0.37")
        alpaca.book(*[("INT", "4.2"), ("CSD", 3000), ("CSW", -500)][month % 3])
        desk.next_day(21)
        desk.run()
        assert (desk.books(), desk.gap()) == (desk.brokers_books(), None)
    assert desk.statuses() == ["settled"] * 5
    taxed = -sum(cash for kind, cash in kinds(desk) if kind == "tax")
    assert taxed > 1000 and replay(desk.service).ok


def test_dividends_that_were_booked_before_the_broker_was_read_are_taken_back(
    invested, alpaca, monkeypatch
):
    with invested.service.database.write("tester") as transaction:
        clear_marks(transaction, "")
    with monkeypatch.context() as earlier_version:
        earlier_version.setattr("minvar.workflows.run.compare_with_broker", lambda *_, **__: [])
        announce(invested, in_days(invested, 1), "", "3")
        invested.next_day(2)
        invested.run()
    assert invested.account().cash > alpaca.cash + 1000
    alpaca.paper = True
    alpaca.pay_dividend("AAA", 3)
    invested.run()
    assert invested.books() == invested.brokers_books()


@pytest.mark.parametrize("first", ["market", "broker", "broker alone"])
def test_a_splits_fraction_is_the_brokers_whoever_speaks_first(desk, alpaca, first):
    alpaca.positions["AAA"], alpaca.cash = Decimal(101), Decimal(0)
    desk.create(QUIET, cash=0)
    import_positions(desk.service, "core", broker_statement(desk.service, "core"))
    portfolios.pause_portfolio(desk.service, "core")
    desk.prices.loc[desk.prices.index > desk.day, "AAA"] /= 1.5
    day = in_days(desk, 1)
    steps = {
        "market": lambda: announce(desk, day, "1.5"),
        "broker": lambda: alpaca.exchange("SPLIT", "AAA", "AAA", "1.5"),
    }
    for step in {"market": steps, "broker": reversed(steps), "broker alone": ["broker"]}[first]:
        desk.next_day(2)
        steps[step]()
        desk.run()
    desk.next_day(10)
    desk.run()
    assert desk.books() == desk.brokers_books() == (0, {"AAA": Decimal("151.5")})


def test_new_shares_wait_for_the_price_after_their_split(invested, alpaca):
    split(invested, "AAA", 2)
    held = alpaca.positions["AAA"]
    invested.clock.now += timedelta(hours=15)
    alpaca.exchange("SPLIT", "AAA", "AAA", 2)
    assert "position gap" in invested.run(again=True).message
    assert (invested.account().positions["AAA"], invested.gap()) == (held, None)
    invested.next_day()
    invested.run()
    assert invested.books() == invested.brokers_books()


@pytest.mark.parametrize("on_record", [True, False])
def test_a_rename_a_spin_off_and_a_merger_count_once(invested, alpaca, on_record):
    renamed, spun = invested.stop("AAA", "NEW"), invested.spin("BBB", "KID")
    if on_record:
        invested.rule.rename("AAA", "NEW", renamed)
        invested.rule.spin_off("BBB", "KID", spun, Fraction(1, 4))
    invested.next_day()
    alpaca.exchange("NC", "AAA", "NEW")
    alpaca.add_shares("SPIN", "KID", alpaca.positions["BBB"] / 4)
    invested.run()
    assert invested.books() == invested.brokers_books()
    merged = invested.stop("BBB")
    if on_record:
        invested.rule.merger("BBB", "CCC", merged, Fraction(2, 3), Decimal(5))
    invested.next_day()
    invested.run()
    assert ("yet to book the merger" in (invested.gap() or "")) == on_record
    invested.next_day(3)
    alpaca.book("MA", alpaca.positions["BBB"] * 5, "BBB")
    alpaca.list_assets("CCC", fractionable=False)
    alpaca.exchange("MA", "BBB", "CCC", Decimal(2) / 3)
    invested.run()
    assert (invested.books(), invested.gap()) == (invested.brokers_books(), None)


@pytest.mark.parametrize(
    ("by_hand", "amount"), [("before", -5000), ("after", 5000), ("after", -5000)]
)
def test_a_transfer_that_is_also_entered_by_hand_counts_once(invested, alpaca, by_hand, amount):
    steps = [
        lambda: transfer(invested.service, "core", Decimal(abs(amount)), withdraw=amount < 0),
        lambda: alpaca.book("JNLC", amount),
    ]
    portfolios.pause_portfolio(invested.service, "core")
    for step in steps if by_hand == "before" else reversed(steps):
        step()
        invested.run()
        invested.next_day()
    assert (invested.books(), invested.gap()) == (invested.brokers_books(), None)


def test_what_came_before_the_portfolio_or_an_import_is_not_booked(desk, alpaca):
    alpaca.book("FEE", -7)
    desk.next_day()
    desk.create(QUIET, cash=alpaca.cash)
    desk.run()
    alpaca.book("DIV", 40, "AAA")
    desk.clock.now += timedelta(minutes=1)
    import_positions(desk.service, "core", broker_statement(desk.service, "core"))
    desk.run()
    assert (kinds(desk), desk.books()) == ([], desk.brokers_books())


def test_what_an_older_statement_undoes_is_booked_again(invested, alpaca):
    day, statement = invested.day, broker_statement(invested.service, "core")
    invested.next_day(2)
    alpaca.pay_dividend("AAA", 1)
    invested.run()
    import_positions(invested.service, "core", statement, day)
    invested.run()
    assert invested.books() == invested.brokers_books()


def test_an_activity_that_the_broker_cancels_is_taken_back(invested, alpaca):
    fee = alpaca.book("FEE", -25)
    invested.run()
    fee["status"], alpaca.cash = "canceled", alpaca.cash + 25
    invested.run()
    invested.run()
    assert kinds(invested) == [("fee", -25), ("fee", 25)]


def test_an_unknown_activity_stays_in_view_until_a_person_books_it(invested, alpaca):
    alpaca.book("ODD", "-12.5", description="Something new")
    assert "ODD Something new" in " ".join(invested.run().notes)
    invested.clock.now += timedelta(days=45)
    invested.run()
    invested.run()
    _, _, _, amount, _, reference = shlex.split(re.findall("`(.*?)`", invested.gap())[0])
    transfer(invested.service, "core", Decimal(amount), withdraw=True, reference=reference)
    assert invested.gap() is None
    invested.run()
    assert (invested.books(), invested.gap()) == (invested.brokers_books(), None)


def test_a_gap_reaches_status_and_an_import_closes_it(invested, alpaca):
    alpaca.positions["AAA"] -= 10
    invested.run()
    alpaca.down = True
    status = invested.status()
    assert status.level > 0 and "`minvar positions import core --from-broker`" in status.message
    alpaca.down = False
    import_positions(invested.service, "core", broker_statement(invested.service, "core"))
    assert invested.gap() is None


def test_a_gap_that_blocks_a_rebalance_is_told_once_and_as_it_is_by_now(invested, alpaca):
    held = alpaca.positions["AAA"]
    for gone, request in enumerate([{"again": True}, {}], start=1):
        alpaca.positions["AAA"] -= 1
        outcome, status = invested.run(**request), invested.status()
        for told in (" ".join([outcome.message, *outcome.notes]), status.message):
            assert "blocked. Over the position gap limit" in told
            assert re.findall(r"\d+ there", told) == [f"{held - gone} there"]
        assert "--from-broker" in status.concerns[0].message


def test_other_holdings_are_declared_once_and_are_none_of_its_business(invested, alpaca):
    alpaca.positions["ZZZ"] = Decimal(30)
    alpaca.place({"client_order_id": "x", "symbol": "YYY", "side": "buy", "qty": "1"})
    invested.run()
    assert "`minvar portfolio update core --other-holdings YYY,ZZZ`" in invested.gap()
    update_portfolio(invested.service, "core", {"other_holdings": ["YYY", "ZZZ"]})
    assert invested.gap() is None
    alpaca.place({"client_order_id": "y", "symbol": "ZZZ", "side": "buy", "notional": "9"})
    alpaca.pay_dividend("ZZZ", 1)
    alpaca.book("CSD", 9000)
    invested.next_day()
    assert "only part of the account" in invested.run(again=True).notes[0]
    assert (invested.statuses(), kinds(invested)) == (["settled"] * 2, [])


def test_the_daemon_asks_once_a_close_and_an_outage_is_said(invested, alpaca):
    alpaca.down = True
    outcome = invested.run(wait=False)
    assert outcome.result == "idle" and "not been compared" in outcome.notes[0]
    assert "no answer" in invested.gap()
    alpaca.down = False
    invested.run(wait=False)
    alpaca.requests.clear()
    invested.run(wait=False)
    assert (invested.gap(), alpaca.requests) == (None, [])


def test_a_second_portfolio_on_an_account_is_refused_until_the_first_has_closed(invested, alpaca):
    second = copy(invested)
    second.name, other_keys = "two", {"broker_options": alpaca.options | {"credentials": "again"}}
    close_portfolio(invested.service, "core")
    with pytest.raises(ConflictError, match=f"core trades Alpaca account {alpaca.number}"):
        second.create(QUIET | other_keys)
    invested.run()
    second.create(QUIET | other_keys, cash=alpaca.cash)
    assert second.run().result == "decided"


def test_files_for_one_account_are_refused_too(desk):
    one, two = (Desk(desk.service, desk.clock, name=name, feed=False) for name in ("one", "two"))
    one.create(FILED | {"broker_options": {"account": "U123"}})
    two.create(FILED)
    with pytest.raises(ConflictError, match="one trades account U123"):
        update_portfolio(desk.service, "two", {"broker_options": {"account": "u123"}})


def test_of_a_pair_that_exists_only_one_trades_and_the_advice_sells_nothing(
    desk, alpaca, monkeypatch
):
    monkeypatch.setattr(portfolios, "require_free_account", lambda *_: None)
    second = copy(desk)
    second.name, alpaca.cash = "two", Decimal(200_000)
    desk.create(QUIET)
    second.create(QUIET | {"symbols": ["CCC", "DDD"]})
    assert "`minvar portfolio update two --broker paper`" in second.run().message
    desk.run()
    with pytest.raises(ConflictError, match="both trade"):
        broker_statement(desk.service, "two")
    update_portfolio(desk.service, "two", {"broker": "paper"})
    second.run()
    assert desk.brokers_books()[1] == desk.account().positions
    assert (desk.run().result, desk.gap()) == ("idle", None)
