"""Corporate actions that come from a file or from a stand-in for Alpaca, as far as the books."""

from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from minvar.marketdata.cleaning import describe_action
from minvar.workflows.ingest import poll_sources
from minvar.workflows.rulings import Rulings
from tests.brokers.alpaca_data import AlpacaData
from tests.workflows.scenes import FILED, HALVES, TradedDesk, in_days

KEYS = {"alpaca": {"key_id": "id-12345", "secret_key": "secret-67890"}}


class PollingDesk(TradedDesk):
    def feed(self, table=None, **options):
        if isinstance(table, str):
            return super().feed(table, **options)
        (outcome,) = poll_sources(self.service)
        assert outcome.error is None
        self.said = " ".join(finding.message for finding in outcome.report.findings)
        return outcome.report


@pytest.fixture
def alpaca():
    with AlpacaData() as server:
        yield server


@pytest.fixture
def polled(alpaca, open_service, sqlite_url, clock):
    source = {"type": "alpaca", "url": alpaca.url, "symbols": ["AAA", "BBB"]}
    service = open_service(sqlite_url, sources={"alpaca": source}, credentials=KEYS)
    return PollingDesk(service, clock, alpaca.prices)


@pytest.fixture
def filed(open_service, sqlite_url, clock):
    return TradedDesk(open_service(sqlite_url), clock)


def panel(desk):
    return desk.read(desk.service.market.current)


def in_force(desk):
    actions = panel(desk).actions(date.min, date.max)
    return [(a.symbol, a.day, describe_action(a)) for a in actions if not a.is_nothing]


def rows(desk, *lines):
    return desk.feed("\n".join(["date,symbol,action,new_symbol,ratio,cash", *lines]))


def split(day, new=1, old=4):
    return {"reverse_splits": [{"symbol": "AAA", "ex_date": day, "new_rate": new, "old_rate": old}]}


def spin_off(day, child="KID"):
    terms = {"source_symbol": "AAA", "source_rate": 4, "new_symbol": child, "new_rate": 1}
    return {"spin_offs": [terms | {"ex_date": day}]}


def test_a_spin_off_from_a_file_is_booked_once_though_its_date_is_corrected(filed):
    filed.create(HALVES | {"every": "20"})
    filed.run()
    held, day = filed.account().positions["AAA"], filed.spin("AAA", "KID")
    rows(filed, f"{in_days(filed, 2)},AAA,spin-off,KID,1:4,")
    assert rows(filed, f"{day},AAA,spin-off,KID,1:4,").counts.actions == 2
    assert rows(filed, f"{day},AAA,spinoff,KID,0.25,").batch_id is None
    filed.next_day(3)
    filed.run()
    assert filed.account().positions["KID"] == held // 4


def test_a_days_split_dividend_and_rename_add_up_in_any_order(filed):
    day = in_days(filed, 3)
    for row in ("dividend,,,0.5", "rename,NEW,,", "split,,2,", "dividend,,,0.6"):
        rows(filed, f"{day},AAA,{row}")
    assert in_force(filed) == [("AAA", day, "split 2:1 and dividend 0.6 and renamed to NEW")]


def test_a_file_does_not_overturn_what_an_operator_ruled_or_withdrew(filed):
    day, other = in_days(filed, 3), in_days(filed, 4)
    rows(filed, f"{day},AAA,delisting,,,90", f"{day},BBB,split,,2,")
    filed.rule.record_action("AAA", day)
    filed.rule.record_action("BBB", day)
    filed.rule.merger("CCC", "DDD", other, Fraction(1, 2))
    again = [f"{day},AAA,delisting,,,90", f"{day},BBB,split,,2,", f"{day},BBB,spin-off,KID,1,"]
    report = rows(filed, *again, f"{day},CCC,merger,DDD,1:3,")
    assert "an operator has ruled" in " ".join(report.lines())
    assert rows(filed, *again).batch_id is None
    assert in_force(filed) == [
        ("BBB", day, "spin-off of KID 1:1"),
        ("CCC", other, "merger into DDD 1:2"),
    ]


