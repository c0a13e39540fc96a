"""What is shown of a portfolio with `--every auto`, of the risk figure, and of a closing."""

import json
import shutil
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

from minvar.decision.trigger import Cause
from minvar.settings import Settings
from minvar.store.decisions import decision_summaries
from minvar.store.reviews import latest_review
from minvar.trading.instruments import Instrument
from minvar.workflows.approval import approve
from minvar.workflows.export import export
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import close_portfolio, update_portfolio
from minvar.workflows.service import Service
from minvar.workflows.statements import transfer
from tests.cli.invoking import minvar
from tests.desk import Desk, describing
from tests.support import FakeClock
from tests.web.serving import client_of
from tests.web.test_pages import crawl, text_of
from tests.workflows.audit.test_explain import explained, words

AUTO = {"strategy.name": "adaptive", "every": "auto", "constraints.long_only": True}
QUIET_DAYS = 5


@pytest.fixture(scope="module")
def auto(migrated_sqlite, tmp_path_factory):
    """It buys, rests, trades on a deposit and rests again. No test changes it."""
    url, clock = str(shutil.copy(migrated_sqlite, tmp_path_factory.mktemp("auto"))), FakeClock()
    with closing(Service.open(Settings(database_url=url), "tester", clock)) as service:
        desk = Desk(service, clock, row=70)
        ingest(service, describing(Instrument("AAA", sector="Energy")))
        capped = {"constraints.group_limits": {"Energy": (None, 0.5)}}
        desk.create(AUTO | capped | {"strategy.trading_cost_bps": 200})
        for step in range(QUIET_DAYS + 2):
            desk.next_day(bool(step))
            if step == 3:
                transfer(service, "core", Decimal(20_000))
            desk.run()
        yield desk


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock, row=70)


def run(desk, command):
    return minvar(f"--database-url {desk.service.database.label} {command}")


def test_a_trade_is_explained_with_its_cause_its_band_and_its_shares_of_risk(auto):
    told = explained(auto.service)
    said, weights = words(told), auto.weights()
    assert Cause.TRANSFER in told.verdict.causes
    assert "paid in or out" in said["Why now"]
    assert "from the weights held" in said["Estimate"]
    assert {row.symbol for row in told.largest_changes} == {order.symbol for order in told.orders}
    assert f"from {told.largest_changes[0].held_weight:.2%} held to" in said["Largest changes"]
    assert "group limit Energy" in said["Constraints"]
    assert told.volatility_low < told.volatility_after < told.volatility_high
    assert f"between {told.volatility_low:.2%} and {told.volatility_high:.2%}" in said["Risk"]
    riskiest = max(weights.values(), key=lambda row: row.risk_share)
    assert f"shares of risk: {riskiest.symbol} {riskiest.risk_share:.1%}" in said["Risk"]
    served = client_of(auto.service).get("/v1/portfolios/core/decisions/2/weights").json()
    assert sum(row["risk_share"] for row in served) == pytest.approx(1)


def test_every_list_has_the_same_quiet_days(auto):
    listed = json.loads(run(auto, "history core --quiet-days --json").stdout)
    expected = [(row["date"], row["gain"]) for row in listed]
    assert len(expected) == QUIET_DAYS
    assert len(json.loads(run(auto, "history core --json").stdout)) == 2

    client, route = client_of(auto.service), "/v1/portfolios/core/quiet-days?limit=3"
    newer = client.get(route).json()
    older = client.get(f"{route}&before={newer['next_before']}").json()
    served = [*newer["quiet_days"], *older["quiet_days"]][::-1]
    assert ([(row["day"], row["gain"]) for row in served], older["next_before"]) == (expected, None)
    with auto.service.database.read() as connection:
        viewed = connection.exec_driver_sql("SELECT day, gain FROM audit_reviews ORDER BY day")
        assert viewed.all() == expected


