"""Facts about instruments: what is stored, whose word holds, and how it is undone."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

import pytest

from minvar.marketdata.listings import view_on
from minvar.marketdata.loading import load_files
from minvar.marketdata.readers import read_market_bytes
from minvar.store.market_data import load_panel
from minvar.trading.instruments import Instrument
from minvar.workflows.ingest import ingest
from minvar.workflows.rulings import Rulings, revert
from minvar.workflows.verify import verify
from tests.desk import Desk, describing, make_prices

PRICES = make_prices(40)


@pytest.fixture
def store(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock, row=39, prices=PRICES, feed=False).service


def quoted(rows, scale=1, **facts):
    table = read_market_bytes((PRICES.iloc[rows] * scale).round(6).to_csv().encode(), "t.csv")
    return replace(table, instruments=(Instrument("AAA", **facts),) if facts else ())


def stated(**facts):
    return describing(Instrument("AAA", **facts, stated=True))


def view(service):
    with service.database.read() as connection:
        return view_on(service.market.current(connection), date.max)


def test_facts_are_sealed_and_read_back_as_they_were_given(service):
    given = Instrument("AAA", "GBX", "XLON", Decimal(100), Decimal("0.05"), False, True, "Énergie")
    given = replace(given, isin="US0378331005", broker_names={"alpaca": "AAA.X"})
    report = ingest(service, describing(given))
    assert report.lines() == ["facts: stored facts about 1 instrument as batch 1."]
    assert view(service).instruments == {"AAA": given}
    assert verify(service).ok


def test_a_daily_repeat_stores_only_what_is_news(store):
    ingest(store, quoted(slice(20), currency="USD", shortable=True))
    assert ingest(store, quoted(slice(21), currency="USD", shortable=True)).counts.instruments == 0
    ingest(store, quoted(slice(21), currency="USD", shortable=False))
    assert view(store).instrument_log[1][1] == Instrument("AAA", shortable=False)


def test_a_source_does_not_overturn_a_users_word_even_one_that_it_once_shared(store):
    ingest(store, quoted(slice(20), currency="USD", shortable=False))
    ingest(store, stated(currency="CAD", shortable=False))
    ingest(store, quoted(slice(21), currency="USD", shortable=True, fractional=True))
    known = Instrument("AAA", "CAD", shortable=False, fractional=True)
    assert view(store).instruments["AAA"] == known


@pytest.mark.parametrize("step", [1, -1])
def test_pence_outrank_pounds_in_either_order_until_the_user_insists(store, step):
    for table in [quoted(slice(20), currency="GBX"), stated(currency="GBP")][::step]:
        ingest(store, table)
    assert view(store).instruments["AAA"].currency == "GBX"
    ingest(store, stated(currency="GBP"), again=True)
    ingest(store, quoted(slice(21), currency="GBX"))
    assert view(store).instruments["AAA"].currency == "GBP"


def test_pounds_that_continue_a_history_in_pence_are_stored_as_pence(store):
    ingest(store, quoted(slice(20), currency="GBX"))
    later = quoted(slice(19, 22), scale=[0.01, 1, 1, 1], currency="GBP")
    assert ingest(store, later).counts.quarantined == 0
    assert float(view(store).quotes(["AAA"], date.max)["AAA"].price) == PRICES.AAA.iloc[21]
    assert view(store).instruments["AAA"].currency == "GBX"


def test_a_file_that_was_ingested_without_its_facts_undoes_no_correction(store):
    ingest(store, quoted(slice(20)))
    Rulings(store).replace_price("AAA", PRICES.index[19], 99.0)
    report = ingest(store, quoted(slice(20), currency="USD"))
    assert (report.rows, report.counts.instruments) == (0, 1)


def test_a_revert_takes_facts_back_and_its_revert_restores_them(store):
    ingest(store, stated(lot=Decimal(10)))
    ingest(store, stated(lot=Decimal(100)))
    assert "facts about AAA" in revert(store, 2)[0].lines()[-1]
    assert view(store).instruments["AAA"].lot == 10
    revert(store, 3)
    assert view(store).instruments["AAA"].lot == 100
    with store.database.read() as connection:
        assert view_on(load_panel(connection, 3), date.max).instruments["AAA"].lot == 10


def test_a_stated_calendar_is_used_for_later_prices_and_in_a_backtest(store):
    tables = [stated(calendar="weekdays"), quoted(slice(8))]
    for table in tables:
        ingest(store, table)
    for panel in (view(store), load_files(tables[::-1]).panel):
        assert (panel.calendars["AAA"], len(panel.instrument_log)) == ("weekdays", 1)


def test_facts_find_the_stored_spelling_and_a_symbol_without_prices_is_named(store):
    ingest(store, replace(quoted(slice(20)), symbols=("AAA", "BBB", "CCC", "XYZ-B")))
    report = ingest(store, describing(Instrument("XYZ.B", "USD"), Instrument("ZZZ", "USD")))
    assert view(store).instruments["XYZ-B"].currency == "USD"
    assert report.lines()[-1].endswith("No prices are stored yet under these symbols: ZZZ.")