def test_a_rename_to_the_ticker_of_another_stock_is_left_out(filed):
    day = in_days(filed, 1)
    report = rows(filed, f"{day},AAA,rename,BBB,,", f"{day},CCC,rename,NEW,,")
    assert (
        "another stock" in report.findings[-1].message and "NEW yet" in report.findings[0].message
    )
    assert in_force(filed) == [("CCC", day, "renamed to NEW")]


def test_tonights_order_is_in_the_shares_of_tomorrows_split(polled, alpaca):
    alpaca.actions = split(in_days(polled, 1))
    polled.feed()
    polled.create(FILED)
    polled.run()
    (order,) = (o for o in polled.orders() if o.symbol == "AAA" and o.status == "working")
    close = Decimal(str(polled.prices.at[polled.day, "AAA"]))
    assert order.price == 4 * close
    assert 49_000 < order.quantity * order.price <= 50_000


@pytest.mark.parametrize("listed", [split, spin_off])
@pytest.mark.parametrize("days_on", [0, 1])
def test_an_announced_action_that_is_moved_or_called_off_is_withdrawn(
    polled, alpaca, listed, days_on
):
    later = in_days(polled, 5)
    alpaca.actions = listed(in_days(polled, 1))
    polled.feed()
    alpaca.actions = listed(later)
    polled.next_day(days_on)
    assert [day for _, day, _ in in_force(polled)] == [later]
    alpaca.actions = {}
    polled.next_day()
    assert in_force(polled) == []


def test_corrected_terms_take_the_place_of_the_announced_ones(polled, alpaca):
    day = in_days(polled, 2)
    alpaca.actions = split(day) | spin_off(day, "KID.WI")
    polled.feed()
    alpaca.actions = split(day, old=5) | spin_off(day)
    polled.feed()
    assert in_force(polled) == [("AAA", day, "split 1:5 and spin-off of KID 1:4")]


def test_a_source_withdraws_neither_a_past_action_nor_that_of_a_file(polled, alpaca):
    past, coming = in_days(polled, -2), in_days(polled, 3)
    alpaca.actions = {"cash_dividends": [{"symbol": "AAA", "ex_date": past, "rate": 0.1}]}
    polled.feed()
    rows(polled, f"{coming},BBB,split,,2,")
    alpaca.actions = {}
    polled.next_day()
    assert in_force(polled) == [("AAA", past, "dividend 0.1"), ("BBB", coming, "split 2:1")]


MERGER = {
    "acquiree_symbol": "AAA",
    "acquiree_rate": 2,
    "acquirer_symbol": "CCC",
    "acquirer_rate": 1,
}
UNIT = {"old_symbol": "AAA", "old_rate": 1, "new_symbol": "CCC", "new_rate": 1}


@pytest.mark.parametrize(
    ("kind", "entry", "booked"),
    [
        ("stock_mergers", MERGER, "merger into CCC 1:2"),
        ("stock_and_cash_mergers", MERGER | {"cash_rate": 7.5}, "merger into CCC 1:2 and cash 7.5"),
        ("cash_mergers", {"acquiree_symbol": "AAA", "rate": 99.5}, "delisted at 99.5"),
        ("redemptions", {"symbol": "AAA", "rate": 10}, "delisted at 10"),
        ("worthless_removals", {"symbol": "AAA"}, "delisted at 0"),
        ("stock_dividends", {"symbol": "AAA", "rate": 0.05}, "split 21:20"),
        ("stock_dividends", {"symbol": "AAA", "rate": 1.05}, "split 21:20"),
        (
            "unit_splits",
            UNIT | {"alternate_symbol": "W", "alternate_rate": 0.5},
            "merger into CCC 1:1 and merger into W 1:2",
        ),
        ("name_changes", {"old_symbol": "AAA", "new_symbol": "AAA"}, None),
        ("stock_mergers", MERGER | {"acquiree_symbol": "ZZZ", "acquirer_symbol": "AAA"}, None),
    ],
)
def test_each_type_of_alpacas_is_booked_by_its_terms(polled, alpaca, kind, entry, booked):
    day = in_days(polled, 1)
    alpaca.actions = {kind: [entry | {"process_date": day}] * 2}
    polled.feed()
    assert in_force(polled) == ([("AAA", day, booked)] if booked else [])
    assert "Not booked" not in polled.said


