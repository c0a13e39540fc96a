"""Splits and dividends that the prices do not support, as an account meets them."""

import re
import shlex
from decimal import Decimal
from fractions import Fraction

import pytest

from minvar.marketdata.ratios import parse_ratio
from minvar.store.ledger import post
from minvar.trading.account import Entry, EntryKind
from minvar.workflows.notices import digest, record_overdue
from minvar.workflows.replay import replay
from minvar.workflows.rulings import Rulings, revert
from minvar.workflows.status import Level
from tests.desk import SYMBOLS, Desk
from tests.workflows.scenes import FILED, HALVES, announce, in_days


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock)


def start(desk, settings=None):
    desk.create(HALVES | {"doubts": "set-aside"} | (settings or {}))
    desk.run()
    return desk.account()


def days_pass(desk, days):
    for _ in range(days):
        desk.next_day()


def booked(desk, kind):
    entries = [entry for entry in desk.ledger() if entry.kind == kind]
    return sum(entry.cash if kind == "dividend" else entry.shares for entry in entries)


def follow(desk, message, ending, **values):
    """Carry out the command of the message that ends this way."""
    (command,) = {one for one in re.findall("`minvar data (.*?)`", message) if one.endswith(ending)}
    verb, symbol, *rest = (values.get(word, word) for word in shlex.split(command))
    rulings = Rulings(desk.service)
    day = next(day for day in desk.prices.index if str(day) in rest)
    if verb == "accept":
        return rulings.accept(symbol, day)
    if verb == "spin-off":
        return rulings.spin_off(symbol, rest[0], day, parse_ratio(rest[-1]))
    if "--split" in rest:
        return rulings.record_action(symbol, day, ratio=parse_ratio(rest[-1]))
    return rulings.record_action(symbol, day, dividend=Decimal(rest[-1]))


@pytest.mark.parametrize("action_first", [True, False])
@pytest.mark.parametrize(("ending", "paid"), [("X", "0.4"), (" 0", "0")])
def test_a_mistyped_dividend_is_neither_booked_nor_spent(desk, action_first, ending, paid):
    shares, ex_date = start(desk).positions["AAA"], in_days(desk, 2)
    if action_first:
        announce(desk, ex_date, "", "40")
    desk.next_day(5)
    if not action_first:
        report = desk.feed(f"date,symbol,dividend\n{ex_date},AAA,40\n")
        assert f"the dividend 40 of AAA on {ex_date} is held" in report.findings[-1].message
    outcome = desk.run()
    assert outcome.result == "decided" and "Needs a ruling" in outcome.notes[-1]
    assert not booked(desk, "dividend") and desk.decision().equity < 105_000
    status = desk.status()
    assert (status.state, status.level) == ("ruling", Level.WARNING)
    follow(desk, status.message, ending, X=paid)
    desk.run()
    assert (booked(desk, "dividend"), desk.status().state) == (shares * Decimal(paid), "ok")
    assert not replay(desk.service).mismatches


def test_a_confirmed_dividend_is_booked_until_the_confirmation_is_reverted(desk):
    shares, ex_date = start(desk).positions["AAA"], in_days(desk, 2)
    desk.next_day(3)
    announce(desk, ex_date, "", "40")
    batch = follow(desk, desk.status().message, f"accept AAA {ex_date}").batch_id
    for due, state in [(40, "ok"), (0, "ruling"), (40, "ok")]:
        desk.run()
        assert (booked(desk, "dividend"), desk.status().state) == (shares * due, state)
        batch = revert(desk.service, batch)[0].batch_id


def test_a_portfolio_that_waits_does_so_only_for_shares_that_it_had(desk):
    announce(desk, desk.prices.index[10], "", "40")
    start(desk, {"doubts": "wait", "every": "daily"})
    desk.next_day()
    announce(desk, desk.day, "1.054", symbol="CCC")
    assert (desk.run().result, desk.status().state) == ("decided", "ok")
    desk.next_day()
    announce(desk, desk.day, "", "40")
    outcome = desk.run()
    assert outcome.result == "waiting" and desk.status().level == Level.WARNING
    follow(desk, desk.status().message, " 0")
    assert desk.run().result == "decided"


@pytest.mark.parametrize("action_first", [True, False])
def test_a_split_that_the_price_does_not_show_freezes_the_holding(desk, action_first):
    shares = start(desk, {"symbols": SYMBOLS}).positions["AAA"]
    ex_date = in_days(desk, 2)
    if action_first:
        announce(desk, ex_date)
    days_pass(desk, 5)
    if not action_first:
        announce(desk, ex_date)
    desk.run()
    assert desk.account().positions["AAA"] == shares and list(desk.decision().frozen) == ["AAA"]
    follow(desk, desk.status().message, "1:1")
    desk.run()
    assert (booked(desk, "split"), desk.status().state) == (0, "ok")


def test_a_split_the_wrong_way_round_is_booked_once_it_is_corrected(desk):
    shares, ex_date = start(desk).positions["AAA"], in_days(desk, 1)
    desk.prices.loc[ex_date:, "AAA"] /= 2
    announce(desk, ex_date, "0.5")
    days_pass(desk, 2)
    desk.run()
    assert not booked(desk, "split")
    follow(desk, desk.status().message, "NEW:OLD", **{"NEW:OLD": "2:1"})
    desk.run()
    assert (booked(desk, "split"), desk.status().state) == (shares, "ok")


