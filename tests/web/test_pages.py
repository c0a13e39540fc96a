import re
from decimal import Decimal
from html import unescape
from typing import get_args

import numpy as np
import pytest

from minvar.web.pages import overview
from minvar.web.pages import portfolio as portfolio_page
from minvar.web.plots import Series, draw
from minvar.web.rendering import _tone
from minvar.workflows.notices import record_overdue
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.rulings import Rulings
from minvar.workflows.statements import transfer
from minvar.workflows.status import State
from tests.desk import Desk, make_prices
from tests.web.reading import follow, text_of
from tests.web.serving import MANUAL, client_of
from tests.workflows.scenes import announce

DECISION = "/portfolios/core/decisions/1"


def crawl(client):
    """Every page that links lead to, by address. Of the instruments' pages, which abound, one."""
    pages, unseen = {}, {"/"}
    while unseen:
        reply = pages[address] = client.get(address := unseen.pop())
        assert reply.status_code == 200, address
        found = re.findall('(?:href|src)="([^"#]*)', reply.text)
        found = [link for link in found if "/instruments/" not in link or link.endswith("/AAA")]
        unseen |= set(map(unescape, found)) - pages.keys()
    return pages


def test_an_empty_dashboard_says_how_to_start(open_service, sqlite_url):
    assert "minvar ingest" in crawl(client_of(open_service(sqlite_url)))["/"].text


def test_the_front_page_says_whether_all_is_well(waiting):
    problems = []
    client = client_of(waiting.service, problems=lambda: problems)
    assert "1 portfolio waits for you" in text_of(client.get("/"))
    client.post(f"{DECISION}/approve")
    page = text_of(client.get("/"))
    assert "All is well" in page
    assert "22 Feb 2024 core proposes a rebalance" in page
    problems.append("the loop is stuck")
    assert "1 fault to put right" in text_of(client.get("/"))
    problems.clear()
    waiting.next_day(10, feed=False)
    page = text_of(client.get("/"))
    assert "1 fault to put right" in page
    assert "core Overdue" in page


def test_the_front_page_counts_all_portfolios_and_shows_the_most_urgent(waiting, monkeypatch):
    monkeypatch.setattr(overview, "_PORTFOLIOS_SHOWN", 1)
    for name, settings in (("calm", {}), ("second", MANUAL)):
        waiting.name = name
        waiting.create(settings)
        waiting.run()
    client = client_of(waiting.service)
    page = client.get("/")
    assert "2 portfolios wait for you" in page.text and "1 of 3 portfolios" in page.text
    assert '/portfolios/calm"' not in page.text
    assert '/portfolios/calm"' in follow(client, page, "Show all").text


def test_a_frozen_holding_is_marked_and_its_portfolio_stays_on_schedule(lite):
    lite.create({"strategy.name": "target", "universe": "listed"})
    lite.run()
    lite.prices.iloc[lite.row + 5, 0] /= 2
    lite.next_day(5)
    lite.run()
    client, trusted = client_of(lite.service), lite.prices.iloc[lite.row - 1, 0]
    front = text_of(client.get("/"))
    assert "core Partly frozen" in front
    assert "29 Feb 2024 core rebalances by itself" in front
    portfolio = text_of(client.get("/portfolios/core"))
    assert "4 assets · listed universe" in portfolio
    assert f"Tick: target AAA Frozen, last trusted at {trusted:.2f}" in portfolio
    assert "not traded: AAA." in text_of(client.get("/portfolios/core/decisions/2"))
    assert "Frozen" not in text_of(client.get(DECISION))
    lite.next_day(2)
    assert "Frozen" not in text_of(client.get("/portfolios/core"))


def test_a_rename_shows_as_text_on_the_portfolio_and_in_the_news(lite):
    lite.create({"strategy.name": "target"})
    lite.run()
    lite.next_day()
    Rulings(lite.service).rename("AAA", "<b>NEW", lite.day)
    lite.run()
    client = client_of(lite.service)
    page = client.get("/portfolios/core")
    assert "Corporate actions" in page.text and "AAA became &lt;b&gt;NEW" in page.text
    assert "Symbol renamed" in text_of(client.get("/"))


def test_a_concern_is_shown_with_its_way_out_whatever_the_state(lite):
    lite.create({"strategy.name": "target"})
    lite.run()
    transfer(lite.service, "core", Decimal(50_000))
    lite.next_day(2)
    record_overdue(lite.service)
    client = client_of(lite.service)
    front = text_of(client.get("/"))
    for phrase in ("1 portfolio waits", "minvar run core --again", "raised core · Idle cash"):
        assert phrase in front
    pause_portfolio(lite.service, "core")
    page = client.get("/portfolios/core")
    assert "core Paused Idle cash" in text_of(page)
    assert 'class="notice warn"' in page.text
    (status,) = client.get("/v1/status").json()["portfolios"]
    assert "minvar portfolio resume core" in status["concerns"][0]["message"]


