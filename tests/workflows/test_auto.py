"""`adaptive` decides from the account, and with `--every auto` only when a trade is called for."""

from decimal import Decimal

import numpy as np
import pytest
from sqlalchemy import text

from minvar.decision.trigger import Cause
from minvar.errors import SettingsError
from minvar.store.reviews import latest_review
from minvar.trading.instruments import Instrument
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.replay import replay
from minvar.workflows.statements import transfer
from minvar.workflows.status import all_statuses
from minvar.workflows.verify import verify
from tests.desk import Desk, describing, make_prices

SYMBOLS = tuple(f"S{number}" for number in range(8))
AUTO = {"strategy.name": "adaptive", "every": "auto", "constraints.long_only": True}
CALM = AUTO | {"strategy.trading_cost_bps": 1000}


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock, make_prices(160, SYMBOLS), row=100)


def run_days(desk, days):
    results = []
    for _ in range(days):
        desk.next_day()
        results.append(desk.run().result)
    return results


def test_quiet_days_leave_a_small_record_that_replays_and_verifies(service, clock):
    desk = Desk(service, clock, make_prices(160, SYMBOLS), row=40)
    desk.create(AUTO | {"strategy.trading_cost_bps": 0})
    assert desk.run().result == "decided"
    results = run_days(desk, 12)
    assert {"idle", "decided"} == set(results)
    assert desk.run().result == "idle"
    review = desk.read(latest_review, desk.portfolio().id)
    assert review.gain <= review.threshold
    assert review.settings.keys() <= {"named_on"}
    replayed = replay(service)
    assert (replayed.ok, replayed.quiet_days) == (True, results.count("idle"))
    assert verify(service).ok


def test_a_changed_quiet_day_is_found(desk):
    desk.create(CALM)
    desk.run()
    run_days(desk, 1)
    with desk.service.database.write("forger") as transaction:
        transaction.connection.execute(text("DROP TRIGGER reviews_no_update"))
        transaction.connection.execute(text("UPDATE reviews SET gain = 0.004"))
    (mismatch,) = replay(desk.service).mismatches
    assert [one.field for one in mismatch.differences] == ["gain"]
    assert "Review 1" in verify(desk.service).problems[0].message


def test_a_rebalance_leaves_alone_what_does_not_pay_to_trade(desk):
    desk.create({"strategy.name": "adaptive", "every": "5"}, cash=10**7)
    desk.run()
    desk.next_day(5)
    desk.run()
    resting = [row for row in desk.weights().values() if row.target_weight == row.held_weight]
    assert len(resting) >= 4
    assert len(desk.orders()) <= len(SYMBOLS) - 4


@pytest.mark.parametrize("withdraw", [False, True])
def test_a_transfer_is_traded_at_the_next_close(desk, withdraw):
    desk.create(CALM)
    desk.run()
    assert run_days(desk, 2) == ["idle", "idle"]
    transfer(desk.service, "core", Decimal(700), withdraw=withdraw)
    assert run_days(desk, 2) == ["decided", "idle"]
    assert Cause.TRANSFER in desk.decision().verdict.causes
    assert 0 <= desk.account().cash < 150


def test_a_breach_is_traded_but_a_days_drift_past_a_bound_is_not(desk):
    desk.prices.iloc[104:, 0] = (desk.prices.iloc[104:, 0] * 1.1).round(2)
    desk.create(CALM | {"constraints.bounds": {"S0": (None, 0.1)}}, cash=10**7)
    desk.run()
    assert desk.targets()["S0"] == 0.1
    assert run_days(desk, 4) == ["idle", "idle", "idle", "decided"]
    assert desk.decision().verdict.causes == (Cause.BREACH,)
    assert desk.holdings().positions[0].weight <= 0.1


def test_a_breach_that_no_whole_share_can_mend_is_not_traded_every_day(desk):
    desk.create(CALM | {"constraints.min_weight": 0.1}, cash=500)
    desk.run()
    assert set(run_days(desk, 4)) == {"idle"}


