from datetime import date
from decimal import Decimal as D
from fractions import Fraction

import pytest

from minvar.trading.account import Account, Entry, EntryKind
from minvar.trading.actions import CorporateAction
from minvar.trading.entitlements import Entitlement, missing_entries

EX = date(2024, 6, 10)


def due(position, booked=(), fractional=False, **terms):
    action = CorporateAction("A", EX, **terms)
    entitlement = Entitlement(action, {"A": D(20), "B": D(8)})
    return missing_entries([entitlement], {"A": D(position)}, booked, fractional=fractional)


def effects(entries):
    return [(entry.kind, entry.shares, entry.cash) for entry in entries]


@pytest.mark.parametrize(
    ("held", "ratio", "shares", "cash"),
    [(100, 7, 600, 0), (105, Fraction(1, 10), -95, 10), (-105, Fraction(1, 10), 95, -10)],
)
def test_a_split_pays_fractions_in_cash(held, ratio, shares, cash):
    assert effects(due(held, ratio=Fraction(ratio))) == [("split", shares, cash)]


def test_a_fractional_account_keeps_the_fraction():
    assert effects(due(105, fractional=True, ratio=Fraction(1, 10))) == [("split", D("-94.5"), 0)]


def test_a_short_pays_the_dividend():
    assert effects(due(-100, dividend=D("0.25"))) == [("dividend", 0, -25)]


def test_what_is_booked_is_not_booked_again():
    terms = {"ratio": Fraction(2), "dividend": D(1)}
    booked = due(100, **terms)
    assert effects(booked) == [("split", 100, 0), ("dividend", 0, 200)]
    assert due(200, booked, **terms) == []


def test_a_corrected_split_books_the_difference():
    assert effects(due(200, due(100, ratio=Fraction(2)), ratio=Fraction(3))) == [("split", 100, 0)]


def test_shares_bought_on_the_ex_date_take_no_part():
    bought = Entry(EntryKind.FILL, EX, "A", D(50))
    assert effects(due(150, [bought], ratio=Fraction(2))) == [("split", 100, 0)]


def test_a_delisting_turns_shares_into_cash():
    assert effects(due(40, payout=D("12.5"))) == [("delisting", -40, 500)]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_merger_pays_its_cash_and_the_fraction_of_a_new_share(sign):
    entries = due(41 * sign, payout=D(3), received=(("B", Fraction(1, 2)),))
    assert effects(entries) == [("merger", -41 * sign, 123 * sign), ("merger", 20 * sign, 4 * sign)]


def test_a_spin_off_leaves_the_parent_as_it_is():
    (entry,) = due(40, received=(("B", Fraction(1, 4)),))
    assert (entry.kind, entry.symbol, entry.shares, entry.cash) == ("spin-off", "B", 10, 0)


def held_after(positions, *actions, reused_on=date.max):
    entitlements = [Entitlement(action, reused_on=reused_on) for action in actions]
    held = {symbol: D(shares) for symbol, shares in positions.items()}
    entries = missing_entries(entitlements, held, [], fractional=False)
    return Account(D(0), held).after(entries).positions


def test_two_companies_can_swap_their_tickers():
    swap = CorporateAction("A", EX, renamed_to="B"), CorporateAction("B", EX, renamed_to="A")
    assert held_after({"A": 1, "B": -2}, *swap) == {"A": -2, "B": 1}


def test_a_company_can_go_back_to_its_old_ticker():
    back = CorporateAction("B", date(2024, 7, 1), renamed_to="A")
    assert held_after({"A": 5}, CorporateAction("A", EX, renamed_to="B"), back) == {"A": 5}


def test_an_acquirer_can_take_the_ticker_of_its_target():
    merger = CorporateAction("A", EX, payout=D(0), received=(("A", Fraction(1, 2)),))
    rename = CorporateAction("B", EX, renamed_to="A")
    assert held_after({"A": 10, "B": 100}, merger, rename, reused_on=EX) == {"A": 105}
