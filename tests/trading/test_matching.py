from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from minvar.errors import DataError
from minvar.trading.matching import Candidate, Trade, beside_statements, match_trades
from minvar.trading.orders import Fill, OrderStatus, Side
from minvar.trading.tracking import WHOLE, TrackedOrder, check_fill, standing

MONDAY = date(2024, 3, 4)


def on(day):
    return MONDAY + timedelta(day)


def order(name="a", quantity=100, day=0, side=Side.BUY, follows=None, status="working"):
    terms = ("AAA", side, Decimal(quantity), Decimal(10), None, follows, None)
    tracked = TrackedOrder(
        1, name, 1, 1, on(day), *terms, OrderStatus(status), Decimal(0), "", None
    )
    return Candidate(tracked, "AAA", on(day), on(day + 3), date.max, [])


def trade(quantity, price=10, day=1, sign=1, fee=0, **more):
    amounts = (Decimal(str(number)) for number in (quantity, price, fee))
    return Trade("line", on(day), "AAA", sign, *amounts, **more)


def fill(name, quantity, price=10, day=1, fee=0, **more):
    return Fill("a", name, on(day), *(Decimal(str(n)) for n in (quantity, price, fee)), **more)


def booked(candidate):
    """Shares, and what they cost. Each fill must be one that the order can take."""
    for place, one in enumerate(candidate.fills):
        assert check_fill(candidate.order, one, candidate.fills[:place], candidate.decided)
    fills = standing(candidate.fills)
    return sum(f.quantity for f in fills), sum(f.quantity * f.price + f.fee for f in fills)


def after(candidate, *statements):
    for trades in statements:
        assert match_trades(trades, [candidate]).unmatched == []
    return booked(candidate)


def reported(*fills):
    return replace(order(), fills=list(fills))


@given(st.lists(st.tuples(*(st.integers(1, n) for n in (2, 2, 3))), max_size=8), st.data())
def test_overlapping_statements_in_any_order_book_each_trade_once(rows, data):
    history = [trade(10 * lots, price, day, fee=1) for lots, price, day in rows]
    spans = data.draw(st.lists(st.sets(st.integers(1, 3)), max_size=3))
    statements = [[t for t in history if (t.day - MONDAY).days in span] for span in spans]
    shares = sum(t.quantity for t in history)
    cost = sum(t.quantity * t.price + 1 for t in history)
    assert after(order(quantity=shares), *statements, history, *statements) == (shares, cost)


def test_identical_partial_fills_are_two():
    assert after(order(), [trade(30)], [trade(30), trade(30)], [trade(30)]) == (60, 600)
    assert after(order(), [trade(30, ids=("1",))], [trade(30, ids=("2",))]) == (60, 600)


@pytest.mark.parametrize(
    "earlier",
    [
        [fill(WHOLE, 100, "10.06")],
        [fill(WHOLE, 100, "10.06", day=2)],
        [fill(WHOLE, 100, 9)],
        [fill("x", 40), fill("y", 60, "10.1", fee=2)],
        [fill("x", 40), fill("y", 60, "10.1"), fill("z", 0, fee=2, replaces="commission")],
        [fill("x", 40)],
    ],
)
@pytest.mark.parametrize(
    "rows", [[trade(100, "10.06", fee=2)], [trade(40, fee=1), trade(60, "10.1", fee=1)]]
)
def test_what_was_reported_another_way_counts_once_at_the_statements_cost(earlier, rows):
    candidate = reported(*earlier)
    assert after(candidate, rows) == (100, 1008)
    assert match_trades(rows, [candidate]).fills == []


def test_executions_and_their_average_are_the_same_shares():
    parts, average = [trade(20), trade(40, "10.01")], [trade(60, "10.0067")]
    assert after(order(quantity=500), parts, average)[0] == 60
    assert after(order(quantity=500), average, parts)[0] == 60


def test_a_fill_that_one_statement_corrects_is_still_known_to_another():
    with_id = [trade(30, fee=2, ids=("1",))]
    assert after(reported(fill("x", 30)), [trade(30, fee=1)], with_id, with_id) == (30, 302)


def test_an_execution_id_tells_a_misdated_fill_and_keeps_another_from_replacing_it():
    assert after(reported(fill("7", 30, day=2)), [trade(30, ids=("7",))]) == (30, 300)
    after(candidate := order(), [trade(60, ids=("1",))])
    assert match_trades([trade(70, ids=("2",))], [candidate]).fills == []


def test_a_cancellation_undoes_one_fill_once_whichever_statement_comes():
    first, cancel = [trade(30), trade(30)], trade(30, day=3, cancels=True)
    candidate = order()
    assert after(candidate, first, [cancel], [cancel], first, [*first, cancel]) == (30, 300)
    corrected = [*first, cancel, trade(30, 11)]
    assert after(candidate, corrected, first, corrected) == (60, 630)
    assert after(order(), corrected) == (60, 630)


def test_a_trade_goes_to_the_order_of_its_day():
    old, new = order("old", status="expired"), order("new", day=7)
    match_trades([trade(5, day=7), trade(9, day=8)], [old, new])
    assert (booked(old)[0], booked(new)[0]) == (5, 9)


def test_one_sale_through_zero_fills_both_legs():
    legs = [order("a", 100, side=Side.SELL), order("b", 50, side=Side.SELL_SHORT, follows="a")]
    for _ in range(2):
        assert match_trades([trade(150, sign=-1, fee=1)], legs).unmatched == []
    assert list(map(booked, legs)) == [(100, 1001), (50, 500)]


@pytest.mark.parametrize(
    ("orders", "row", "reason"),
    [
        ([order("a"), order("b", day=1)], trade(5, day=2), "may fill order a or b"),
        ([order()], trade(101), "is more than was ordered"),
        ([order()], trade(5, sign=-1), "fills no open order"),
        ([order()], trade(5, day=-1), "fills no open order"),
        ([order(status="refused")], trade(5), "fills no open order"),
        ([reported(fill("x", 100))], trade(100, 11, day=2), "fills no open order"),
        ([reported(fill("x", 30))], trade(50), "may include the 30 shares"),
        ([order()], trade(5, cancels=True), "takes back no fill"),
    ],
)
def test_what_is_unclear_or_not_ordered_is_not_booked(orders, row, reason):
    matches = match_trades([row], orders)
    assert matches.fills == [] and reason in matches.unmatched[0][1]


def test_reports_that_follow_a_statement_count_once():
    candidate = order()

    def report(*fills):
        new = beside_statements(fills, {"a": candidate.order}, {"a": candidate.fills})
        candidate.fills += new
        return booked(candidate)

    after(candidate, [trade(20, fee=1), trade(30, 11, ids=("t2",)), trade(30, 12, day=2)])
    assert report(fill("t2", 30, 11), fill("c", 0, fee=1, replaces="commission")) == (80, 891)
    assert report(fill("x", 10, 12, day=2), fill("y", 20, 12, day=2)) == (80, 891)
    assert report(fill("e1", 20)) == (80, 891)
    assert report(fill("e2", 20, day=3)) == (100, 1091)
    with pytest.raises(DataError, match="may be part of"):
        report(fill("x", 10, 12, day=2))
