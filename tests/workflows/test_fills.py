from dataclasses import replace
from datetime import date
from decimal import Decimal

import pytest

from minvar.errors import ConflictError, DataError, SettingsError
from minvar.trading.orders import OrderStatus, StatusReport
from minvar.workflows.fills import FillLine, read_fills
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.statements import Statement, import_positions, read_statement, transfer
from tests.desk import Desk, make_prices
from tests.workflows.scenes import FILED, HALVES, start_with_one_sell_and_two_held_buys


@pytest.fixture
def database_url(sqlite_url):
    """Nothing here depends on the kind of database. test_statements.py has what does."""
    return sqlite_url


@pytest.fixture
def sent(desk):
    desk.create(FILED)
    desk.run()
    return desk


def retarget(desk, aaa):
    update_portfolio(desk.service, "core", {"strategy.target": {"AAA": aaa, "BBB": 1 - aaa}})
    desk.next_day(5)
    desk.run()
    return {(order.side, order.symbol): order for order in desk.orders()}


def test_partial_and_repeated_fills_count_once(sent):
    order = sent.orders()[0]
    part = sent.fill(order, 10, price=Decimal(99), fee=Decimal("1.5"))
    assert sent.report(part, part).repeats == 1
    assert sent.report(part).fills == 0
    assert sent.account().positions == {"AAA": 10}
    assert sent.account().cash == Decimal("99008.5")
    assert sent.holdings().distance > 0.9
    sent.fill_all()
    assert sent.statuses() == ["settled"]
    assert sent.holdings().distance < 0.01


def test_a_correction_may_arrive_before_the_fill_it_corrects(sent):
    order = sent.orders()[0]
    sent.report(sent.fill(order, 7, "e2", replaces="e1", price=Decimal(100)))
    sent.report(sent.fill(order, 10, "e1"))
    assert (sent.account().positions, sent.account().cash) == ({"AAA": 7}, 99_300)


def test_a_cancelled_fill_is_undone_and_reopens_the_verdict(sent):
    sent.fill_all()
    order = sent.orders()[0]
    sent.report(sent.fill(order, 0, "bust", replaces="rest", price=Decimal(0)))
    assert (list(sent.account().positions), sent.statuses()) == (["BBB"], ["incomplete"])


def test_an_overfill_is_booked_and_flagged(sent):
    order = sent.orders()[0]
    result = sent.report(sent.fill(order, order.quantity + 5))
    assert "Overfill" in result.warnings[0]
    assert sent.account().positions["AAA"] == order.quantity + 5
    assert len(sent.events("fills_flagged")) == 1


@pytest.mark.parametrize(
    "fault",
    [
        {"symbol": "BBB"},
        {"sign": -1},
        {"trade_date": date(2199, 1, 1)},
        {"price": Decimal(0)},
        {"execution_id": "e1", "quantity": 4},
    ],
)
def test_one_bad_fill_stores_none(sent, fault):
    order = sent.orders()[0]
    with pytest.raises(DataError, match="Nothing was recorded"):
        sent.report(sent.fill(order, 3), sent.fill(order, **{"execution_id": "e2"} | fault))
    assert sent.account().positions == {}


def test_unfilled_orders_end_incomplete_and_a_late_fill_still_counts(sent):
    orders = sent.orders()
    sent.next_day(2)
    assert sent.run().result == "waiting"
    sent.next_day()
    sent.run()
    assert (sent.statuses(), sent.status().state) == (["incomplete"], "incomplete")
    sent.report(*map(sent.fill, orders))
    assert sent.statuses() == ["settled"]


def test_the_second_leg_goes_only_after_the_first_has_filled(sent, tmp_path):
    sent.fill_all()
    orders = retarget(sent, -0.3)
    close, short = orders["sell", "AAA"], orders["sell_short", "AAA"]

    def in_outbox():
        return any(short.client_order_id in p.read_text() for p in tmp_path.glob("outbox/*.csv"))

    sent.report(sent.fill(close, close.quantity - 1))
    assert not in_outbox()
    sent.report(sent.fill(close, 1, "e2"))
    assert in_outbox()


