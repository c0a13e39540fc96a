"""Yahoo and Alpaca, against stand-ins: AAA pays 0.2 on 26 June and splits in two on the 28th."""

import json
import sys
from datetime import UTC, date, datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from minvar.errors import MissingExtraError
from tests.brokers.alpaca_data import AlpacaData
from tests.loopback import in_turn, serving
from tests.marketdata.readers.reading import days, series
from tests.marketdata.sources.polling import failure, poll
from tests.support import FakeClock

DAYS = ["2024-06-26", "2024-06-27", "2024-06-28"]
TRADED, ADJUSTED = [185.64, 186.2, 93.4], [92.82, 93.1, 93.4]
KEYS = {"key_id": "id-12345", "secret_key": "secret-67890"}
MIDDAY = FakeClock(datetime(2024, 6, 28, 17, tzinfo=UTC))


def yahoo_frame():
    fields = {
        "Adj Close": ADJUSTED,
        "Close": np.float32(ADJUSTED).astype(float),
        "Dividends": [0.1, 0, 0],
        "Stock Splits": [0, 0, 2],
        "Volume": [9, 9, 9],
    }
    frame = pd.DataFrame(
        {(name, "AAA"): values for name, values in fields.items()}
        | {(name, "GONE"): np.nan for name in ("Adj Close", "Close")},
        index=pd.DatetimeIndex(DAYS, name="Date"),
    )
    return frame.rename_axis(columns=["Price", "Ticker"])


@pytest.fixture
def yahoo(monkeypatch):
    stand_in = SimpleNamespace(replies=[yahoo_frame()], calls=[], metadata={})

    def download(symbols, **arguments):
        stand_in.calls.append(arguments)
        return stand_in.replies[min(len(stand_in.calls), len(stand_in.replies)) - 1]

    def ticker(symbol):
        return SimpleNamespace(get_history_metadata=lambda: stand_in.metadata[symbol])

    monkeypatch.setitem(sys.modules, "yfinance", SimpleNamespace(download=download, Ticker=ticker))
    return stand_in


def test_yahoo_gives_closes_and_dividends_as_traded(yahoo):
    yahoo.replies.insert(0, pd.DataFrame())
    table = poll("yahoo", symbols=["aaa", "GONE"], since=date(2024, 6, 26))
    assert {field: values["AAA"] for field, values in series(table).items()} == {
        "prices": ADJUSTED,
        "closes": TRADED,
        "dividends": [0.2, 0, 0],
        "splits": [None, None, 2],
    }
    assert "no prices came for 'GONE'" in table.understood
    assert [(call["start"], call["auto_adjust"]) for call in yahoo.calls] == [(DAYS[0], False)] * 2


def test_yahoo_drops_the_unfinished_day_but_undoes_and_keeps_its_split(yahoo):
    table = poll("yahoo", symbols=["AAA"], clock=MIDDAY)
    assert series(table)["closes"]["AAA"] == TRADED[:2]
    assert [(str(action.day), action.ratio) for action in table.announced] == [(DAYS[2], 2)]


def test_yahoo_names_the_currency_or_says_that_it_did_not(yahoo):
    assert "no currency for 'AAA'" in poll("yahoo", symbols=["AAA"]).notes[-1]
    yahoo.metadata["AAA"] = {"currency": "GBp"}
    (facts,) = poll("yahoo", symbols=["AAA"]).instruments
    assert (facts.symbol, facts.currency) == ("AAA", "GBX")


def test_yahoo_takes_a_day_once_the_symbols_own_exchange_has_closed(yahoo):
    closes = {("Close", symbol): TRADED for symbol in ("AAA", "BBB.L", "CCC-PA")}
    frame = pd.DataFrame(closes, index=pd.DatetimeIndex(DAYS, name="Date"))
    frame = pd.concat([frame, frame.rename(columns={"Close": "Adj Close"})], axis=1)
    yahoo.replies[:] = [frame.rename_axis(columns=["Price", "Ticker"])]
    table = poll("yahoo", symbols=["AAA", "BBB.L", "CCC-PA"], clock=MIDDAY)
    newest = {symbol: values[-1] for symbol, values in series(table)["closes"].items()}
    assert newest == {"AAA": None, "BBB.L": TRADED[-1], "CCC-PA": None}


def test_yahoo_without_prices_fails(yahoo):
    yahoo.replies[:] = [yahoo_frame() * np.nan]
    assert "no prices" in failure("yahoo", symbols=["AAA"])
    assert len(yahoo.calls) == 3


def test_yahoo_without_yfinance_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "yfinance", None)
    with pytest.raises(MissingExtraError, match="yahoo"):
        poll("yahoo", symbols=["AAA"])


def alpaca(request):
    if [request.headers[f"APCA-API-{name}"] for name in ("KEY-ID", "SECRET-KEY")] != [
        *KEYS.values()
    ]:
        return 403, "{}"
    if request.path == "/v1/corporate-actions":
        paid = [(DAYS[0], 0.15), (DAYS[0], 0.05), ("2024-09-26", 0.1)]
        actions = {
            "cash_dividends": [{"symbol": "AAA", "ex_date": d, "rate": rate} for d, rate in paid],
            "forward_splits": [{"symbol": "AAA", "ex_date": DAYS[2], "new_rate": 2, "old_rate": 1}],
        }
        return 200, json.dumps({"corporate_actions": actions, "next_page_token": None})
    if request.path == "/v2/assets":
        return 200, "[]"
    closes = {"raw": TRADED, "all": ADJUSTED}[request.query["adjustment"]]
    bars = [{"t": f"{day}T04:00:00Z", "c": close} for day, close in zip(DAYS, closes, strict=True)]
    page, token = (bars[2:], None) if "page_token" in request.query else (bars[:2], "more")
    return 200, json.dumps({"bars": {"AAA": page}, "next_page_token": token})


