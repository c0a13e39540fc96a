from decimal import Decimal

import numpy as np
import pytest

from minvar.errors import SettingsError
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.rulings import Rulings
from tests.desk import Desk, make_prices


@pytest.fixture
def listed_late(service, clock):
    prices = make_prices()
    prices.iloc[:22, 3] = np.nan
    return Desk(service, clock, prices)


def rebalance(desk, times):
    days = []
    for _ in range(times):
        desk.run()
        days.append(desk.day)
        desk.next_day(5)
    return days


def as_if_always(desk, days, settings):
    """The targets of a portfolio that had these settings from the start."""
    desk.name = "reference"
    desk.create(settings)
    for day in days:
        desk.run(as_of=day)
    return desk.targets()


def test_the_default_universe_leaves_out_a_late_listing_and_says_so(listed_late):
    listed_late.create()
    assert "DDD" in listed_late.run().notes[0]
    assert list(listed_late.targets()) == ["AAA", "BBB", "CCC"]


@pytest.mark.parametrize("strategy", ["overlapping", "non-overlapping-reestimated", "adaptive"])
def test_a_removal_replays_the_recursion_and_sells_what_left(desk, strategy):
    settings = {"strategy.name": strategy} | (
        {"method_revision": 1} if strategy == "adaptive" else {}
    )
    desk.create(settings)
    days = rebalance(desk, 3)
    past = desk.weights(days[-1])
    update_portfolio(desk.service, "core", {}, remove=["BBB"])
    assert any("replayed over 3 of 3" in note for note in desk.run().notes)
    targets = desk.targets()
    assert targets.pop("BBB") == 0 and "BBB" not in desk.account().positions
    assert desk.weights(days[-1]) == past
    smaller = settings | {"symbols": list(targets)}
    assert targets == pytest.approx(as_if_always(desk, [*days, desk.day], smaller), abs=1e-9)


def test_a_newcomer_is_refused_until_the_day_named_and_then_shares_its_history(listed_late):
    desk = listed_late
    desk.create()
    days = rebalance(desk, 2)
    with pytest.raises(
        SettingsError, match=f"DDD has 18 returns.*qualify on {desk.prices.index[42]}"
    ):
        update_portfolio(desk.service, "core", {}, add=["DDD"])
    days += rebalance(desk, 2)
    update_portfolio(desk.service, "core", {}, add=["DDD"])
    desk.run()
    assert desk.decision().history_start == desk.prices.index[23]
    assert [step["day"] for step in desk.decision().details["replayed"]] == [str(days[-1])]
    targets = desk.targets()
    everything = {"symbols": list(desk.prices)}
    assert targets == pytest.approx(as_if_always(desk, [days[-1], desk.day], everything), abs=1e-9)


def test_a_symbol_that_stops_holds_things_up_until_it_is_delisted(service, clock):
    prices = make_prices()
    prices.iloc[33:, 0] = np.nan
    desk = Desk(service, clock, prices)
    desk.create({"doubts": "wait"})
    rebalance(desk, 1)
    outcome, before = desk.run(), desk.account()
    assert outcome.result == "waiting" and "AAA" in outcome.message
    Rulings(service).delist("AAA", prices.index[33], Decimal(90))
    assert "Delisted" in desk.run().notes[0]
    assert desk.decision().cash == before.cash + 90 * before.positions["AAA"]
    assert "AAA" not in [*desk.account().positions, *(order.symbol for order in desk.orders())]


def test_a_correction_reaches_later_decisions_only(desk, open_service, database_url):
    desk.create({"strategy.name": "overlapping"})
    (first,) = rebalance(desk, 1)
    past, uncorrected = desk.targets(), desk.run(dry_run=True).draft.proposal.state.weights
    desk.feed(f"date,AAA\n{desk.prices.index[10]},0.08\n", kind="returns")
    warm, desk.service = desk.service, open_service(database_url)
    cold = desk.run(dry_run=True).draft.proposal.state.weights
    desk.service = warm
    desk.run()
    assert desk.targets(first) == past
    assert list(desk.targets().values()) == pytest.approx(cold, abs=1e-12)
    assert np.abs(cold - uncorrected).max() > 0.01


def test_a_halt_on_the_day_means_waiting_whatever_later_rows_show(service, clock):
    prices = make_prices()
    prices.iloc[30, 0] = np.nan
    desk = Desk(service, clock, prices, row=33)
    desk.create({"method_revision": 1})
    assert "no close for AAA" in desk.run(as_of=prices.index[30]).message
    assert "Bridged 1 halted day: AAA." in desk.run(as_of=prices.index[31]).notes


def test_a_delisting_is_not_held_up_by_the_turnover_cap(desk):
    desk.create({"strategy.name": "target", "constraints.max_turnover": 0.2})
    rebalance(desk, 1)
    Rulings(desk.service).delist("AAA", desk.day, Decimal(100))
    desk.run()
    assert desk.decision().turnover == pytest.approx(0.5)
    assert "forces 0.5" in desk.decision().details["binding"][-1]


def test_a_newcomer_with_a_long_gap_is_refused(service, clock):
    prices = make_prices()
    prices.iloc[5:15, 3] = np.nan
    desk = Desk(service, clock, prices)
    desk.create({"doubts": "wait"})
    desk.run()
    with pytest.raises(SettingsError, match="missing for DDD"):
        update_portfolio(service, "core", {}, add=["DDD"])


def test_one_missing_close_means_waiting_and_not_a_rebalance_without_orders(desk):
    desk.create({"doubts": "wait"})
    desk.prices.loc[desk.prices.index[desk.row + 1], "AAA"] = -1
    desk.next_day()
    Rulings(desk.service).replace_return("AAA", desk.day, 0.001)
    assert "no close for AAA" in desk.run().message
