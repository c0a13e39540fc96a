import json
from datetime import date
from decimal import Decimal
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from minvar.errors import SettingsError, StoreError
from minvar.workflows.export import export
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.verify import verify

OUT = Path("exports/first")


@pytest.fixture(autouse=True)
def _a_folder_for_exports(_apart_from_the_developers_settings):
    OUT.parent.mkdir()


def read(name):
    return pd.read_csv(OUT / f"{name}.csv")


def test_the_manifest_vouches_for_every_row_and_file(told):
    export(told, OUT)
    manifest = json.loads((OUT / "manifest.json").read_text())
    assert manifest["head"] == vars(verify(told).head)
    assert {path.name for path in OUT.iterdir()} == {*manifest["files"], "manifest.json"}
    for name, entry in manifest["files"].items():
        assert sha256((OUT / name).read_bytes()).hexdigest() == entry["sha256"]
        assert len(read(name.removesuffix(".csv"))) == entry["rows"]
    assert [name for name, entry in manifest["files"].items() if not entry["rows"]] == [
        "reviews.csv"
    ]
    with told.database.read() as connection:
        for table in ("decisions", "weights", "orders", "fills", "ledger", "events", "batches"):
            count = connection.exec_driver_sql(f"SELECT count(*) FROM {table}").scalar()
            assert len(read(table)) == count


def test_a_period_of_one_portfolio_holds_nothing_of_others_or_of_later_days(told):
    export(told, OUT, "core", date(2024, 2, 27), date(2024, 3, 8))
    assert read("decisions").day.tolist() == ["2024-02-27", "2024-03-08"]
    for name in ("weights", "orders", "fills", "ledger", "events"):
        assert set(read(name).portfolio.dropna()) == {"core"}
    for name in ("weights", "orders", "fills", "events"):
        assert set(read(name).decision_id.dropna()) == set(read("decisions").id)
    assert (read("returns").day.max(), read("ledger").day.min()) == ("2024-03-08", "2024-02-27")
    assert "EEE" not in set(read("returns").symbol)
    assert read("events").kind.isin(["data_ingested", "data_replaced"]).sum() == len(
        read("batches")
    )


def test_the_files_are_enough_to_recompute_a_forecast(on_sqlite):
    export(on_sqlite, OUT, "core", last=date(2024, 2, 27))
    returns, weights = read("returns"), read("weights")
    for decision in read("decisions").itertuples():
        known = returns[(returns.batch_id <= decision.batch_id) & (returns.day <= decision.day)]
        sample = known.groupby(["day", "symbol"]).simple_return.last().unstack()
        target = weights[weights.decision_id == decision.id].set_index("symbol").target_weight
        volatility = np.sqrt(252) * (sample @ target).std()
        volatility *= decision.volatility_scale
        assert volatility == pytest.approx(decision.volatility_after, rel=1e-12)


def test_names_stay_text_and_amounts_stay_numbers(on_sqlite):
    create_portfolio(on_sqlite, '=cmd,"x"', Decimal(1), {"strategy.window": 20})
    export(on_sqlite, OUT)
    assert read("ledger").portfolio.iloc[-1] == '\'=cmd,"x"'
    assert read("ledger").cash.min() < 0


def test_a_failed_export_leaves_nothing_behind(on_sqlite, tamper):
    tamper(on_sqlite, "UPDATE ledger SET cash = 'much' WHERE id = 5")
    with pytest.raises(StoreError, match="audit verify"):
        export(on_sqlite, OUT)
    assert not list(OUT.parent.iterdir())


def test_mistakes_are_refused_before_anything_is_written(on_sqlite):
    with pytest.raises(SettingsError, match="never overwrites"):
        export(on_sqlite, OUT.parent)
    with pytest.raises(SettingsError, match="does not exist"):
        export(on_sqlite, OUT / "deeper")
    with pytest.raises(SettingsError, match="is after"):
        export(on_sqlite, OUT, None, date(2024, 2, 2), date(2024, 2, 1))
    assert not list(OUT.parent.iterdir())
