import shutil

import pytest
from fastapi import FastAPI
from fastapi.responses import HTMLResponse
from playwright.sync_api import expect, sync_playwright

from minvar.web.app import create_app
from minvar.workflows.run import send_orders
from tests.desk import Desk, make_prices
from tests.support import unavailable
from tests.web.serving import MANUAL, OPERATOR, listening, with_tokens

NAME = "<img src=x onerror=alert(1)>/?%\"'"
SYMBOL = "<MARQUEE>&AMP;</MARQUEE>"
PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        unavailable("Chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as it:
        yield it


def test_a_waiting_rebalance_is_approved_and_seen_to_settle(
    browser, open_service, sqlite_url, clock
):
    prices = make_prices(symbols=("AAA", "BBB", SYMBOL))
    desk = Desk(open_service(sqlite_url), clock, prices, name=NAME)
    desk.create(MANUAL)
    desk.run()
    # The test is the daemon, so the orders are still queued when the page first shows them.
    app = create_app(with_tokens(desk.service), wake=lambda: None)
    with (
        listening(app) as address,
        browser.new_page(viewport={"width": 360, "height": 740}) as page,
    ):
        page.goto(address)
        page.get_by_label("Token").fill(OPERATOR)
        page.get_by_role("button", name="Sign in").click()
        complaints = []
        page.on("console", lambda message: complaints.append(message.text))

        def check_page(*texts):
            for text in texts:
                expect(page.locator("main")).to_contain_text(text)
            # The text is there before the style sheets are, and the width depends on them.
            page.wait_for_load_state("load")
            assert page.locator("main img, marquee").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") == 360
            assert OPERATOR not in page.url + page.content()

        check_page("1 portfolio waits for you", NAME)
        page.get_by_role("link", name="Review").click()
        check_page("Needs approval", NAME, SYMBOL)
        page.get_by_role("button", name="Approve").click()
        expect(page.locator("#orders")).to_contain_text("Queued")
        page.context.set_offline(True)
        expect(page.get_by_role("alert")).to_contain_text("may be out of date")
        page.context.set_offline(False)
        send_orders(desk.service, NAME)
        expect(page.locator("#status")).to_have_text("Settled")
        expect(page.locator("#orders .badge")).to_have_text(["Filled"] * 3)
        page.get_by_role("navigation").get_by_role("link").click()
        check_page("Holdings against target", NAME, SYMBOL)
    assert [text for text in complaints if "DISCONNECTED" not in text] == []
    assert [event.actor for event in desk.events("rebalance_approved")] == ["ops (token)"]


def test_it_works_without_scripts_and_no_other_page_can_approve(browser, waiting):
    neighbour = FastAPI()
    app = create_app(waiting.service, wake=lambda: None)
    with (
        listening(app) as address,
        listening(neighbour) as elsewhere,
        browser.new_page(java_script_enabled=False) as page,
    ):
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