def test_a_refused_first_leg_strands_the_second(sent):
    sent.fill_all()
    close = retarget(sent, -0.3)["sell", "AAA"]
    sent.report(StatusReport(close.client_order_id, OrderStatus.REFUSED, "halted"))
    sent.fill_all()
    assert [order.status for order in sent.orders()][:3] == ["refused", "cancelled", "cancelled"]
    assert "halted" in sent.decision().reason


def test_long_only_buys_wait_for_the_cash_and_shrink_to_it(desk):
    desk.create(FILED | {"constraints.long_only": True})
    desk.run()
    desk.fill_all()
    orders = retarget(desk, 0.1)
    sell, buy = orders["sell", "AAA"], orders["buy", "BBB"]
    assert (sell.status, buy.status) == ("working", "planned")
    desk.report(desk.fill(sell, price=sell.price - 5))
    smaller = desk.orders()[-1]
    assert smaller.replaces == buy.client_order_id and smaller.quantity < buy.quantity
    desk.fill_all()
    assert 0 <= desk.account().cash < buy.price
    assert desk.statuses() == ["settled", "settled"]


def test_fills_come_from_a_table_with_or_without_ids(sent, tmp_path):
    first, second = sent.orders()
    path = tmp_path / "fills.csv"
    path.write_text(
        "Client Order ID;Execution ID;Qty;Price;Commission;Status\n"
        f"{first.client_order_id};;{first.quantity};100,25;-1,00;\n"
        f"{second.client_order_id};x1;5;90,50;;canceled\n"
    )
    assert sent.report(*read_fills(path)).fills == 2
    assert sent.report(*read_fills(path)).repeats == 2
    spent = first.quantity * Decimal("100.25") + 1 + Decimal("452.5")
    assert (sent.account().cash, sent.statuses()) == (100_000 - spent, ["incomplete"])


def test_a_partial_fill_without_an_id_is_refused_with_its_line(sent, tmp_path):
    path = tmp_path / "fills.csv"
    path.write_text(f"client_order_id,quantity,price\n{sent.orders()[0].client_order_id},5,100\n")
    with pytest.raises(DataError, match=r"line 2.*execution_id"):
        sent.report(*read_fills(path))


def test_an_imported_account_sells_what_is_outside_the_universe_unless_it_is_kept(desk, tmp_path):
    desk.create(HALVES, cash=0)
    path = tmp_path / "held.csv"
    path.write_text("Ticker,Quantity,Price\nAAA,100,\nDDD,-10,\nOLD,50,20\nKEEP,7,\n")
    import_positions(desk.service, "core", read_statement(path))
    assert "KEEP" in desk.run().message
    update_portfolio(desk.service, "core", {"constraints.do_not_trade": ["KEEP"]})
    desk.run()
    closes = desk.prices.loc[desk.day]
    assert float(desk.decision().equity) == pytest.approx(100 * closes.AAA - 10 * closes.DDD + 1000)
    assert sorted(desk.account().positions) == ["AAA", "BBB", "KEEP"]


def test_positions_are_not_imported_over_open_orders_nor_fills_counted_twice(sent):
    order = sent.orders()[0]
    statement = Statement("broker", {"AAA": order.quantity}, Decimal(50_000))
    with pytest.raises(ConflictError, match="open orders"):
        import_positions(sent.service, "core", statement)
    sent.next_day(3)
    sent.run()
    import_positions(sent.service, "core", statement)
    assert "include it" in sent.report(sent.fill(order)).warnings[0]
    assert (sent.account().positions, sent.account().cash) == (statement.positions, 50_000)


def test_transfers_are_booked_once_and_the_next_rebalance_follows_them(desk):
    desk.create(HALVES | {"constraints.long_only": True})
    desk.run()
    for _ in range(2):
        transfer(desk.service, "core", Decimal(40_000), withdraw=True, reference="wire 7")
    assert desk.holdings().equity == 60_000
    with pytest.raises(ConflictError, match="first sell everything"):
        transfer(desk.service, "core", Decimal(70_000), withdraw=True)
    desk.next_day(5)
    desk.run()
    assert 0 <= desk.account().cash < 300


