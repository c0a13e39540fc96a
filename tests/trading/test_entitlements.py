from datetime import date
from decimal import Decimal as D
from fractions import Fraction

import pytest

from minvar.trading.account import Entry, EntryKind
from minvar.trading.actions import CorporateAction, missing_entries

EX = date(2024, 6, 10)


def due(position, booked=(), fractional=False, **terms):
    action = CorporateAction("A", EX, **terms)
    return missing_entries([(action, D(20))], D(position), booked, fractional=fractional)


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
