"""The data page, and rulings made from it."""

from datetime import date, timedelta

import pytest

from minvar.store.market_data import newest_batch
from minvar.web.pages.cases import cases_of
from minvar.workflows.doubts import Doubt
from minvar.workflows.ingest import poll_sources
from tests.desk import make_prices
from tests.loopback import in_turn, serving
from tests.web.reading import follow, form_of, press, text_of
from tests.web.serving import client_of
from tests.workflows.scenes import HALVES, TradedDesk, announce


@pytest.fixture
def halved(open_service, sqlite_url, clock):
    """AAA has split, which the vendor does not say, and `core` waits for a ruling."""
    desk = TradedDesk(open_service(sqlite_url), clock)
    desk.create(HALVES | {"doubts": "wait"})
    desk.run()
    desk.prices.iloc[desk.row + 5 :, 0] /= 2
    desk.next_day(5)
    return desk


def test_a_waiting_portfolio_leads_to_the_ruling_and_on_to_its_rebalance(halved):
    client, held = client_of(halved.service), halved.account().positions["AAA"]
    page = follow(client, client.get("/"), "See the data")
    assert "core Waits" in text_of(page) and "Close of AAA around 22 Feb 2024" in page.text
    before = halved.events()
    preview = press(client, page, "It was a 2:1 split…")
    assert "Released 1" in text_of(preview) and halved.events() == before
    page = press(client, preview, "Confirm", reason="see the notice")
    assert "Nothing is in quarantine" in page.text
    assert "carried out once" in press(client, preview, "Confirm", reason="see the notice").text
    (event,) = halved.events("action_recorded")
    assert (event.actor, event.payload["reason"]) == ("local web user", "see the notice")
    press(client, follow(client, page, "Run now"), "Run now")
    assert halved.statuses() == ["settled", "settled"]
    assert [entry.shares for entry in halved.ledger() if entry.kind == "split"] == [held]


def test_one_click_accepts_only_the_value_that_was_shown_and_can_be_undone(halved):
    client = client_of(halved.service)
    page = client.get("/data")
    halved.prices.iloc[halved.row, 0] /= 2
    halved.next_day(0)
    refused = press(client, page, "Accept as it is")
    assert (refused.status_code, halved.events("data_accepted")) == (409, [])
    page = press(client, client.get("/data"), "Accept as it is")
    assert "Nothing is in quarantine" in page.text
    page = press(client, press(client, page, "Undo…"), "Confirm")
    assert "Undone by" in page.text and "Accept as it is" in page.text


def test_a_typed_ruling_is_checked_as_the_command_checks_it(halved):
    client = client_of(halved.service)
    page = follow(client, follow(client, client.get("/data"), "Correct it…"), "Price")
    for typed, complaint in [
        ({}, "either a price or a return"),
        ({"price": "<b>"}, "'<b>' is not a number"),
        ({"price": "9", "day": "soon"}, "not a date"),
        ({"price": "9", "day": "2024-02-23"}, "has not closed"),
    ]:
        refused = press(client, page, "Preview", **typed)
        assert complaint in text_of(refused) and refused.status_code == 422
    preview = press(client, page, "Preview", **{"return": "1.5%"})
    assert "+1.5000%" in preview.text
    action, fields = form_of(preview, "Confirm")
    batch = halved.read(newest_batch)
    assert client.post(action, data=fields | {"return": "2%"}).status_code == 409
    assert halved.read(newest_batch) == batch