def test_a_change_of_universe_and_a_request_are_traded(desk):
    desk.create(CALM)
    desk.run()
    update_portfolio(desk.service, "core", {}, remove=["S0"])
    assert run_days(desk, 2) == ["decided", "idle"]
    assert Cause.UNIVERSE in desk.decision().verdict.causes
    assert "S0" not in desk.account().positions
    assert desk.run(again=True).result == "decided"
    assert desk.decision().verdict.given == (Cause.REQUEST,)
    assert replay(desk.service).ok


def test_a_dry_run_of_a_quiet_day_stores_nothing(desk):
    desk.create(CALM)
    desk.run()
    desk.next_day()
    assert desk.run(dry_run=True).message.startswith(f"no trade on {desk.day}")
    assert desk.read(latest_review, desk.portfolio().id) is None


def test_the_turnover_cap_is_on_the_value_traded(desk):
    free = {"strategy.trading_cost_bps": 0, "constraints.max_turnover": 0.02, "every": "5"}
    desk.create({"strategy.name": "adaptive"} | free, cash=10**8)
    desk.run()
    desk.next_day(20)
    desk.run()
    rows = desk.weights().values()
    assert sum(abs(r.target_weight - r.held_weight) for r in rows) == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"strategy.name": "nonlinear"}, "nonlinear weighs neither"),
        ({"method_revision": 1}, "--method-revision 2"),
    ],
)
def test_other_strategies_refuse_auto_with_the_reason(desk, settings, reason):
    with pytest.raises(SettingsError, match=reason):
        desk.create(AUTO | settings)


@pytest.mark.parametrize("strategy", ["adaptive", "target"])
def test_a_group_limit_holds_in_the_account_and_replays(desk, strategy):
    settings = {"strategy.name": strategy, "constraints.group_limits": {"calm": (0, 0.15)}}
    with pytest.raises(SettingsError, match="no instrument has that sector"):
        desk.create(settings)
    ingest(desk.service, describing(*(Instrument(s, sector="Calm") for s in SYMBOLS[:2])))
    desk.create(settings)
    assert any(note.startswith("No sector is known") for note in desk.run().notes)
    assert desk.targets()["S0"] + desk.targets()["S1"] == pytest.approx(0.15)
    assert 0.145 < sum(one.weight for one in desk.holdings().positions[:2]) <= 0.15
    assert replay(desk.service).ok


def test_an_asset_that_takes_nearly_everything_gets_a_note(open_service, sqlite_url, clock):
    prices = make_prices(60)
    prices["BIL"] = 100 * np.cumprod(1 + np.random.default_rng(0).normal(2e-4, 1e-4, 60))
    desk = Desk(open_service(sqlite_url), clock, prices, row=50)
    desk.create({"strategy.name": "nonlinear", "constraints.long_only": True})
    assert any(note.startswith("BIL takes nearly everything") for note in desk.run().notes)


def test_the_risk_figure_learns_from_what_was_realised(open_service, sqlite_url, clock):
    prices = make_prices(150)
    returns = prices.pct_change().fillna(0)
    returns.iloc[61:] *= 2
    desk = Desk(open_service(sqlite_url), clock, (100 * (1 + returns).cumprod()).round(2), row=60)
    desk.create({"strategy.name": "target", "strategy.window": 60})
    desk.run()
    first = desk.decision()
    desk.next_day(84)
    desk.run()
    later = desk.decision()
    assert first.volatility_scale == 1
    assert 1.35 < later.volatility_scale < 1.9
    assert later.volatility_low < later.volatility_after < later.volatility_high
    assert sum(row.risk_share for row in desk.weights().values()) == pytest.approx(1)


def test_a_stock_that_is_frozen_on_a_quiet_day_shows_in_the_status(desk):
    desk.create(CALM)
    desk.run()
    _, least = min(
        (w.target_weight, s) for s, w in desk.weights().items() if w.target_weight > 0.01
    )
    desk.prices.loc[desk.prices.index[desk.row + 1], least] *= 10
    assert run_days(desk, 1) == ["idle"]
    (status,) = all_statuses(desk.service)
    assert (status.state, f"Frozen: {least}" in status.message) == ("frozen", True)
