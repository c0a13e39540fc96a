"""An engine's log, read against a portfolio's own orders."""

from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from pathlib import Path

import pytest

from minvar.brokers.fix_reports import KnownOrder, read_execution_reports
from minvar.marketdata.calendar import get_calendar
from minvar.trading.instruments import Instrument
from minvar.workflows.fills import import_fills, read_fills
from minvar.workflows.ingest import ingest
from tests.brokers.fix_samples import report
from tests.desk import Desk, describing


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    desk = Desk(open_service(sqlite_url), clock)
    desk.create({"broker": "file", "constraints.long_only": True})
    desk.run()
    return desk


def trade(desk, changes=None):
    """Four shares of the first order, at the next open in New York."""
    order, day = desk.orders()[0], desk.prices.index[31]
    terms = {11: order.client_order_id, 55: order.symbol, 31: 100, 6: 100}
    return report(terms | {60: f"{day:%Y%m%d}-14:30:00"} | (changes or {}))


def calculated(desk, total, changes=None):
    return trade(
        desk, {150: "B", 39: "B", 17: f"C{total}", 32: None, 31: None, 12: total} | (changes or {})
    )


def take_in(desk, *messages):
    Path("engine.log").write_bytes(b"\n".join(messages))
    return import_fills(desk.service, desk.name, read_fills(Path("engine.log")))


def test_other_peoples_orders_are_counted_and_passed_over_whatever_they_hold(desk):
    theirs = [{11: "T1", 37: "X1"}, {11: "T1", 37: "X1", 150: "K"}, {11: None, 37: "X2", 54: "B"}]
    result = take_in(desk, *map(report, theirs), trade(desk))
    assert result.fills == 1 and desk.account().positions == {desk.orders()[0].symbol: 4}
    assert "3 reports on 2 orders that this portfolio did not send: T1, X2" in result.notes[0]


def test_the_brokers_order_id_finds_an_order_that_was_replaced_but_not_one_in_another_stock(desk):
    take_in(desk, trade(desk))
    later = trade(desk, {11: "replaced", 17: "E2", 14: 8}), trade(desk, {11: "T1", 55: "ZZZ"})
    assert take_in(desk, *later).fills == 1 and desk.orders()[0].filled == 8


def test_a_calculated_report_brings_the_fees_up_to_its_total_once(desk):
    first, second = calculated(desk, "1.00"), calculated(desk, "0.5", {13: 1, 137: "0.25"})
    assert "Fees of 1.00 on order" in take_in(desk, first).notes[0]
    take_in(desk, trade(desk, {12: 1}))
    take_in(desk, first, first)
    assert desk.account().cash == 100_000 - 400 - 1
    for log in ([second], [trade(desk, {12: 1}), first, second], [first]):
        take_in(desk, *log)
        assert desk.account().cash == 100_000 - 400 - Decimal("2.25")
    assert desk.orders()[0].filled == 4


def test_a_fill_is_dated_by_its_instruments_market(desk):
    order = desk.orders()[0]
    ingest(desk.service, describing(Instrument(order.symbol, calendar="XASX")))
    take_in(desk, trade(desk, {60: f"{order.day:%Y%m%d}-23:05:00"}))
    assert desk.ledger()[-1].day == order.day + timedelta(days=1)


def test_a_fill_on_record_by_new_yorks_date_is_the_same_fill():
    log = report({60: "20240701-00:30:00"})
    (old,) = read_execution_reports(log, "log")
    known = partial(KnownOrder, "mv-1", get_calendar("XTKS"))
    dates = [
        read_execution_reports(log, "log", lambda *_, fills=fills: [known(fills)])[0].trade_date
        for fills in ([], [old])
    ]
    assert dates == [date(2024, 7, 1), date(2024, 6, 30)]


def test_not_to_know_an_order_any_more_is_not_to_refuse_it():
    assert read_execution_reports(report({150: "I", 39: "8", 103: "5"}), "log") == []