def test_every_kind_of_ruling_has_a_form_that_stores_it(lite):
    client = client_of(lite.service)
    for symbol, kind, typed, event in [
        ("AAA", "action", {"dividend": "0.5"}, "action_recorded"),
        ("AAA", "spin-off", {"other": "KID", "ratio": "1:4"}, "spin_off_recorded"),
        ("BBB", "rename", {"other": "<I>/?"}, "symbol_renamed"),
        ("CCC", "merger", {"other": "AAA", "ratio": "1:2", "cash": "3"}, "merger_recorded"),
        ("DDD", "delist", {"price": "7"}, "symbol_delisted"),
    ]:
        page = client.get(f"/data/instruments/{symbol}?ruling={kind}")
        page = press(client, press(client, page, "Preview", **typed), "Confirm")
        assert lite.events()[-1].kind == event
    assert "<h1>&lt;I&gt;/?</h1>" in follow(client, page, "&lt;I&gt;/?").text
    assert "<h1>&lt;I&gt;/?</h1>" in client.get("/data/instruments/BBB").text
    assert client.get("/data/instruments/ZZZ").status_code == 404


def test_a_held_dividend_is_withdrawn_by_a_button(open_service, sqlite_url, clock):
    desk = TradedDesk(open_service(sqlite_url), clock)
    announce(desk, desk.day, split="", dividend="40")
    client = client_of(desk.service)
    everything = client.post("/data/preview", data={"ruling": "accept", "symbol": "AAA"})
    assert "unsupported dividend (1)" in everything.text and "Accounts will get" in everything.text
    page = press(client, press(client, client.get("/data"), "Withdraw it…"), "Confirm")
    assert "from dividend 40 to nothing" in page.text and "nothing is held" in page.text


def test_many_doubts_come_in_pages_and_filters_outlast_a_ruling(open_service, sqlite_url, clock):
    prices = make_prices(31, [f"S{number:02}" for number in range(30)])
    for number in range(10):
        prices.iloc[2 * number + 5 :, number] /= 3
    prices.iloc[-2:, -1] = None
    client = client_of(TradedDesk(open_service(sqlite_url), clock, prices).service)
    page = client.get("/data")
    for phrase in ("1 to 8 of 10 cases", "Behind 1 By up to 2 sessions", "12 of 30 instruments"):
        assert phrase in text_of(page)
    assert follow(client, page, "Next").text.count("<article") == 2
    page = press(client, client.get("/data?find=s0&cause=jump&page=2"), "Accept as it is")
    assert "9 to 9 of 9 cases" in text_of(page) and 'value="s0"' in page.text
    assert "No doubt fits" in client.get("/data?find=%3Cb%3E").text


def test_stale_values_neither_bury_a_held_dividend_nor_crowd_out_other_instruments():
    def doubt(symbol, day, cause):
        when, held = date(2024, 1, 1) + timedelta(day), cause.endswith("dividend")
        return Doubt(symbol, when, cause, 0, 1, 1, "", held, False, ["accept"])

    doubts = [doubt("FLAT", day, "stale") for day in (*range(20, 40), *range(60, 80))]
    doubts += [doubt("FLAT", 30, "unsupported dividend")]
    doubts += [doubt("SPIKE", day, "jump") for day in (1, 2, 12)]
    cases = [(case.first.symbol, case.first.held, len(case.doubts)) for case in cases_of(doubts)]
    assert cases == [
        ("FLAT", True, 2),
        ("SPIKE", False, 1),
        ("SPIKE", False, 2),
        ("FLAT", False, 39),
    ]


def test_each_source_shows_its_last_poll_and_a_failure_is_on_top(open_service, sqlite_url):
    prices = (200, "date,AAA\n2024-06-26,10\n2024-06-27,10.1\n")
    with serving(in_turn(prices)) as good, serving(in_turn((500, "down"))) as bad:
        named = {"bad": bad, "good": good, "new": good}
        sources = {n: {"type": "http", "url": s.url, "retries": 0} for n, s in named.items()}
        service = open_service(sqlite_url, sources=sources)
        poll_sources(service, ["bad", "good"])
    page, now = text_of(client_of(service).get("/data")), "28 Jun 2024, 22:00 UTC"
    assert "The source bad failed" in page and "1 session behind" in page
    assert f"bad {now} Not yet good {now} {now} new Not yet Not yet" in page
