"""The manual's commands work, in the order in which each page gives them, and its links hold."""

import re
from datetime import timedelta
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from markdown_it import MarkdownIt

from minvar.clock import system_clock
from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.generated import generate_prices
from tests import commands_page
from tests.cli.invoking import minvar
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These run for ever or for long, or need the reader's own paths. Only their options are checked.
NOT_RUN = re.compile(r"^(demo|serve|simulate)|sp500|/backups/")


@cache
def commands_in(page):
    blocks = [t for t in MarkdownIt().parse(page.read_text()) if t.type in ("fence", "code_block")]
    lines = "".join(block.content for block in blocks).replace("\\\n", "").splitlines()
    return [
        re.split(" [#&]", line)[0].removeprefix("minvar ").strip()
        for line in lines
        if line.startswith("minvar ")
    ]


def anchors_in(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@cache
def a_readers_files():
    calendar = get_calendar()
    last = calendar.last_closed(system_clock())
    days = pd.Index(calendar.sessions(last - timedelta(days=600), last)[-280:], name="date")
    named = ["AAPL", "KO", "FB", "XLNX", "AMD", "GE", "TWTR"]
    symbols = [*named, *(f"S{number:02}" for number in range(14))]
    prices = pd.DataFrame(generate_prices(len(days), len(symbols), seed=2), days, symbols)
    return {
        "prices.csv": prices.to_csv(),
        "closes.csv": prices.to_csv(),
        "history.csv": prices[:-1].to_csv(),
        "today.csv": prices[-1:].to_csv(),
        "returns.csv": prices.pct_change()[1:].to_csv(),
        "splits.csv": f"date,symbol,dividend\n{days[-9]:%F},AAPL,0.25\n",
        "instruments.csv": "symbol,currency,lot\nKO,USD,100\n",
        "holdings.csv": "symbol,shares\nAAPL,100\n",
    }


@pytest.mark.parametrize("page", [p for p in PAGES if commands_in(p)], ids=lambda page: page.name)
def test_the_commands_on_a_page_work(page, sqlite_url, monkeypatch):
    # Drawing would take a third of the time, and the report has tests of its own.
    monkeypatch.setattr("minvar.research.report.render_report", lambda *_, **__: "")
    for name, text in a_readers_files().items():
        Path(name).write_text(text)
    commands = commands_in(page)
    on_store = [c for c in commands if not (NOT_RUN.search(c) or c.startswith("backtest"))]
    if on_store and not any(command.startswith("ingest") for command in on_store):
        minvar("ingest prices.csv")
        if not any(command.startswith("portfolio create") for command in on_store):
            minvar("portfolio create core --cash 100000")
            minvar("run")
    for command in commands:
        printed = minvar(f"{command} --help" if NOT_RUN.search(command) else command).stdout
        if command.startswith("orders"):
            assert "mv-" in printed
        if command.startswith("orders") and "--csv" in command:
            Path("fills.csv").write_text(printed)
            pd.read_csv("fills.csv").iloc[:, :5].to_csv("fills.csv", index=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors_in(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(docs/(\w+\.md)", PAGES[0].read_text()))
    assert {page.name for page in PAGES[1:]} - linked == set()


def test_the_page_of_commands_is_current():
    assert commands_page.PAGE.read_text() == commands_page.render(), "Run `make docs`."


def test_every_option_has_help():
    commands = commands_page.all_commands()
    options = ((name, option) for name, c in commands for option in commands_page.options_of(c))
    assert [(name, option.opts) for name, option in options if not option.help] == []