def test_alpaca_gives_both_closes_and_the_actions_over_pages_and_a_rate_limit():
    with serving(lambda r: (429, "") if len(server.requests) == 2 else alpaca(r)) as server:
        table = poll("alpaca", url=server.url, symbols=["AAA"], credentials=KEYS)
    assert days(table) == DAYS
    assert series(table) == {
        "prices": {"AAA": ADJUSTED},
        "closes": {"AAA": TRADED},
        "dividends": {"AAA": [0.2, None, None]},
        "splits": {"AAA": [None, None, 2]},
    }


def test_alpaca_takes_keys_from_variables_and_leaves_the_unfinished_day(monkeypatch):
    monkeypatch.setenv("APCA_API_KEY_ID", KEYS["key_id"])
    monkeypatch.setenv("APCA_API_SECRET_KEY", KEYS["secret_key"])
    with serving(alpaca) as server:
        assert days(poll("alpaca", url=server.url, symbols=["AAA"], clock=MIDDAY)) == DAYS[:2]
        half = {"key_id": "another account"}
        assert "no Alpaca keys" in failure("alpaca", url=server.url, credentials=half)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((403, '{"message": "forbidden"}'), "credentials"),
        ((200, "<html>"), "not Alpaca's"),
        ((200, '{"message": "try later"}'), "not Alpaca's"),
        ((200, '{"bars": {}, "next_page_token": null}'), "no bars"),
        ((200, '{"bars": {}, "next_page_token": "same"}'), "circle"),
    ],
)
def test_a_failure_of_alpaca_is_never_data(reply, cause):
    with serving(in_turn(reply)) as server:
        assert cause in failure("alpaca", url=server.url, symbols=["AAA"], credentials=KEYS)


@pytest.mark.parametrize(
    ("words", "requests"),
    [("invalid symbol: ^BAD", 4), ("Symbol AAA,^BAD is not valid", 6), ("bad symbols", 6)],
)
def test_alpaca_leaves_out_an_invalid_symbol_and_says_why(words, requests):
    def answer(request):
        return (400, {"message": words}) if "^" in request.query["symbols"] else alpaca(request)

    bars_only = {"actions": "no", "assets": "no"}
    with serving(answer) as server:
        asked = {"url": server.url, "credentials": KEYS, "options": bars_only}
        table = poll("alpaca", symbols=["AAA", "^BAD"], **asked)
        assert len(server.requests) == requests + 1
        assert words in failure("alpaca", symbols=["^BAD"], **asked)
    assert table.symbols == ("AAA",) and f"does not know '^BAD' ({words})" in table.notes[-1]


def test_alpaca_leaves_out_one_symbols_faulty_bars():
    def answer(request):
        status, body = alpaca(request)
        if request.query.get("adjustment") == "raw":
            body = json.loads(body)
            body["bars"]["BBB"] = [{"t": f"{DAYS[0]}T04:00:00Z", "c": None}]
        return status, body

    with serving(answer) as server:
        table = poll("alpaca", url=server.url, symbols=["AAA", "BBB"], credentials=KEYS)
    assert table.symbols == ("AAA",) and f"close: BBB {DAYS[0]}" in table.notes[-1]


def test_alpacas_reason_is_shown_without_the_keys():
    reply = 403, {"message": f"subscription of {KEYS['key_id']} does not permit SIP data"}
    with serving(in_turn(reply)) as server:
        message = failure("alpaca", url=server.url, symbols=["AAA"], credentials=KEYS)
    assert "Alpaca says: subscription of *** does not permit SIP data" in message


def test_alpacas_rate_limit_is_waited_out_and_a_page_may_span_symbols(monkeypatch):
    waits = []
    monkeypatch.setattr("minvar.marketdata.sources.polling.time.sleep", waits.append)
    with AlpacaData() as server:
        server.adjusted, server.page_size = server.prices / 2, 100
        server.resets = [int(MIDDAY().timestamp()) + 40]
        asked = {"symbols": ["AAA", "BBB"], "credentials": KEYS, "clock": MIDDAY}
        found = series(poll("alpaca", url=server.url, **asked))
    assert len(waits) == 1 and 20 < waits[0] <= 40
    assert found["closes"]["BBB"] == server.prices.BBB.tolist()
    assert found["prices"]["BBB"] == server.adjusted.BBB.tolist()


def test_no_proxy_gets_the_keys_for_a_server_on_this_machine(monkeypatch):
    with serving(alpaca) as server, serving(in_turn((502, ""))) as proxy:
        for name in ("http_proxy", "all_proxy", "no_proxy"):
            monkeypatch.setenv(name, "" if name == "no_proxy" else proxy.url)
        assert days(poll("alpaca", url=server.url, symbols=["AAA"], credentials=KEYS)) == DAYS
    assert not proxy.requests
