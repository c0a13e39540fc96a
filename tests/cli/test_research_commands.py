import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from minvar.cli import backtest, simulate
from minvar.errors import MinvarError
from tests.estimation.samples import EXPECTED, case_id, case_returns
from tests.support import CASES, run_minvar, shared_data

RETURNS = [CASES / "returns.csv", "--kind", "returns"]
SHORT = [*RETURNS, "--window", 40, "--every", 25]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(command, *arguments):
    done = CliRunner().invoke(command.app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


@pytest.mark.parametrize("case", EXPECTED, ids=case_id)
def test_each_case_comes_out_of_weights_out(case):
    options = [f"--{key}={value}" for key, value in case.items() if key != "rebalances"]
    invoke(backtest, *RETURNS, *options, "--weights-out", "w.csv")
    written = pd.read_csv("w.csv", index_col="date")
    assert list(written.index) == [one["date"] for one in case["rebalances"]]
    assert list(written.columns) == list(case_returns().columns)
    assert_allclose(written, [one["weights"] for one in case["rebalances"]], rtol=0, atol=1e-9)


def test_the_real_command_on_real_prices_prints_only_json_and_makes_no_database(tmp_path):
    done = run_minvar(
        tmp_path, "backtest", shared_data("sp500-200.csv.gz"), "--every=250", "--json"
    )
    found = json.loads(done.stdout)
    (measures,) = found["strategies"]
    assert (found["assets"], found["first_rebalance"]) == (200, "2012-02-27")
    assert f"{measures['daily_volatility']:.5f} {measures['turnover']:.3f}" == "0.00897 2.652"
    assert not list(tmp_path.iterdir())


def test_several_strategies_share_a_table_and_get_a_file_each(tmp_path):
    names = ["--strategy", "sample,target", "--strategy", "overlapping"]
    done = invoke(backtest, *SHORT, *names, "--max-weight", 0.2, "--weights-out", "w.csv")
    assert ["sample", "target", "overlapping"] in [
        line.split() for line in done.stdout.splitlines()
    ]
    assert "turnover after drift" in done.stdout
    assert len(list(tmp_path.glob("w.*.csv"))) == 3
    assert pd.read_csv("w.sample.csv", index_col=0).max().max() == pytest.approx(0.2)


def test_a_target_file_is_matched_by_name(tmp_path):
    (tmp_path / "b.csv").write_text("symbol,weight\nCCC,0.75\nAAA,0.25\n")
    options = ["--strategy=target", "--target=b.csv", "--symbols=CCC,AAA", "--report=r.html"]
    invoke(backtest, *SHORT, *options, "--weights-out=w.csv")
    assert (tmp_path / "w.csv").read_text().startswith("date,AAA,CCC\n2019-02-28,0.25,0.75\n")
    assert "target as given" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--strategy=non-overlapping", "--every=12"], "at most 12 on this schedule, for 12"),
        (["--window=12"], "12 returns for 12 assets"),
        (["--window=0"], "--window 0"),
        (["--trading-cost-bps=nan"], "trading cost"),
        (["--max-weight=0.01"], "0.01|1%"),
        (["--report=absent/r.html"], "make the folder"),
        (["--weights-out=-"], "standard output"),
        (["--json", "--csv"], "not both"),
        (["--report=w.csv"], "another output"),
    ],
)
def test_a_mistake_is_explained_and_nothing_is_written(tmp_path, options, message):
    with pytest.raises(MinvarError, match=message):
        invoke(backtest, *SHORT, "--weights-out=w.csv", *options)
    assert not list(tmp_path.iterdir())


def test_simulate_covers_the_grid_and_plots_it(tmp_path):
    options = ["--scenario=all", "--ratio=0.2,0.5", "--window=20", "--runs=3", "--rebalances=2"]
    done = invoke(simulate, *options, "--workers=1", "--json", "--plot=p.svg")
    scores = json.loads(done.stdout)
    assert len(scores) == 4 * 2 * 8
    assert {score["assets"] for score in scores} == {4, 10}
    assert all(score["loss"] > 0 and score["standard_error"] > 0 for score in scores)
    assert "Scenario garch" in (tmp_path / "p.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--scenario=normal", "Unknown scenario"),
        ("--assets=250", "for 250 assets"),
        ("--assets=many", "not a list of sizes"),
        ("--ratio=nan", "not a list of sizes"),
        ("--ratio=0", "at least 2 assets"),
        ("--runs=1", "at least 2"),
        ("--seed=-1", "at least 0"),
        ("--rebalances=99999999", "gigabytes"),
        ("--plot=p.gif", "must end in"),
    ],
)
def test_simulate_refuses_a_study_that_cannot_run(option, message):
    with pytest.raises(MinvarError, match=message):
        invoke(simulate, option)


@pytest.mark.parametrize("strategy", ["non-overlapping", "overlapping", "sample"])
def test_simulate_names_its_own_options_for_too_many_assets(strategy):
    with pytest.raises(MinvarError, match="--window 301 or more, fewer --assets") as caught:
        invoke(simulate, "--assets=300", f"--strategy={strategy}")
    assert "--every" not in str(caught.value)
    assert "--symbols" not in str(caught.value)


@pytest.fixture
def halving(tmp_path):
    rows = zip(range(4, 9), [100, 101, 102, 51, 52], strict=True)
    (tmp_path / "p.csv").write_text("date,A\n" + "".join(f"2024-03-0{d},{p}\n" for d, p in rows))
    return ["p.csv", "--strategy=target", "--window=2", "--every=1"]


def test_a_suspect_move_stops_a_backtest_that_waits_until_it_is_accepted(halving):
    halving.append("--doubts=wait")
    with pytest.raises(MinvarError, match="--accept-suspect") as caught:
        invoke(backtest, *halving)
    assert "--calendar" not in str(caught.value)
    done = invoke(backtest, *halving, "--accept-suspect")
    assert "Accepted though suspect (jump): A on 2024-03-07" in done.stderr
    assert done.stdout.startswith("1 asset,")


def test_a_second_file_gives_the_splits_and_csv_gives_the_measures(halving, tmp_path):
    (tmp_path / "s.csv").write_text("date,symbol,split\n2024-03-07,A,2\n")
    printed = invoke(backtest, *halving, "s.csv", "--csv").stdout
    measures = pd.read_csv(io.StringIO(printed), index_col="strategy")
    assert measures.wealth["target"] == pytest.approx(52 / 51)