def test_a_portfolio_shows_its_dividends_and_its_risk_by_holding_and_by_sector(lite):
    lite.create({"strategy.name": "target"})
    lite.run()
    client = client_of(lite.service)
    assert "No holding's sector is known" in text_of(client.get("/portfolios/core"))
    lite.feed("symbol,sector\nAAA,<b>\nBBB,<b>\nCCC,Energy\n")
    lite.next_day()
    announce(lite, lite.day, split="", dividend="0.25")
    lite.run()
    page = text_of(client.get("/portfolios/core"))
    a, b, _, d = (row.risk_share for row in lite.weights().values())
    for phrase in (f"<b> 50.0% {a + b:.1%}", f"No sector 25.0% {d:.1%}", f"DDD 25.0% {d:.1%}"):
        assert phrase in page
    assert "AAA Dividend 0.25 a share" in page


def test_every_state_has_a_tone_unless_it_is_a_rest():
    untoned = {state for state in get_args(State) if _tone(state) == "quiet"}
    assert untoned == {"waiting", "paused", "closed"}


def test_a_proposal_is_not_hidden_by_a_pause(waiting):
    pause_portfolio(waiting.service, "core")
    assert f'href="{DECISION}">Review' in client_of(waiting.service).get("/").text


def test_an_outdated_proposal_has_no_approve_button(waiting):
    client = client_of(waiting.service)
    assert "/approve" in client.get(DECISION).text
    waiting.next_day()
    assert "/approve" not in client.get(DECISION).text
    late = client.post(f"{DECISION}/approve")
    assert (late.status_code, "newer prices" in text_of(late)) == (409, True)


def test_forms_reject_pause_and_resume(waiting):
    client = client_of(waiting.service)
    page = client.post(f"{DECISION}/reject", data={"reason": "<b>no</b> `<i>` \0"})
    assert waiting.statuses() == ["rejected"]
    assert "<b>no</b> <i>" in text_of(page)
    assert "Resume" in text_of(client.post("/portfolios/core/pause"))
    client.post("/portfolios/core/resume")
    assert not waiting.portfolio().paused


def test_long_tables_are_folded_and_links_reach_all_of_them(
    open_service, sqlite_url, clock, monkeypatch
):
    monkeypatch.setattr(portfolio_page, "_FIRST_HISTORY_PAGE", 2)
    symbols = [f"S{number}" for number in range(14)]
    desk = Desk(open_service(sqlite_url), clock, make_prices(symbols=symbols), name="a/b?%")
    desk.create()
    for _ in range(3):
        desk.run()
        desk.next_day(5)
    home, pages = "/portfolios/a%2Fb%3F%25", crawl(client_of(desk.service))
    for folded, whole in ((home, "holdings"), (f"{home}/decisions/3", "weights")):
        assert (
            pages[f"{folded}?show={whole}"].text.count("<tr>")
            == pages[folded].text.count("<tr>") + 2
        )
    assert f'{home}/decisions/1"' not in pages[home].text
    assert f'{home}/decisions/1"' in pages[f"{home}?before=2"].text


@pytest.mark.parametrize(
    ("settings", "expected"),
    [(MANUAL, "All in cash"), ({"limits.turnover": 0.1}, "Over the turnover limit")],
)
def test_pages_render_before_any_rebalance_is_approved(lite, settings, expected):
    lite.create(settings)
    client = client_of(lite.service)
    assert "No decisions yet" in crawl(client)["/portfolios/core"].text
    lite.run()
    assert expected in crawl(client)["/portfolios/core"].text


def test_a_portfolio_without_prices_shows_weights_and_no_money(lite):
    lite.feed(lite.prices.add_suffix("R").pct_change()[1 : lite.row + 1], kind="returns")
    lite.create({"symbols": ["AAAR", "BBBR"]})
    lite.run()
    pages = crawl(client_of(lite.service))
    assert "Weights only" in pages["/"].text
    assert "Growth of 100" in pages["/portfolios/core"].text
    assert "sets weights only" in pages[DECISION].text


@pytest.mark.parametrize("unit", ["amount", "percent", "ratio"])
@pytest.mark.parametrize(
    "values",
    [[np.nan, 1], [0, 0], [1e6, 1e6], [1e6, 1e6 + 3], [-5, np.nan, 2e9], [1e-9, 3e-9], [-2, -1]],
)
def test_a_chart_keeps_its_points_inside_distinctly_labelled_axes(values, unit):
    days = np.datetime64("2024-01-02") + 200 * np.arange(len(values))
    chart = draw(days, [Series("x", np.array(values, float))], unit)
    labels = [label for _, label in chart.y_ticks]
    assert len(set(labels)) == len(labels) >= 2
    assert chart.x_ticks
    assert len(chart.traces[0].dots) == np.isfinite(values).sum()
    assert all(0 <= x <= 100 and 0 <= y <= 100 for x, y in chart.traces[0].dots)
