import logging
import time
from datetime import date

import pytest

from minvar.marketdata.readers.sheets import LIMITS
from tests.loopback import in_turn, serving
from tests.marketdata.readers.reading import days, series
from tests.marketdata.sources.polling import failure, poll

CSV = "date,AAA\n2024-01-02,10.5\n2024-01-03,10.6\n"
KEY = "k3y-0f-th3-us3r-0123456789"


def test_fetches_from_the_day_wanted_and_shows_no_secret(caplog):
    with serving(in_turn((200, CSV))) as server, caplog.at_level(logging.INFO):
        url = f"{server.url}/{KEY}/eod?from={{since}}&key={KEY}"
        table = poll("http", url=url, since=date(2024, 1, 3), read={"prices": "traded"})
    assert server.requests[0].query == {"from": "2024-01-03", "key": KEY}
    assert (days(table), series(table)) == (["2024-01-03"], {"closes": {"AAA": [10.6]}})
    assert table.source == f"source vendor ({server.url})"
    assert KEY not in caplog.text


def test_fetches_a_file_for_each_symbol():
    with serving(lambda r: (200, f"Date,Close\n2024-01-02,{len(r.query['s'])}.5\n")) as server:
        table = poll("http", url=server.url + "/?s={symbol}", symbols=["m&m", "A"])
    assert series(table) == {"prices": {"A": [1.5], "M&M": [3.5]}}


def test_the_digest_follows_the_values_alone():
    replies = (CSV, f"# Made at noon\n{CSV}", CSV.replace("10.6", "10.7"))
    with serving(in_turn(*((200, body) for body in replies))) as server:
        first, same, other = (poll("http", url=server.url).digest for _ in replies)
    assert first == same != other


def test_passing_faults_are_retried():
    cut_off = (200, CSV[:-2], {"Content-Length": str(len(CSV))})
    with serving(in_turn((503, "busy"), (200, ""), cut_off, (200, CSV))) as server:
        assert poll("http", url=server.url, retries=3).prices[-1, 0] == 10.6


@pytest.mark.parametrize(
    ("reply", "cause", "requests"),
    [
        ((500, CSV), "500 Internal Server Error (tried 3 times)", 3),
        ((429, "", {"Retry-After": "3600"}), "429", 1),
        ((403, CSV), "credentials", 1),
        ((206, CSV), "206", 1),
        ((200, "<html><body>Sign in</body></html>"), "web page", 1),
        ((200, "date,AAA\n2024-01-02,\n"), "no values", 1),
        ((200, f"The key {KEY} is over its quota"), "The key *** is over", 1),
        ((200, f"{'x' * 45},{'y' * 45} {KEY}"), "no header", 1),
        ((302, "", {"Location": "/again"}), "redirects more than", 6),
        ((200, "", {"Content-Length": str(2**31)}), "the limit", 1),
    ],
)
def test_a_failure_is_never_data(reply, cause, requests):
    with serving(in_turn(reply)) as server:
        message = failure("http", url=f"{server.url}/?key={KEY}")
    assert cause in message
    assert KEY[:6] not in message
    assert len(server.requests) == requests


def test_headers_do_not_follow_a_redirect_to_another_server():
    with (
        serving(in_turn((200, CSV))) as other,
        serving(in_turn((302, "", {"Location": other.url}))) as server,
    ):
        assert poll("http", url=server.url, headers={"X-Key": KEY}).symbols == ("AAA",)
    assert [site.requests[0].headers["X-Key"] for site in (server, other)] == [KEY, None]


def drip(pause):
    for _ in range(200):
        time.sleep(pause)
        yield CSV


def test_slow_and_endless_replies_are_given_up(monkeypatch):
    with serving(lambda request: (200, drip(float(request.query["pause"])))) as server:
        patient = {"total_seconds": "60"}
        silent = {"url": f"{server.url}/?pause=1", "timeout_seconds": 0.05, "retries": 0}
        assert "sent nothing" in failure("http", options=patient, **silent)
        url = f"{server.url}/?pause=0.02"
        assert "did not finish" in failure("http", url=url, options={"total_seconds": "0.2"})
        monkeypatch.setitem(LIMITS, "bytes", 100)
        assert "more than 100 bytes" in failure("http", url=url)


def test_wrong_settings_are_named():
    assert "needs url" in failure("http")
    assert "https://" in failure("http", url="prices.csv")
    assert "https://" in failure("http", url="http://127.0.0.1:99999/prices.csv")
    assert "unknown options: feed" in failure("http", options={"feed": "iex"})
    assert "total_seconds" in failure("http", options={"total_seconds": "soon"})