def test_what_cannot_be_booked_is_reported(polled, alpaca):
    day = in_days(polled, 1)
    alpaca.actions = {
        "rights_distributions": [{"source_symbol": "BBB", "ex_date": day, "rate": 1}],
        "stock_mergers": [MERGER | {"acquirer_symbol": "", "effective_date": day}],
    }
    polled.feed()
    assert in_force(polled) == []
    assert f"BBB {day} (rights_distributions)" in polled.said
    assert f"AAA {day} (stock_mergers)" in polled.said


def test_the_source_follows_a_rename_and_does_not_linger_on_the_old_ticker(polled, alpaca):
    polled.create(HALVES | {"every": "60"})
    polled.run()
    held, day = polled.account().positions["AAA"], polled.stop("AAA", "NEW")
    change = {"old_symbol": "AAA", "new_symbol": "NEW", "process_date": day}
    alpaca.actions = {"name_changes": [change]}
    polled.next_day()
    polled.run()
    assert polled.account().positions["NEW"] == held
    alpaca.invalid = {"AAA"}
    polled.next_day(20)
    alpaca.requests.clear()
    polled.next_day()
    assert panel(polled).quotes(["NEW"], date.max)["NEW"].day == polled.day
    assert min(alpaca.first_days()) > str(day)
    assert "does not know 'AAA'" in polled.said


def test_a_child_without_prices_costs_no_history_until_they_come(polled, alpaca):
    Rulings(polled.service).spin_off("AAA", "KID", polled.day, Fraction(1, 100))
    polled.next_day()
    alpaca.requests.clear()
    polled.next_day()
    assert "2016-01-01" not in alpaca.first_days()
    alpaca.prices["KID"] = np.round(alpaca.prices["CCC"] / 10, 2)
    polled.next_day()
    assert panel(polled).first_return_day("KID") == alpaca.prices.index[1]


def test_an_invalid_symbol_costs_no_history_after_its_first_poll(polled, alpaca):
    alpaca.invalid = {"BRK-B"}
    polled.service.settings.sources["alpaca"].symbols.append("BRK-B")
    polled.next_day()
    alpaca.requests.clear()
    polled.next_day()
    assert "2016-01-01" not in alpaca.first_days()
    assert "(invalid symbol: BRK-B)" in polled.said


def test_an_old_rename_of_an_earlier_holder_of_a_ticker_is_left_out(polled, alpaca):
    given_up, taken = alpaca.prices.index[[2, 8]]
    changes = [("CCC", "FUND", given_up), ("FB", "CCC", taken)]
    names = ("old_symbol", "new_symbol", "process_date")
    alpaca.actions = {"name_changes": [dict(zip(names, one, strict=True)) for one in changes]}
    polled.service.settings.sources["alpaca"].symbols.append("CCC")
    polled.feed()
    assert in_force(polled) == [("FB", taken, "renamed to CCC")]
    assert f"Left out the actions of CCC {given_up}" in polled.said


def test_facts_come_from_the_assets_and_a_poll_outlives_their_absence(polled, alpaca):
    alpaca.assets = 403, {}
    polled.next_day()
    assert "list of assets was not read" in polled.said
    facts = {given.symbol: given.facts for _, given in panel(polled).instrument_log}
    assert facts == {
        "AAA": {"currency": "USD", "fractional": True, "shortable": False},
        "BBB": {"currency": "USD"},
    }