def test_a_split_that_was_booked_before_its_price_came_is_taken_back(desk):
    shares, ex_date = start(desk, {"every": "20"}).positions["AAA"], in_days(desk, 1)
    desk.prices.loc[ex_date : in_days(desk, 3), "AAA"] = float("nan")
    announce(desk, ex_date)
    for _ in range(3):
        desk.next_day()
        desk.run()
    assert booked(desk, "split") == shares
    desk.next_day()
    desk.run()
    assert (booked(desk, "split"), desk.status().state) == (0, "ruling")


@pytest.mark.parametrize("simulated", [True, False])
def test_a_large_dividend_is_booked_when_the_price_that_fell_by_it_comes(desk, simulated):
    first, days = desk.row, desk.prices.index
    desk.prices.loc[days[first + 1] :, "AAA"] -= 20
    desk.prices.loc[days[first + 1] : days[first + 3], "AAA"] = float("nan")
    desk.feed(desk.prices[: first + 1], prices="traded")
    shares = start(desk, {"every": "20"}).positions["AAA"]
    announce(desk, days[first + 1], "", "20")
    if simulated:
        desk.next_day(4, feed=False)
        desk.feed(desk.prices[: desk.row + 1], prices="traded")
    for passed in range(1, 5):
        if not simulated:
            desk.next_day()
        desk.run(as_of=days[first + passed] if simulated else None)
        assert booked(desk, "dividend") == (20 * shares if passed == 4 else 0)


def test_an_odd_factor_leaves_the_shares_alone_until_the_spin_off_is_recorded(desk):
    shares, ex_date = start(desk).positions["AAA"], in_days(desk, 1)
    desk.prices.loc[ex_date:, "AAA"] /= 1.054
    desk.next_day()
    announce(desk, ex_date, "1.054")
    desk.run()
    assert desk.account().positions["AAA"] == shares
    follow(desk, desk.status().message, "--ratio NEW:OLD", CHILD="DDD", **{"NEW:OLD": "1:20"})
    desk.run()
    positions = desk.account().positions
    assert (positions["AAA"], positions["DDD"], desk.status().state) == (shares, shares // 20, "ok")


def test_an_announced_odd_factor_does_not_plan_orders_again(desk):
    desk.create(FILED)
    announce(desk, in_days(desk, 1), "1.054")
    desk.run()
    assert [order.status for order in desk.orders()] == ["working", "working"]


@pytest.mark.parametrize(("ending", "times"), [(" 0", 1), ("accept", 2)])
def test_a_dividend_listed_twice_is_booked_once_unless_both_are_confirmed(desk, ending, times):
    shares = start(desk, {"every": "20"}).positions["AAA"]
    days_pass(desk, 4)
    for back in (-1, -3):
        announce(desk, in_days(desk, back), "", "0.5")
        desk.run()
        assert booked(desk, "dividend") == shares / 2
    follow(desk, desk.status().message, ending.replace("accept", f"accept AAA {in_days(desk, -1)}"))
    desk.run()
    assert (booked(desk, "dividend"), desk.status().state) == (times * shares / 2, "ok")


def test_a_ruling_on_another_part_does_not_confirm_a_held_split(desk):
    start(desk)
    days_pass(desk, 2)
    announce(desk, desk.day)
    Rulings(desk.service).record_action("AAA", desk.day, dividend=Decimal("0.1"))
    desk.run()
    assert not booked(desk, "split")
    Rulings(desk.service).record_action("AAA", desk.day, Fraction(1))
    desk.run()
    assert booked(desk, "dividend") and desk.status().state == "ok"


def test_of_the_dividends_that_an_earlier_release_booked_only_a_held_one_is_taken_back(desk):
    shares = start(desk, {"every": "40"}).positions["AAA"]
    sound, mistyped = in_days(desk, 1), in_days(desk, 10)
    desk.next_day(25)
    announce(desk, sound, "", "0.4")
    announce(desk, mistyped, "", "40")
    desk.run()
    with desk.service.database.write("test") as transaction:
        entry = Entry(EntryKind.DIVIDEND, mistyped, "AAA", cash=shares * 40)
        post(transaction, desk.portfolio().id, [entry])
        transaction.record("actions_booked", {})
    desk.run()
    assert booked(desk, "dividend") == shares * Decimal("0.4")


def test_the_advice_for_a_frozen_holding_names_its_symbol_and_day(desk):
    start(desk, {"symbols": SYMBOLS, "every": "daily"})
    desk.prices.loc[in_days(desk, 1) :, "AAA"] /= 2
    desk.next_day()
    desk.run()
    follow(desk, desk.status().message, f"{desk.day} --split NEW:OLD", **{"NEW:OLD": "2:1"})
    desk.run()
    assert booked(desk, "split") and desk.status().state == "ok"


def test_a_notice_asks_for_each_ruling_once(desk):
    start(desk)
    desk.next_day(3)
    announce(desk, in_days(desk, -1), "", "40")
    for _ in range(2):
        record_overdue(desk.service)
    assert len(desk.events("ruling_needed")) == 1
    assert "the dividend 40 of AAA" in desk.read(digest, 0)
