import csv
import io
import json
from decimal import Decimal
from pathlib import Path

import pytest

from minvar.errors import NotFoundError, SettingsError
from tests.cli.invoking import minvar
from tests.desk import make_prices
from tests.support import run_minvar

DAY = "2024-02-14"
CREATE = "portfolio create core --cash 10000 --window 20 --every 5"


@pytest.fixture(autouse=True)
def prices(sqlite_url):
    table = make_prices(60, ("AAA", "BBB", "=CMD()"))
    table.to_csv("prices.csv")
    minvar("ingest prices.csv")
    return table


def rows(command):
    return list(csv.DictReader(io.StringIO(minvar(command).stdout)))


def test_weights_and_orders_have_the_promised_columns():
    Path("target.csv").write_text("symbol,weight\nAAA,1.3\nBBB,-0.3\n")
    minvar(f"{CREATE} --strategy target --symbols aaa,BBB --target target.csv")
    minvar(f"run --as-of {DAY}")
    weights, orders = rows("weights core --csv"), rows(f"orders core --date {DAY} --csv")
    assert list(weights[0])[:4] == ["symbol", "previous_weight", "target_weight", "delta"]
    assert list(orders[0])[:5] == ["client_order_id", "symbol", "side", "quantity", "price"]
    for order, side, value in zip(orders, ("sell_short", "buy"), (3000, 13_000), strict=True):
        price = Decimal(order["price"])
        assert order["side"] == side
        assert abs(int(order["quantity"]) - value / price) < 1
    held = json.loads(minvar("positions core --json").stdout)
    assert Decimal(held["equity"]) == 10_000
    assert [row["date"] for row in rows("history core --csv")] == [DAY]


def test_users_text_stays_text():
    name = "[bold]a/../b"
    minvar(f"portfolio create '{name}' --cash 10000 --window 20 --broker file --long-only")
    assert minvar(f"run --as-of {DAY}").stdout.startswith(name)
    assert name in minvar("portfolio list").stdout
    assert rows(f"weights '{name}' --csv")[0]["symbol"] == "'=CMD()"
    assert len(list(Path("outbox").glob("*.orders.csv"))) == 1


def test_status_tells_a_monitor_what_needs_attention():
    minvar(f"{CREATE} --approval manual")
    assert "stale" in minvar("status", exit_code=2).stdout
    minvar(f"run --as-of {DAY}")
    assert json.loads(minvar("status --json", exit_code=1).stdout)[0]["state"] == "approval"
    assert "settled" in minvar("approve core --by ada").stdout
    minvar("status core")
    assert "no portfolio named" in minvar("status other", exit_code=3).stderr


def test_an_option_can_be_changed_and_put_back():
    def max_weight():
        shown = json.loads(minvar("portfolio show core --json").stdout)
        return shown["settings"]["constraints"]["max_weight"]

    minvar(f"{CREATE} --max-weight 0.5")
    minvar("portfolio update core --long-only")
    assert max_weight() == 0.5
    minvar("portfolio update core --reset max-weight")
    assert max_weight() is None


def test_an_update_prints_each_old_and_new_value_and_what_is_lost():
    minvar(f"{CREATE} --bound AAA=0:0.5 --limit-gross 3")
    printed = minvar("portfolio update core --bound bbb=:0.6 --reset limit-gross").stdout
    assert "bound: AAA=0:0.5 -> AAA=0:0.5, BBB=:0.6" in printed
    assert "limit-gross: 3.0 -> none" in printed
    assert "needs approval, as this takes away: --limit-gross." in printed


def test_a_simulation_is_closed_on_its_own_day():
    minvar(CREATE)
    minvar(f"run --as-of {DAY}")
    assert "settled" in minvar("portfolio close core").stdout
    assert json.loads(minvar("positions core --json").stdout)["positions"] == []


def test_a_dry_run_prints_orders_and_leaves_no_decision():
    minvar(CREATE)
    (outcome,) = json.loads(minvar(f"run --as-of {DAY} --dry-run --json").stdout)
    assert len(outcome["orders"]) == 3
    with pytest.raises(NotFoundError, match="no decision yet"):
        minvar("orders core")


@pytest.mark.parametrize("cash", ["1,000", "nan", "-5", "1e99"])
def test_doubtful_cash_is_refused(cash):
    with pytest.raises(SettingsError, match="--cash"):
        minvar(f"portfolio create core --cash={cash}")


def test_a_mistake_gets_a_message_and_an_exit_code(tmp_path):
    done = run_minvar(tmp_path, "weights", "nobody", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "minvar portfolio create" in done.stderr
