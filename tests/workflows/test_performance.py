from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from minvar.store.decisions import decision_summaries
from minvar.store.ledger import post
from minvar.trading.account import Entry, EntryKind
from minvar.workflows.access import take_snapshot
from minvar.workflows.statements import transfer
from minvar.workflows.track_record import performance_of
from tests.desk import Desk, make_prices


def performance(desk, **options):
    with desk.service.database.read() as connection:
        snapshot = take_snapshot(desk.service, connection, desk.name)
        decisions = decision_summaries(connection, snapshot.portfolio.id)
        return performance_of(connection, snapshot, decisions, **options)


@pytest.fixture
def lite(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock)


def test_values_are_each_days_equity_and_transfers_are_not_returns(desk):
    desk.create()
    assert performance(desk) is None
    flows = {3: 50_000, 7: -30_000}
    equity = []
    for step in range(22):
        if step:
            desk.next_day()
        if step in flows:
            transfer(desk.service, "core", Decimal(abs(flows[step])), withdraw=flows[step] < 0)
        desk.run()
        equity.append(float(desk.holdings().equity))
    found = performance(desk)
    earned = (np.diff(equity) - [flows.get(step, 0) for step in range(1, 22)]) / equity[:-1]
    assert found.values == pytest.approx(equity, rel=1e-12)
    assert found.returns[1:] == pytest.approx(earned, abs=1e-12)
    assert found.volatility == pytest.approx(earned.std(ddof=1) * 252**0.5)
    assert found.rolling_volatility[-1] == pytest.approx(found.volatility)
    first, second = (desk.decision(found.days[i].item()).volatility_after for i in (0, 5))
    assert found.forecasts[:6].tolist() == [first] * 5 + [second]

    recent = performance(desk, most_rows=8)
    assert (found.whole, recent.whole) == (True, False)
    assert recent.values == pytest.approx(equity[15:], rel=1e-12)


def test_fees_interest_and_tax_are_results(lite):
    lite.create({"strategy.name": "target", "every": "yearly"})
    lite.run()
    lite.next_day(2)
    before = performance(lite)
    amounts = {EntryKind.FEE: -40, EntryKind.INTEREST: 15, EntryKind.TAX: -75}
    entries = [Entry(kind, lite.day, cash=Decimal(n)) for kind, n in amounts.items()]
    with lite.service.database.write("tester") as transaction:
        post(transaction, 1, entries)
        transaction.record("charged", {}, portfolio_id=1)
    after = performance(lite)
    assert after.values - before.values == pytest.approx([0, 0, -100])
    assert after.returns[1:] == pytest.approx(np.diff(after.values) / after.values[:-1])
    assert (before.charges, after.charges) == ({}, amounts)


@pytest.mark.parametrize("booked", [True, False])
def test_a_split_moves_neither_value_nor_return(lite, booked):
    lite.create({"strategy.name": "target", "every": "yearly"})
    lite.run()
    closes = lite.prices.iloc[lite.row]
    lite.next_day(feed=False)
    rows = pd.DataFrame({"date": lite.day, "symbol": closes.index, "close": closes.to_numpy()})
    rows["split"] = [4, 1, 1, 1]
    rows["close"] /= rows["split"]
    lite.feed(rows.to_csv(index=False), prices="traded")
    if booked:
        lite.run()
    found = performance(lite)
    assert found.values == pytest.approx([100_000] * 2)
    assert found.returns[1] == pytest.approx(0, abs=1e-12)


def test_a_simulation_starts_with_cash_that_was_deposited_on_a_later_date(lite):
    lite.next_day(10)
    lite.create()
    for row in (30, 35):
        lite.run(as_of=lite.prices.index[row])
    values = performance(lite).values
    assert (len(values), values[0]) == (6, pytest.approx(100_000))
    assert values[-1] == pytest.approx(float(lite.holdings().equity))


def test_without_prices_targets_earn_and_a_missing_return_is_left_out(lite):
    returns = make_prices(symbols=("X", "Y", "Z")).pct_change()[1:41]
    returns.iloc[-2, 0] = np.nan
    lite.next_day(10)
    lite.feed(returns, kind="returns")
    lite.create({"symbols": ["X", "Y", "Z"]})
    days = returns.index[[29, 34]]
    for day in (*days, lite.day):
        lite.run(as_of=day)
    found = performance(lite)
    weights = pd.DataFrame([lite.targets(days[0])] * 5 + [lite.targets(days[1])] * 5)
    expected = (weights.to_numpy() * returns[30:].to_numpy()).sum(axis=1)
    assert found.returns[1:] == pytest.approx(expected, nan_ok=True)
    assert (found.in_money, found.days_unknown) == (False, 1)
