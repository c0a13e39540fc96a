import shutil
from decimal import Decimal

import pytest
from fastapi import FastAPI
from fastapi.responses import HTMLResponse
from playwright.sync_api import expect, sync_playwright

from minvar.workflows.run import send_orders
from minvar.workflows.statements import transfer
from tests.desk import Desk, make_prices
from tests.support import unavailable
from tests.web.serving import MANUAL, OPERATOR, client_of, listening, with_tokens
from tests.workflows.scenes import TradedDesk

NAME = "<img src=x onerror=alert(1)>/?%\"'"
SYMBOL = "<MARQUEE>&AMP;</MARQUEE>"
PATIENCE_MS = 60_000
PHONE = {"width": 360, "height": 740}
FOCUSED = """[document.activeElement].flatMap((it) =>
    [(it.labels?.[0] ?? it).textContent.trim(), getComputedStyle(it).outlineStyle])"""
UNLABELLED = """[...document.querySelectorAll("input:not([type=hidden]), select")]
    .filter((field) => !field.labels.length).map((field) => field.name)"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        unavailable("Chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as it:
        yield it


@pytest.fixture(scope="module")
def serve():
    """One server for all tests. Each gives it a service, and is the daemon itself."""
    apps = []

    async def newest(scope, receive, send):
        await apps[-1](scope, receive, send)

    def switch_to(service):
        apps.append(client_of(service, wake=lambda: None).app)
        return address

    with listening(newest) as address:
        yield switch_to


@pytest.fixture(scope="module")
def page(browser):
    """On a phone. A new one for each test would cost a second."""
    with browser.new_page(viewport=PHONE) as it:
        yield it


def check_page(page, *texts):
    for text in texts:
        expect(page.locator("main")).to_contain_text(text)
    # The text is there before the style sheets are, and the width depends on them.
    page.wait_for_load_state("load")
    assert page.locator("main img, marquee").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    assert page.evaluate(UNLABELLED) == []
    assert OPERATOR not in page.url + page.content()


def tab_to(page, name):
    """Press Tab until the control with this name has the focus, which must show."""
    for _ in range(40):
        page.keyboard.press("Tab")
        focused, outline = page.evaluate(FOCUSED)
        if focused.startswith(name):
            assert outline != "none"
            return
    raise AssertionError(f"Tab does not reach {name!r}")


def enter(page, name):
    tab_to(page, name)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def test_a_waiting_rebalance_is_approved_and_seen_to_settle(
    page, serve, open_service, sqlite_url, clock
):
    prices = make_prices(symbols=("AAA", "BBB", SYMBOL))
    desk = Desk(open_service(sqlite_url), clock, prices, name=NAME)
    desk.create(MANUAL)
    desk.run()
    page.goto(serve(with_tokens(desk.service)))
    page.get_by_label("Token").fill(OPERATOR)
    page.get_by_role("button", name="Sign in").click()
    complaints = []
    page.on("console", lambda message: complaints.append(message.text))
    check_page(page, "1 portfolio waits for you", NAME)
    page.get_by_role("link", name="Review").click()
    check_page(page, "Needs approval", NAME, SYMBOL)
    page.get_by_role("button", name="Approve").click()
    expect(page.locator("#orders")).to_contain_text("Queued")
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_contain_text("may be out of date")
    page.context.set_offline(False)
    send_orders(desk.service, NAME)
    expect(page.locator("#status")).to_have_text("Settled")
    expect(page.locator("#orders .badge")).to_have_text(["Filled"] * 3)
    page.get_by_role("navigation").get_by_role("link").click()
    check_page(page, "Holdings against target", NAME, SYMBOL)
    assert [text for text in complaints if "DISCONNECTED" not in text] == []
    assert [event.actor for event in desk.events("rebalance_approved")] == ["ops (token)"]


def test_it_works_without_scripts_and_no_other_page_can_approve(browser, serve, waiting):
    neighbour, address = FastAPI(), serve(waiting.service)
    with listening(neighbour) as elsewhere, browser.new_page(java_script_enabled=False) as page:
        decision = f"{address}/portfolios/core/decisions/1"
        form = f'<form method="post" action="{decision}/approve"><button>Go</button></form>'
        neighbour.get("/")(lambda: HTMLResponse(f'{form}<a href="{decision}">Link</a>'))
        page.goto(elsewhere)
        page.get_by_role("button").click()
        expect(page.get_by_role("alert")).to_contain_text("other web pages are refused")
        assert waiting.statuses() == ["proposed"]

        page.goto(elsewhere)
        page.get_by_role("link").click()
        page.get_by_role("button", name="Approve").click()
        expect(page.locator("#status")).to_have_text("Approved")
        send_orders(waiting.service, "core")
        expect(page.locator("#status")).to_have_text("Settled")


@pytest.mark.long
def test_by_keyboard_on_a_phone_a_file_is_uploaded_ruled_on_and_traded_on(
    page, serve, open_service, sqlite_url, clock
):
    prices = make_prices(symbols=("AAA", "BBB", SYMBOL))
    desk = TradedDesk(open_service(sqlite_url), clock, prices, name=NAME)
    desk.create({"doubts": "wait"})
    desk.run()
    desk.next_day(5, feed=False)
    prices.iloc[desk.row, 2] /= 2
    week = prices[desk.row - 5 : desk.row + 1].to_csv().encode()
    page.goto(serve(desk.service))
    enter(page, "Upload prices")
    tab_to(page, "File")
    with page.expect_file_chooser() as chooser:
        page.keyboard.press("Space")
    chooser.value.set_files({"name": "<marquee>.csv", "mimeType": "text/csv", "buffer": week})
    tab_to(page, "Reading options")
    page.keyboard.press("Enter")
    tab_to(page, "Closes are")
    page.keyboard.type("As")
    check_page(page, "Up to 16 MB")
    enter(page, "Preview")
    check_page(page, "<marquee>.csv", "Into quarantine")
    enter(page, "Confirm")
    check_page(page, "Waits", SYMBOL)
    enter(page, "Correct it")
    check_page(page, "Make a ruling")
    tab_to(page, "Ex-date")
    tab_to(page, "Split")
    page.keyboard.type("2:1")
    enter(page, "Preview")
    check_page(page, "Split 2:1")
    enter(page, "Confirm")
    page.goto(page.url.partition("?")[0].removesuffix("data"))
    enter(page, "Run now")
    enter(page, "Run now")
    expect(page.get_by_role("status")).to_contain_text("is settled")

    enter(page, "Transfer")
    tab_to(page, "Deposit")
    page.keyboard.press("Space")
    page.keyboard.press("Tab")
    page.keyboard.type("500")
    check_page(page, "Latest transfers")
    page.get_by_role("button", name="Record it").dblclick()
    expect(page.get_by_role("status")).to_contain_text("deposit of 500.00")

    # A refresh that changes the page leaves the focus where it was.
    tab_to(page, "Statement")
    transfer(desk.service, NAME, Decimal(100_000))
    page.evaluate("fetchPage().then(adopt)")
    check_page(page, "Cash 100,")
    assert page.evaluate(FOCUSED)[0] == "Statement…"
    assert [entry.cash for entry in desk.ledger() if entry.kind == "deposit"][1:] == [500, 100_000]