def test_do_not_trade_holds_its_shares(desk):
    desk.create()
    desk.run()
    held = desk.account().positions["AAA"]
    update_portfolio(desk.service, "core", {"constraints.do_not_trade": ["AAA"]})
    desk.next_day(20)
    desk.run()
    assert desk.account().positions["AAA"] == held
    assert desk.holdings().distance < 0.01


def test_reordering_the_columns_changes_no_order(open_service, clock, tmp_path):
    def orders(prices, file):
        desk = Desk(open_service(str(tmp_path / file)), clock, prices)
        desk.create()
        desk.run()
        return [order.as_sent() for order in desk.orders()]

    prices = make_prices()
    assert orders(prices, "a.db") == orders(prices[prices.columns[::-1]], "b.db") != []


def test_buys_that_went_late_get_their_own_days(desk):
    start_with_one_sell_and_two_held_buys(desk, {"every": "daily"})
    desk.run()
    desk.next_day(2)
    desk.report(desk.fill(desk.orders()[0]))
    desk.next_day(2)
    desk.run()
    assert desk.statuses() == ["submitted"]
    desk.next_day()
    desk.run()
    assert desk.statuses()[0] == "incomplete"


def test_a_fill_without_an_id_is_not_booked_again_with_one(sent):
    order = sent.orders()[0]
    sent.report(FillLine("line 2", order.client_order_id, order.quantity, order.price))
    with pytest.raises(DataError, match="on top of a whole fill"):
        sent.report(sent.fill(order))


def test_a_repeat_with_a_new_fee_is_refused_and_an_odd_price_is_flagged(sent):
    order = sent.orders()[0]
    pence = sent.fill(order, price=100 * order.price)
    assert "Check the price" in sent.report(pence).warnings[0]
    with pytest.raises(DataError, match="fee of 0"):
        sent.report(sent.fill(order, price=pence.price, fee=Decimal(25)))


def test_an_import_may_not_erase_later_fills_or_leave_the_cash_behind(sent):
    decided = sent.day
    sent.next_day()
    sent.report(*(sent.fill(order, trade_date=sent.day) for order in sent.orders()))
    with pytest.raises(ConflictError, match="would erase the fill"):
        import_positions(sent.service, "core", Statement("month end", {}, Decimal(1)), decided)
    with pytest.raises(SettingsError, match="--cash"):
        import_positions(sent.service, "core", Statement("today", {"AAA": Decimal(1)}))


def test_an_imported_price_beats_an_older_close(service, clock):
    prices = make_prices()
    prices.iloc[5:, 3] = float("nan")
    desk = Desk(service, clock, prices)
    desk.create(HALVES, cash=0)
    statement = Statement("broker", {"DDD": Decimal(1000)}, prices={"DDD": Decimal(20)})
    import_positions(service, "core", statement)
    desk.run()
    assert desk.decision().equity == 20_000


def test_a_withdrawal_is_covered_despite_the_band_and_a_full_buffer_sells_all(desk):
    desk.create(HALVES | {"constraints.long_only": True, "sizing.no_trade_band": "0.1"})
    desk.run()
    transfer(desk.service, "core", Decimal(10_000), withdraw=True)
    desk.next_day(5)
    desk.run()
    assert desk.account().cash >= 0
    update_portfolio(desk.service, "core", {"sizing.cash_buffer": 1})
    desk.next_day(5)
    desk.run()
    assert desk.account().positions == {}


def test_an_undated_fill_is_of_the_session_after_its_order_went_and_counts_once(desk):
    start_with_one_sell_and_two_held_buys(desk)
    desk.run()
    # On the last evening that the sell may be reported, the buys still go.
    desk.next_day(3)
    desk.report(desk.fill(desk.orders()[0]))
    buy = desk.orders()[1]
    desk.next_day()
    line = FillLine("line 2", buy.client_order_id, Decimal(5), buy.price, "x1")
    desk.report(line)
    assert desk.ledger()[-1].day == desk.day
    with pytest.raises(DataError, match=f"on record for {desk.day}"):
        desk.report(replace(line, trade_date=buy.day))
