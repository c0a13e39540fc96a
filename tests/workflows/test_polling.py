import pytest

from minvar.errors import NotFoundError
from minvar.store.events import get_mark
from minvar.workflows.ingest import poll_sources
from minvar.workflows.rulings import Rulings
from tests.loopback import in_turn, serving
from tests.marketdata.tables import day


def page(days, symbols="A"):
    rows = (f"{day(n)}" + f",{100 + n}" * len(symbols) for n in range(days))
    return 200, "\n".join([f"date,{','.join(symbols)}", *rows])


def source(server):
    return {"type": "http", "url": f"{server.url}/prices.csv", "retries": 0}


def mark(service, name):
    with service.database.read() as connection:
        return get_mark(connection, f"source:{name}")


def test_a_failing_source_is_recorded_and_does_not_stop_the_rest(open_service, database_url):
    with serving(in_turn((500, "down"), page(3, "B"))) as bad, serving(in_turn(page(3))) as good:
        service = open_service(database_url, sources={"bad": source(bad), "good": source(good)})
        failed, worked = poll_sources(service)
        assert (failed.report, worked.report.batch_id) == (None, 1)
        assert "500" in mark(service, "bad")["error"]
        assert mark(service, "good")["last_success"] == "2024-06-28T22:00:00+00:00"
        poll_sources(service, ["bad"])
    assert mark(service, "bad")["error"] is None
    with pytest.raises(NotFoundError, match="bad, good"):
        poll_sources(service, ["other"])


def test_later_polls_take_a_short_overlap_but_all_of_a_new_symbol(open_service, sqlite_url):
    with serving(in_turn(page(40), page(41), page(41), page(42, "AB"))) as server:
        service = open_service(sqlite_url, sources={"feed": source(server)})
        first, daily, idle, wider = (poll_sources(service)[0].report for _ in range(4))
    assert (first.rows, daily.rows, idle.batch_id, wider.rows) == (40, 1, None, 43)
    assert day(30) < daily.first_day < day(39)


def test_an_address_for_each_symbol_follows_a_rename(open_service, sqlite_url):
    pages = {"/A": page(5)}
    with serving(lambda request: pages.get(request.path, (404, ""))) as server:
        feed = source(server) | {"url": f"{server.url}/{{symbol}}", "symbols": ["A"]}
        service = open_service(sqlite_url, sources={"feed": feed})
        poll_sources(service)
        Rulings(service).rename("A", "B", day(5))
        pages = {"/B": page(8, "B")}
        (outcome,) = poll_sources(service)
    assert (outcome.report.symbols, outcome.report.last_day) == (("B",), day(7))
    assert "No prices came for 'A'." in [finding.message for finding in outcome.report.findings]


def test_a_source_may_have_nothing_but_reorganisations(open_service, sqlite_url):
    renames = 200, f"date,old_symbol,new_symbol\n{day(2)},A,B"
    with serving(in_turn(page(40))) as prices, serving(in_turn(renames)) as actions:
        service = open_service(sqlite_url, sources={"p": source(prices), "a": source(actions)})
        reports = [poll_sources(service)[1].report for _ in range(2)]
    assert [report.counts.actions for report in reports] == [1, 0]