def test_an_export_of_quiet_days_alone_has_their_events_and_returns(auto):
    export(auto.service, Path("out"), "core", auto.day, auto.day)
    decisions, reviews, events, returns = (
        pd.read_csv(f"out/{name}.csv") for name in ("decisions", "reviews", "events", "returns")
    )
    assert (len(decisions), reviews.day.tolist()) == (0, [str(auto.day)])
    assert (events.kind == "portfolio_reviewed").sum() == 1
    assert (returns.day.max(), returns.symbol.nunique()) == (str(auto.day), 4)


def test_explain_takes_a_quiet_day_and_points_to_the_newest(auto):
    newest = run(auto, "explain core")
    assert newest.stdout.startswith("Decision")
    advice = newest.stderr.split("`")[1].removeprefix("minvar ")
    assert f"close of {auto.day}, and did not trade" in run(auto, advice).stdout
    told = json.loads(run(auto, f"{advice} --json").stdout)
    assert told["previous_id"] == 2
    assert told["gain"] < told["threshold"]
    assert run(auto, f"explain core --date {told['previous_day']}").stdout == newest.stdout
    assert f"and {QUIET_DAYS} quiet days match" in run(auto, "audit replay").stdout


def test_the_dashboard_shows_how_near_a_trade_is_and_makes_no_news_of_it(auto):
    pages = {address: text_of(page) for address, page in crawl(client_of(auto.service)).items()}
    decision, forecast = auto.decision(), auto.read(latest_review, 1).volatility
    high = decision.volatility_high * forecast / decision.volatility_after
    for phrase in (
        "How near a trade is",
        "It trades at 0.50%",
        f"Forecast volatility {forecast:.1%} Likely",
        f" to {high:.1%}",
        f"{auto.weights()['AAA'].risk_share:.1%}",
        "Settled Transfer",
    ):
        assert phrase in pages["/portfolios/core"]
    assert pages["/portfolios/core?show=quiet"].count("0.500%") == QUIET_DAYS
    assert "rebalances if that pays" in pages["/"]
    assert "reviewed" not in pages["/"]


def test_a_decision_that_kept_the_model_weights_is_no_step_of_the_recursion(desk):
    desk.create({"strategy.name": "non-overlapping", "every": "10"})
    first = desk.day
    desk.run()
    desk.next_day(2)
    desk.run(again=True)
    assert f"kept the model weights of {first}" in words(explained(desk.service))["Estimate"]
    desk.next_day(10)
    desk.run()
    assert [beta.day for beta in explained(desk.service).estimate.betas] == [None, first, desk.day]


def test_it_names_whoever_approved_after_a_protection_was_lost(desk):
    desk.create({"constraints.long_only": True})
    desk.run()
    update_portfolio(desk.service, "core", {"constraints.long_only": False})
    assert "--long-only" in text_of(client_of(desk.service).get("/portfolios/core"))
    desk.next_day(5)
    desk.run()
    page = client_of(desk.service).get("/portfolios/core/decisions/2")
    assert "Before you approve: an update took away --long-only" in text_of(page)
    approve(desk.service.acting_as("approver"), "core", "meant")
    assert "approved by approver" in words(explained(desk.service))["Approval and progress"]


def test_a_portfolio_that_is_closed_on_its_first_day_and_emptied_still_has_its_pages(desk):
    desk.create()
    desk.run()
    close_portfolio(desk.service, "core")
    desk.run()
    assert len(desk.read(decision_summaries, 1)) == 2
    desk.next_day(2)
    transfer(desk.service, "core", desk.account().cash, withdraw=True)
    said = words(explained(desk.service))
    assert "sells everything" in said["Decision"]
    assert "Estimate" not in said
    client = client_of(desk.service)
    pages = crawl(client)
    assert "minvar portfolio reopen core" in pages["/portfolios/core"].text
    assert "Portfolio closed" in pages["/"].text
    assert client.get("/v1/portfolios/core").json()["closed"]
